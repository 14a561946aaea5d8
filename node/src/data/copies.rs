//! Checks and stores whole segments on a voter, and serves a segment's copy, blocks or record.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::runtime::waiting_on_peer;
use datacube_codec::Hash;
use datacube_codec::online::Code;
use datacube_overlay::{Signature, Signed};
use datacube_protocol::error::require;
use datacube_protocol::messages::{CheckRecord, GetBlocks, GetCopy, GetRecord, StoreCopy};
use datacube_protocol::records::{
    CopyReceipt, Holding, Item, MAX_SEALED_BYTES, SegmentRecord, VerifiedRecord,
};
use datacube_protocol::{Level, Refusal, keyspace};
use tokio::time::timeout;

use super::state::Data;
use crate::context::{Context, Incoming, SLOW_WORK, Serve, agreed_record};
use crate::store::Disk;
use crate::{gc, metadata, repair};

/// Limits the search for a segment whose record this node is asked to check. The caller may have
/// invented the segment, in order to keep this node waiting.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(120);

impl Serve for StoreCopy {
    type Role = Data;

    async fn serve(self, data: &Arc<Data>, incoming: &mut Incoming) -> Result<Signature, Refusal> {
        let node = &data.node;
        let record = VerifiedRecord::new(self.0, &node.network_id)?;
        let is_new = record.shards() == record.first_shards() && record.roster.revision == 0;
        require(
            !record.kind.is_written_directly() && is_new && *record.owner() == incoming.peer,
            Refusal::MALFORMED,
        )?;
        metadata::require_owner(&data.metadata, incoming.peer).await?;
        let roles_epoch = roles_epoch_as_voter(incoming)?;
        node.disk.throttle().note_user();
        let segment = incoming.body(record.owner(), record.bytes as usize).await?;
        keep(node, &record, segment, roles_epoch).await
    }
}

impl Serve for CheckRecord {
    type Role = Data;

    async fn serve(self, data: &Arc<Data>, incoming: &mut Incoming) -> Result<Signature, Refusal> {
        let node = &data.node;
        let record = VerifiedRecord::new(self.0, &node.network_id)?;
        require_class(node, &record)?;
        let is_owner = *record.owner() == incoming.peer;
        require(incoming.sender.is_some() || is_owner, Refusal::MALFORMED)?;
        metadata::require_owner(&data.metadata, *record.owner()).await?;
        let roles_epoch = roles_epoch_as_voter(incoming)?;
        let key = record.key;
        let agreed = incoming.offload(move |node| agreed_record(node, &key)).await;
        // The owner's signature does not cover the roster, so a first roster must come from the
        // owner itself. The exception is a segment from before a failover, which a merge may record
        // again.
        let is_first = record.kind.has_roster() && record.roster.revision == 0 && agreed.is_none();
        let era = node.cluster().view().era();
        let may_be_merged =
            era.number() > 0 && record.kind.lease().is_none_or(|(written, _)| written != era);
        require(is_owner || !is_first || may_be_merged, Refusal::OutOfStep)?;
        if record.kind.is_written_directly() || record.roster.revision > 0 {
            if record.roster.revision > 0 && !(is_owner && owner_may_place(node, &record).await) {
                let agreed = agreed.ok_or(Refusal::Missing)?;
                let agreed = agreed.unverified();
                let next = &record.roster;
                let proposer = incoming.sender.as_ref().map(|member| member.id);
                require(
                    agreed.roster == *next || repair::is_fair(node, agreed, next, proposer).await,
                    Refusal::OutOfStep,
                )?;
            }
            return Ok(node.sign(&CopyReceipt(record.signed())));
        }
        // Accept extra shards only when redundancy is low. Otherwise one node could inflate every
        // segment to the limit.
        if record.shards()
            > agreed.as_ref().map_or(record.first_shards(), |agreed| agreed.unverified().shards())
        {
            require(
                repair::lacks_margin(node, agreed.ok_or(Refusal::Missing)?.unverified()).await,
                Refusal::OutOfStep,
            )?;
        }
        incoming.require_room(record.owner(), record.bytes as usize)?;
        let _permit = incoming.allowance.witnessing.take(1).await;
        let mut memory = [data.witnessing.take(record.bytes as usize).await];
        let preferred = incoming
            .sender
            .as_ref()
            .map(|member| member.contact.clone())
            .filter(|preferred| preferred.key != node.key);
        let search = timeout(SEARCH_TIMEOUT, repair::whole(node, &record, preferred));
        let segment = waiting_on_peer(&mut memory, SLOW_WORK, search).await;
        let segment = segment.ok().and_then(Result::ok).ok_or(Refusal::Missing)?;
        keep(node, &record, segment, roles_epoch).await
    }
}

/// Whether the owner may give a segment any roster, because it has just sent the listed holders their data. Once the
/// upload is bound it may be locked, and a stolen key could then move it to nodes that will erase it.
async fn owner_may_place(node: &Arc<Context>, record: &VerifiedRecord) -> bool {
    record.kind.is_written_directly()
        && (record.kind.is_repaired_by_owner()
            || node.peers.admin().settings().level < Level::TWO
            || gc::is_unbound(node, record.upload()).await)
}

/// Until the network is upgraded, the operator may go back to a release that cannot read a later class.
pub(super) fn require_class(node: &Context, record: &SegmentRecord) -> Result<(), Refusal> {
    require(record.kind.class().level() <= node.peers.admin().settings().level, Refusal::Behind)
}

fn roles_epoch_as_voter(incoming: &Incoming) -> Result<u64, Refusal> {
    let held = incoming.held()?;
    require(held.state.view().is_voter(&incoming.node.key), Refusal::OutOfStep)
        .map(|()| held.state.view().roles_epoch())
}

/// Stores `segment` if it is what `record` describes, and returns the receipt.
async fn keep(
    node: &Context,
    record: &VerifiedRecord,
    segment: Bytes,
    roles_epoch: u64,
) -> Result<Signature, Refusal> {
    let claimed = record.clone();
    let received = segment.clone();
    let key = record.key;
    let is_described = node.runtime.offload(move || claimed.describes(&received));
    require(is_described.await, Refusal::Mismatch)?;

    assert_eq!(segment.len(), record.bytes as usize, "a receipt is for the whole segment");
    let item = Item::Segment(key);
    let entries = Disk::record_entries(record);
    let item_lock = node.disk.item_lock(&item);
    let mut promises = item_lock.lock().await;
    node.disk
        .keep(
            Some(*record.owner()),
            entries.into_iter().chain([(keyspace::copy(&key), segment)]).collect(),
        )
        .await?;
    promises.make(&Holding::WHOLE);
    // If the members' roles changed while the copy was in transit, the repair walk that the change
    // started may have missed this segment.
    if node.cluster().view().roles_epoch() != roles_epoch {
        node.repair_queue.add(item, node.heartbeat_interval());
    }
    Ok(node.sign(&CopyReceipt(record.signed())))
}

impl Serve for GetCopy {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let record = incoming.record(self.0).await;
        let bytes = record.map_or(MAX_SEALED_BYTES, |record| record.unverified().bytes as usize);
        incoming.reserve_reply(bytes, bytes).await;
        let copy = incoming.offload(move |node| node.disk.read_whole(&Item::Segment(self.0)));
        incoming.reply_body = copy.await?;
        Ok(())
    }
}

impl Serve for GetBlocks {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<Vec<Hash>, Refusal> {
        let record = incoming.record(self.segment).await?.unverified().clone();
        let bytes = record.bytes as usize;
        let prove = move |node: &Context| {
            let copy = node.disk.read_whole(&Item::Segment(self.segment))?;
            record.prove(&copy, self.first, self.count).ok_or(Refusal::MALFORMED)
        };
        let (proof, blocks) = if self.count == 1 {
            incoming.prove(Code::standard().block_bytes(MAX_SEALED_BYTES), prove).await?
        } else {
            incoming.reserve_reply(2 * bytes, 0).await;
            incoming.offload(prove).await?
        };
        incoming.reply_body = blocks;
        Ok(proof)
    }
}

impl Serve for GetRecord {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Signed<SegmentRecord>, Refusal> {
        let record = incoming.record(self.0).await?;
        incoming.require_level(record.unverified().kind.class().level()).map(|()| record)
    }
}
