//! Reading `archive` segments on behalf of clients, which do not last long enough to keep a cache.
//!
//! The node that decodes a segment keeps it, and tells its home. The home sends the next reader
//! there, and the next repair. Both are only hints, and are lost in a restart.

use std::time::Duration;

use datacube_codec::Hash;
use datacube_overlay::Id;
use tokio::time::timeout;

use crate::error::require;
use crate::records::verify_segment;
use crate::runtime::lock;
use crate::serve::{Context, Serve};
use crate::wire::{Cached, GetReader, Relay};
use crate::{Refusal, upkeep};

/// After this, the client is better off decoding for itself.
const PATIENCE: Duration = Duration::from_secs(30);

impl Serve for Relay {
    async fn serve(self, context: &mut Context) -> Result<Vec<Hash>, Refusal> {
        let node = context.node.clone();
        let record = verify_segment(&self.record, &node.network_id)?.clone();
        require(record.kind.is_archive(), Refusal::MALFORMED)?;
        // Held until the reply has been sent, so that decoded segments cannot pile up.
        context.shares.push(context.allowance.relaying.take(1).await);
        context.shares.push(node.relaying.take(1).await);
        let segment = timeout(PATIENCE, upkeep::whole(&node, &self.record, None)).await;
        let segment = segment.ok().and_then(Result::ok).ok_or(Refusal::Missing)?;
        let (proof, body) = match self.blocks {
            Some((first, count)) => context
                .offload(move |_| record.prove(&segment, first, count))
                .await
                .ok_or(Refusal::MALFORMED)?,
            None => (Vec::new(), segment),
        };
        context.reply_body = body;
        Ok(proof)
    }
}

impl Serve for Cached {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let reader = context.sender.as_ref().ok_or(Refusal::Stranger)?.id;
        lock(&context.node.readers).insert(self.0, reader, 0);
        Ok(())
    }
}

impl Serve for GetReader {
    async fn serve(self, context: &mut Context) -> Result<Option<Id>, Refusal> {
        Ok(context.node.last_reader(&self.0))
    }
}
