//! Taking in shards, and giving out shards and inline bodies.

use datacube_codec::online::Encoder;
use datacube_overlay::Signed;
use datacube_overlay::transport::MAX_BODY_BYTES;

use crate::error::require;
use crate::fetch::VerifiedShards;
use crate::records::{ShardReceipt, graph_of};
use crate::serve::{Context, Serve};
use crate::wire::{GetBody, GetHoldings, GetShards, Holding, Item, MAX_ITEMS, StoreShards};
use crate::{Refusal, duty};

impl Serve for StoreShards {
    async fn serve(self, context: &mut Context) -> Result<Signed<ShardReceipt>, Refusal> {
        let Self { segment, indices } = self;
        let record = context.record(segment).await?;
        let due =
            duty::share(&duty::of_segment(&context.state.network, &record), &context.node.key);
        require(indices == due.shards, Refusal::OutOfStep)?;

        let body = context.body(indices.len() * record.shard_bytes()).await?;
        let sent = indices.clone();
        let shards = context.offload(move |_, _| VerifiedShards::sift(&record, &sent, &body)).await;
        require(shards.len() == indices.len(), Refusal::Mismatch)?;
        context.node.disk.keep(shards.into_entries(&segment)).await?;
        Ok(Signed::new(
            ShardReceipt { segment, indices },
            &context.node.identity,
            context.state.network.id(),
        ))
    }
}

impl Serve for GetShards {
    async fn serve(self, context: &mut Context) -> Result<Vec<u32>, Refusal> {
        let Self { segment, indices } = self;
        let record = context.record(segment).await?;
        let bytes = indices.len().saturating_mul(record.shard_bytes());
        require(
            indices.len() <= record.shards() as usize && bytes <= MAX_BODY_BYTES,
            Refusal::MALFORMED,
        )?;
        context.reserve_reply(bytes + record.bytes as usize).await;

        let found = context.offload(move |node, _| {
            if let Ok(copy) = node.disk.read_whole(Item::Segment(segment)) {
                let shards = Encoder::new(&graph_of(&segment), &copy).shards(&indices);
                return (indices, shards);
            }
            let (mut sent, mut body) = (Vec::new(), Vec::with_capacity(bytes));
            for index in indices {
                if let Ok(shard) = node.disk.read_shard(segment, index) {
                    sent.push(index);
                    body.extend_from_slice(&shard);
                }
            }
            (sent, body)
        });
        let (sent, body) = found.await;
        context.reply_body = body.into();
        Ok(sent)
    }
}

impl Serve for GetBody {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let body = context.offload(move |node, _| node.disk.read_whole(Item::Body(self.0)));
        context.reply_body = body.await?;
        Ok(())
    }
}

impl Serve for GetHoldings {
    async fn serve(self, context: &mut Context) -> Result<Vec<Holding>, Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        context
            .offload(move |node, _| {
                self.0.into_iter().map(|item| Ok(node.disk.holding(item)?)).collect()
            })
            .await
    }
}
