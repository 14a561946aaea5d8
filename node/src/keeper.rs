//! Taking in shards, and giving out shards, proofs of them, and inline bodies.

use std::sync::Arc;
use std::time::Duration;

use datacube_codec::Hash;
use datacube_codec::online::{Code, Encoder, shard_tree};
use datacube_overlay::Signed;
use datacube_overlay::transport::MAX_BODY_BYTES;

use crate::catalog::{Fact, Vote, verify_each};
use crate::duty::{self, Choice};
use crate::error::require;
use crate::fetch::VerifiedShards;
use crate::records::{
    CopyReceipt, Holding, Item, MAX_SEALED_BYTES, MAX_SHARDS, SegmentRecord, ShardReceipt, graph_of,
};
use crate::serve::{Context, Serve, known_record};
use crate::shared::{Disk, Shared};
use crate::wire::{GetBody, GetHoldings, GetShards, MAX_ITEMS, Prove, StoreShards};
use crate::{Refusal, inquiry};

/// The home is still handing out shards when one arrives that belongs elsewhere.
const HOME_HEAD_START: Duration = Duration::from_secs(5);

/// Makes sure that `signed` is its home's record, so that no one node can plant another in its
/// place.
pub(crate) async fn require_genuine(
    node: &Arc<Shared>,
    signed: &Signed<SegmentRecord>,
    receipts: Vec<Vote>,
) -> Result<(), Refusal> {
    let (checking, record) = (node.clone(), signed.clone());
    let is_shown = node.runtime.offload(move || {
        let home = checking.atlas().owner(&record.unverified().key);
        known_record(&checking, &record.unverified().key).as_ref() == Some(&record)
            || (home.view().count_voters(receipts.iter().map(|(voter, _)| voter))
                > home.tolerated_liars()
                && verify_each(&checking.network_id, &CopyReceipt(&record), &receipts).is_ok())
    });
    require(is_shown.await || inquiry::holds(node, Fact::recorded(signed)).await?, Refusal::Missing)
}

impl Serve for StoreShards {
    async fn serve(self, context: &mut Context) -> Result<Signed<ShardReceipt>, Refusal> {
        let (Self { record: signed, receipts, indices }, node) = (self, context.node.clone());
        require(
            node.member().is_some_and(|me| me.is_seated() || me.is_staying()),
            Refusal::OutOfStep,
        )?;
        require_genuine(&node, &signed, receipts).await?;
        let (record, segment) = (signed.unverified(), signed.unverified().key);
        require(indices.len() <= record.sufficient() as usize, Refusal::MALFORMED)?;

        let body = context.body(indices.len() * record.shard_bytes()).await?;
        let (sent, described) = (indices.clone(), record.clone());
        let shards = context.offload(move |_| VerifiedShards::sift(&described, &sent, &body)).await;
        require(shards.len() == indices.len(), Refusal::Mismatch)?;
        let (item, turn) = (Item::Segment(segment), node.turns.of(&Item::Segment(segment)));
        let mut promises = turn.lock().await;
        node.disk
            .keep([shards.into_entries(&segment), Disk::record_entries(&signed).into()].concat())
            .await?;
        promises.make(&Holding { is_whole: false, shards: indices.clone() });

        let due = duty::share(
            &duty::of_shards(&node.atlas().network(), record, Choice::First),
            &node.key,
        );
        if due.shards != indices {
            node.backlog.add(item, HOME_HEAD_START);
        }
        let holder = (node.id, node.cluster().view().epoch());
        Ok(Signed::new(ShardReceipt { segment, indices, holder }, &node.identity, &node.network_id))
    }
}

impl Serve for GetShards {
    async fn serve(self, context: &mut Context) -> Result<Vec<u32>, Refusal> {
        let Self { segment, indices } = self;
        let record = context.record(segment).await?.unverified().clone();
        let bytes = indices.len().saturating_mul(record.shard_bytes());
        require(
            indices.len() <= record.shards() as usize && bytes <= MAX_BODY_BYTES,
            Refusal::MALFORMED,
        )?;
        context.reserve_reply(bytes + record.bytes as usize, bytes).await;

        let found = context.offload(move |node| {
            if let Ok(copy) = node.disk.read_whole(&Item::Segment(segment)) {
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

impl Serve for Prove {
    async fn serve(self, context: &mut Context) -> Result<Vec<Option<Vec<Hash>>>, Refusal> {
        require(self.blocks.len() <= MAX_SHARDS as usize, Refusal::MALFORMED)?;
        let proved = context.prove(
            self.blocks.len() * Code::standard().block_bytes(MAX_SEALED_BYTES),
            move |node| {
                let (code, mut body) = (Code::standard(), Vec::new());
                let prove = |&(index, at): &(u32, u8)| {
                    let (shard, at) =
                        (node.disk.read_shard(self.segment, index).ok()?, usize::from(at));
                    let proof = shard_tree(&code, &shard).prove(at..at + 1)?;
                    body.extend_from_slice(
                        shard.chunks(shard.len().div_ceil(code.blocks_per_shard())).nth(at)?,
                    );
                    Some(proof)
                };
                (self.blocks.iter().map(prove).collect(), body)
            },
        );
        let (proofs, body) = proved.await;
        context.reply_body = body.into();
        Ok(proofs)
    }
}

impl Serve for GetBody {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let body = context.offload(move |node| node.disk.read_whole(&Item::Body(self.0)));
        context.reply_body = body.await?;
        Ok(())
    }
}

impl Serve for GetHoldings {
    async fn serve(self, context: &mut Context) -> Result<Vec<Holding>, Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        context
            .offload(move |node| self.0.iter().map(|item| Ok(node.disk.holding(item)?)).collect())
            .await
    }
}
