//! Stores a holder's part of a segment, which is a copy or some shards. Also serves shards, their
//! Merkle proofs, inline bodies, and lists of what this node holds.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::transfer::VerifiedShards;
use datacube_codec::Hash;
use datacube_overlay::transport::MAX_BODY_BYTES;
use datacube_overlay::{Id, Signed};
use datacube_protocol::error::require;
use datacube_protocol::messages::{
    GetBody, GetHoldings, GetShardBlocks, GetShards, MAX_ITEMS, Prove, StoreShare,
};
use datacube_protocol::records::{Holding, Item, ShareReceipt, VerifiedRecord};
use datacube_protocol::{Refusal, keyspace, placement};

use super::copies::require_class;
use super::state::Data;
use crate::context::{Context, Incoming, Serve, known_record};
use crate::metadata::{self, require_genuine};
use crate::repair;
use crate::store::Disk;

/// How long repair waits when the data that arrives is not exactly what the views assign to this
/// node. The home cluster is probably still sending out the segment's shards.
const HOME_HEAD_START: Duration = Duration::from_secs(5);

/// Shards of up to this length in all are read with their record, before memory is reserved for the reply.
/// That saves waking a thread. The limit on waiting requests bounds that memory.
const SMALL_READ_BYTES: usize = 16 << 10;

impl Serve for StoreShare {
    type Role = Data;

    async fn serve(
        self,
        data: &Arc<Data>,
        incoming: &mut Incoming,
    ) -> Result<Signed<ShareReceipt>, Refusal> {
        let node = &data.node;
        let Self { record: signed, receipts, holding } = self;

        require(
            node.member().is_some_and(|me| me.is_seated() || me.is_staying()),
            Refusal::OutOfStep,
        )?;
        let record = VerifiedRecord::new(signed, &node.network_id)?;
        require_class(node, &record)?;
        let segment = record.key;
        if record.kind.is_written_directly() {
            require(*record.owner() == incoming.peer, Refusal::NotOwner)?;
            metadata::require_owner(&data.metadata, incoming.peer).await?;
            node.disk.throttle().note_user();
        } else {
            require(incoming.sender.is_some(), Refusal::Stranger)?;
            require_genuine(node, &record, receipts).await?;
        }
        let is_allowed = match record.kind.has_roster() {
            true => {
                record.shares().get(&node.id).is_some_and(|due| holding.without(due).is_empty())
            }
            false => !holding.is_whole && holding.shards.len() <= record.sufficient() as usize,
        };
        require(is_allowed && holding.is_well_formed(), Refusal::MALFORMED)?;

        let body = incoming.body(record.owner(), record.bytes_of(&holding)).await?;
        let sent = holding.clone();
        let described = record.clone();
        let entries =
            node.runtime.compute(body.len(), move || entries(&described, &sent, body)).await?;
        let parts = usize::from(holding.is_whole) + holding.shards.len();
        assert_eq!(entries.len(), parts, "a receipt covers only what is stored");
        let item = Item::Segment(segment);
        let item_lock = node.disk.item_lock(&Item::Segment(segment));
        let mut promises = item_lock.lock().await;
        let to_check = repair::check_later(node, &record, &holding);
        let entries = entries.into_iter().chain(Disk::record_entries(&record)).chain(to_check);
        node.disk.keep(Some(*record.owner()), entries.collect()).await?;
        promises.make(&holding);

        if placement::share(&placement::of_segment(&node.views().network(), &record), &node.key)
            != holding
        {
            node.repair_queue.add(item, HOME_HEAD_START);
        }
        let holder = (node.id, node.cluster().view().epoch());
        Ok(Signed::new(ShareReceipt { segment, holding, holder }, &node.identity, &node.network_id))
    }
}

/// Checks that `body` is the copy or the shards that `holding` names, and returns the entries to
/// store.
fn entries(
    record: &VerifiedRecord,
    holding: &Holding,
    body: Bytes,
) -> Result<Vec<(Vec<u8>, Bytes)>, Refusal> {
    if holding.is_whole {
        require(record.is_segment(&body) && record.can_prove(&body), Refusal::Mismatch)?;
        return Ok(vec![(keyspace::copy(&record.key), body)]);
    }
    let shards = VerifiedShards::sift(record, &holding.shards, &body);
    require(shards.len() == holding.shards.len(), Refusal::Mismatch)
        .map(|()| shards.into_entries(&record.key))
}

impl Serve for GetShards {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<Vec<u32>, Refusal> {
        let Self { segment, indices } = self;
        let find = move |node: &Context| {
            let (record, cached) = match node.disk.cached(&segment) {
                Some((record, copy)) => (record, Some(copy)),
                None => {
                    let signed = known_record(node, &segment).ok_or(Refusal::Missing)?;
                    (signed.unverified().clone(), None)
                }
            };
            let bytes = indices.len().saturating_mul(record.shard_bytes());
            let is_sane = indices.len() <= record.shards() as usize && bytes <= MAX_BODY_BYTES;
            require(is_sane, Refusal::MALFORMED)?;
            let is_small = record.kind.is_shaped() && cached.is_none() && bytes <= SMALL_READ_BYTES;
            let read = is_small.then(|| stored_shards(node, segment, &indices));
            Ok::<_, Refusal>((record, cached, indices, bytes, read))
        };
        let (record, cached, indices, bytes, read) = incoming.offload(find).await?;
        let has_copies = !record.kind.is_shaped();
        incoming
            .reserve_reply(bytes + if has_copies { record.bytes as usize } else { bytes }, bytes)
            .await;

        let make = move |node: &Context| match cached
            .or_else(|| node.disk.read_whole(&Item::Segment(segment)).ok())
        {
            Some(copy) => (indices.clone(), record.make_shards(&copy, &indices)),
            None => stored_shards(node, segment, &indices),
        };
        let sent;
        (sent, incoming.reply_body) = match read {
            Some(read) => read,
            None => incoming.offload(make).await,
        };
        Ok(sent)
    }
}

/// Those of `indices` whose shards this node can read, and the shards end to end.
fn stored_shards(node: &Context, segment: Id, indices: &[u32]) -> (Vec<u32>, Bytes) {
    let (sent, shards): (_, Vec<_>) = node.disk.read_shards(segment, indices).into_iter().unzip();
    (sent, shards.concat().into())
}

impl Serve for GetShardBlocks {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<Vec<Hash>, Refusal> {
        let record = incoming.record(self.segment).await?;
        let roots = record.unverified().roots().ok_or(Refusal::MALFORMED)?;
        incoming.reserve_reply(roots.shard_bytes(), 0).await;
        let proved = incoming.offload(move |node| {
            let shard = node.disk.read_shard(self.segment, self.index)?;
            let blocks = self.first as usize..self.first as usize + self.count as usize;
            let proof = roots.prove(&shard, blocks.clone()).ok_or(Refusal::MALFORMED)?;
            Ok::<_, Refusal>((proof, shard.slice(roots.bytes_in(&blocks))))
        });
        let proof;
        (proof, incoming.reply_body) = proved.await?;
        Ok(proof)
    }
}

impl Serve for Prove {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Vec<Option<Vec<Hash>>>, Refusal> {
        let record = incoming.record(self.segment).await?.unverified().clone();
        require(self.blocks.len() <= record.shards() as usize, Refusal::MALFORMED)?;
        let block_bytes = record.block_range(0).len();
        let proved = incoming.prove(self.blocks.len() * block_bytes, move |node| {
            let mut body = Vec::new();
            let prove = |&(index, at): &(u32, u8)| {
                let shard = node.disk.read_shard(self.segment, index).ok()?;
                let at = usize::from(at);
                let proof = record.prove_block(&shard, at)?;
                body.extend_from_slice(shard.get(record.block_range(at))?);
                Some(proof)
            };
            (self.blocks.iter().map(prove).collect(), body)
        });
        let (proofs, body) = proved.await;
        incoming.reply_body = body.into();
        Ok(proofs)
    }
}

impl Serve for GetBody {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let body = incoming.offload(move |node| node.disk.read_whole(&Item::Body(self.0)));
        incoming.reply_body = body.await?;
        Ok(())
    }
}

impl Serve for GetHoldings {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Vec<Holding>, Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        incoming
            .offload(move |node| self.0.iter().map(|item| Ok(node.disk.holding(item)?)).collect())
            .await
    }
}
