//! Taking in whole segments, and giving out all or part of one.

use datacube_codec::Hash;
use datacube_codec::online::Encoder;
use datacube_overlay::{Signature, Signed};

use crate::error::require;
use crate::records::{CopyReceipt, Holding, Item, MAX_SEALED_BYTES, SegmentRecord, graph_of};
use crate::serve::{Context, Serve};
use crate::wire::{GetBlocks, GetCopy, GetRecord, StoreCopy};
use crate::{Refusal, keyspace};

impl Serve for StoreCopy {
    async fn serve(self, context: &mut Context) -> Result<Signature, Refusal> {
        let (record, writer) = (self.0.verify(&context.node.network_id)?.clone(), context.peer);
        require(record.is_well_formed() && *self.0.signer() == writer, Refusal::MALFORMED)?;
        context.require_owner().await?;
        let cluster = context.held()?.state.cluster().clone();
        require(cluster.view().count_voters([&context.node.key]) == 1, Refusal::OutOfStep)?;
        let roles_epoch = cluster.view().roles_epoch();

        let segment = context.body(record.bytes as usize).await?;
        let (claimed, received) = (record.clone(), segment.clone());
        require(
            context.offload(move |_| claimed.describes(&writer, &received)).await,
            Refusal::Mismatch,
        )?;
        let (node, item) = (&context.node, Item::Segment(record.key));
        let turn = node.turns.of(&item);
        let mut promises = turn.lock().await;
        node.disk.keep(vec![(keyspace::copy(&record.key), segment)]).await?;
        promises.make(&Holding::WHOLE);
        // If the seats changed while the copy was on its way, the walk that followed has missed it.
        if node.cluster().view().roles_epoch() != roles_epoch {
            node.backlog.add(item, node.beat());
        }
        Ok(node.sign(&CopyReceipt(&self.0)))
    }
}

impl Serve for GetCopy {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        context.reserve_reply(MAX_SEALED_BYTES).await;
        let copy = context.offload(move |node| node.disk.read_whole(&Item::Segment(self.0)));
        context.reply_body = copy.await?;
        Ok(())
    }
}

impl Serve for GetBlocks {
    async fn serve(self, context: &mut Context) -> Result<Vec<Hash>, Refusal> {
        context.reserve_reply(2 * MAX_SEALED_BYTES).await;
        let proved = context.offload(move |node| {
            let copy = node.disk.read_whole(&Item::Segment(self.segment))?;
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

impl Serve for GetRecord {
    async fn serve(self, context: &mut Context) -> Result<Signed<SegmentRecord>, Refusal> {
        context.record(self.0).await
    }
}
