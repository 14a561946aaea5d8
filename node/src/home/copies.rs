//! Taking in whole segments, and giving out all or part of one.

use datacube_codec::Hash;
use datacube_codec::online::Encoder;
use datacube_overlay::{Signature, Signed};

use crate::catalog::Tables;
use crate::error::require;
use crate::records::{CopyReceipt, MAX_SEALED_BYTES, SegmentRecord, graph_of};
use crate::serve::{Context, Serve};
use crate::wire::{GetBlocks, GetCopy, GetRecords, Item, MAX_ITEMS, StoreCopy};
use crate::{Refusal, keyspace};

impl Serve for StoreCopy {
    async fn serve(self, context: &mut Context) -> Result<Signature, Refusal> {
        context.require_core()?;
        let (record, writer) = (self.0.verify(context.state.network.id())?.clone(), context.peer);
        require(record.is_well_formed() && *self.0.signer() == writer, Refusal::MALFORMED)?;
        require(context.caller_is_owner().await?, Refusal::Stranger)?;

        let segment = context.body(record.bytes as usize).await?;
        let (claimed, received) = (record.clone(), segment.clone());
        require(
            context.offload(move |_, _| claimed.describes(&writer, &received)).await,
            Refusal::Mismatch,
        )?;
        context.node.disk.keep(vec![(keyspace::copy(&record.key), segment)]).await?;
        Ok(context.node.sign(&context.state, &CopyReceipt(&self.0)))
    }
}

impl Serve for GetCopy {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        context.reserve_reply(MAX_SEALED_BYTES).await;
        let copy = context.offload(move |node, _| node.disk.read_whole(Item::Segment(self.0)));
        context.reply_body = copy.await?;
        Ok(())
    }
}

impl Serve for GetBlocks {
    async fn serve(self, context: &mut Context) -> Result<Vec<Hash>, Refusal> {
        context.reserve_reply(2 * MAX_SEALED_BYTES).await;
        let proved = context.offload(move |node, _| {
            let copy = node.disk.read_whole(Item::Segment(self.segment))?;
            let (graph, first, count) =
                (graph_of(&self.segment), self.first as usize, self.count as usize);
            let encoder = Encoder::new(&graph, &copy);
            let proof = encoder
                .merkle_tree()
                .prove(first..first.saturating_add(count))
                .ok_or(Refusal::MALFORMED)?;
            let blocks: Vec<&[u8]> = encoder.composite_blocks().skip(first).take(count).collect();
            Ok::<_, Refusal>((proof, blocks.concat()))
        });
        let (proof, blocks) = proved.await?;
        context.reply_body = blocks.into();
        Ok(proof)
    }
}

impl Serve for GetRecords {
    async fn serve(self, context: &mut Context) -> Result<Vec<Signed<SegmentRecord>>, Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        context
            .consult(move |_, state| {
                self.0.iter().map(|key| state.segment(key)?.ok_or(Refusal::Missing)).collect()
            })
            .await
    }
}
