//! Reads `archive` segments on behalf of clients, which are too short-lived to keep a cache.
//!
//! The node that decodes a segment caches it, and reports that to the segment's home cluster. The
//! home cluster then directs the next reader, and the next repair, to that node. The cache and the
//! report are only hints, and are lost in a restart.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::runtime::waiting_on_peer;
use datacube_codec::Hash;
use datacube_overlay::Id;
use datacube_protocol::Refusal;
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetReader, Relay, ReportCached};
use datacube_protocol::records::VerifiedRecord;
use tokio::time::timeout;

use super::state::Data;
use crate::context::{Incoming, SLOW_WORK, Serve};
use crate::repair;

/// After this, the client is better off decoding for itself.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The least that a request is charged against the memory budgets. Finding a segment takes calls to
/// many nodes, however small the caller claims that the segment is.
const LEAST_COST_BYTES: usize = 256 << 10;

impl Serve for Relay {
    type Role = Data;

    async fn serve(self, data: &Arc<Data>, incoming: &mut Incoming) -> Result<Vec<Hash>, Refusal> {
        let node = &data.node;
        let record = VerifiedRecord::new(self.record, &node.network_id)?;
        require(record.kind.is_relayed(), Refusal::MALFORMED)?;
        let bytes = record.bytes as usize;
        // These permits are held until memory for the reply is reserved, so that decoded segments
        // cannot pile up.
        let cost = bytes.max(LEAST_COST_BYTES);
        let mut memory =
            [incoming.allowance.relaying.take(cost).await, data.relaying.take(cost).await];
        let decoding = async {
            let segment = timeout(TIMEOUT, repair::whole(node, &record, None)).await;
            let segment = segment.ok().and_then(Result::ok).ok_or(Refusal::Missing)?;
            incoming.reserve_reply(bytes, 0).await;
            Ok::<_, Refusal>(segment)
        };
        let segment = waiting_on_peer(&mut memory, SLOW_WORK, decoding).await?;
        drop(memory);
        let (proof, body) = match self.blocks {
            Some((first, count)) => incoming
                .offload(move |_| record.prove(&segment, first, count))
                .await
                .ok_or(Refusal::MALFORMED)?,
            None => (Vec::new(), segment),
        };
        incoming.reply_body = body;
        Ok(proof)
    }
}

impl Serve for ReportCached {
    type Role = Data;

    async fn serve(self, data: &Arc<Data>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let reader = incoming.sender.as_ref().ok_or(Refusal::Stranger)?.id;
        data.repair.note_reader(self.0, reader);
        Ok(())
    }
}

impl Serve for GetReader {
    type Role = Data;

    async fn serve(self, data: &Arc<Data>, _: &mut Incoming) -> Result<Option<Id>, Refusal> {
        Ok(data.repair.last_reader(&self.0))
    }
}
