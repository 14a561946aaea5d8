//! Rebuilds `archive` shards from the cheapest available source: this node's cache, the last
//! reader's cache, a former holder, one block from each of enough other holders (the *helpers*), or
//! a decoding of the whole segment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::rpc::FanOut;
use datacube_client::transfer::VerifiedShards;
use datacube_codec::regenerating::Code;
use datacube_overlay::Contact;
use datacube_planner::regenerating::Way;
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetRepairBlock, Offence, RepairCounts};
use datacube_protocol::records::{SegmentRecord, VerifiedRecord};
use datacube_protocol::sync::lock;
use datacube_protocol::{Error, Refusal, placement};
use tokio::time::timeout;

use super::state::Repair;
use super::{inventory, segment};
use crate::context::{Context, Incoming, Serve};

const TIMEOUT: Duration = Duration::from_secs(20);

/// The helpers and the block that each sent, keyed by the index of the helper's own shard.
type Help = BTreeMap<u32, (Contact, Bytes)>;

pub(super) async fn shards(
    repair: &Arc<Repair>,
    record: &VerifiedRecord,
    code: Code,
    wanted: &[u32],
    preferred: Option<Contact>,
) -> Result<VerifiedShards, Error> {
    let node = &repair.node;
    let count = |way: fn(&mut RepairCounts) -> &mut u64| {
        *way(&mut lock(&repair.archive_repairs)) += wanted.len() as u64
    };
    let is_whole = |shards: &VerifiedShards| wanted.iter().all(|index| shards.has(*index));
    let mut made = VerifiedShards::default();
    let mut bad_help = None;
    for way in Way::in_turn(code.needed(), code.helpers(), wanted.len() as u32) {
        match way {
            Way::OwnCache => {
                if let Some((_, segment)) = node.disk.cached(&record.key) {
                    count(|counts| &mut counts.own_cache);
                    return Ok(segment::make(node, record, segment, wanted).await);
                }
            }
            Way::LastReader => {
                if let Some(sent) = ask_last_reader(node, record, wanted).await.filter(is_whole) {
                    count(|counts| &mut counts.last_reader);
                    return Ok(sent);
                }
            }
            Way::FormerHolder => {
                made = node.fetcher.shards(record, wanted, Vec::new(), preferred.clone()).await;
            }
            Way::Regeneration => {
                bad_help = regenerate(repair, record, &code, wanted, &mut made).await
            }
            // Decoding is the last resort, and is done after this loop.
            _ => {}
        }
        if is_whole(&made) {
            return Ok(made);
        }
    }
    let segment = segment::whole(node, record, None).await?;
    count(|counts| &mut counts.reconstructed);
    if let Some((lost, help)) = bad_help {
        let judging = node.clone();
        let record = record.clone();
        let segment = segment.clone();
        node.runtime.offload(move || blame(&judging, &record, &code, &segment, lost, help)).await;
    }
    Ok(segment::make(node, record, segment, wanted).await)
}

async fn ask_last_reader(
    node: &Context,
    record: &SegmentRecord,
    wanted: &[u32],
) -> Option<VerifiedShards> {
    let reader = node.fetcher.last_reader(record.key).await?;
    timeout(TIMEOUT, node.fetcher.shards_from(&reader, record, wanted.into())).await.ok()?.ok()
}

/// Regenerates as many of the `wanted` shards as possible from helpers' blocks, and adds them to
/// `made`. If a shard fails its fingerprint, stops and returns that shard's index with the blocks
/// that were used.
async fn regenerate(
    repair: &Arc<Repair>,
    record: &SegmentRecord,
    code: &Code,
    wanted: &[u32],
    made: &mut VerifiedShards,
) -> Option<(u32, Help)> {
    let node = &repair.node;
    for &lost in Vec::from_iter(wanted.iter().filter(|index| !made.has(**index))) {
        let help = gather(node, record, code, lost).await?;
        let code = code.clone();
        let described = record.clone();
        let blocks = help.clone();
        let shard = node.runtime.offload(move || {
            let blocks = blocks.iter().map(|(index, (_, block))| (*index, &block[..]));
            let shard = code.regenerate(described.bytes as usize, lost, blocks).unwrap_or_default();
            VerifiedShards::of(&described, [(lost, shard.into())].into_iter())
        });
        made.add(shard.await);
        if !made.has(lost) {
            return Some((lost, help));
        }
        lock(&repair.archive_repairs).regenerated += 1;
    }
    None
}

/// Collects the blocks that are needed to regenerate the shard `lost`, one from each helper.
/// Returns `None` if too few helpers can supply one.
async fn gather(
    node: &Arc<Context>,
    record: &SegmentRecord,
    code: &Code,
    lost: u32,
) -> Option<Help> {
    let inventory = inventory::of_segments(node, std::slice::from_ref(record)).await.pop()?;
    let network = node.views().network();
    let needed = code.helpers() as usize;
    let mut assignments = placement::of_segment(&network, record);
    assignments.retain(|(holder, _)| !node.suspicions.is_guilty(&holder.contact.key));
    let helpers = assignments
        .iter()
        .flat_map(|(holder, due)| due.shards.iter().map(|index| (*index, &holder.contact)));
    let mut helpers = Vec::from_iter(
        helpers.filter(|(index, _)| *index != lost && inventory.shards.contains(index)),
    );
    let mut help = Help::new();
    let mut calls = FanOut::new(&node.peers);
    let block_bytes = code.block_bytes(record.bytes as usize);
    while help.len() < needed {
        let more = needed - help.len() - calls.unanswered().count();
        for (index, helper) in helpers.split_off(helpers.len().checked_sub(more)?) {
            let call = timeout(
                TIMEOUT,
                node.peers.call(helper, GetRepairBlock { segment: record.key, index, lost }),
            );
            calls.add(helper, async move { (index, call.await) });
        }
        if let (helper, (index, Ok(Ok(((), block))))) = calls.next().await?
            && block.len() == block_bytes
        {
            help.insert(index, (helper, block));
        }
    }
    Some(help)
}

/// Convicts each helper that sent a wrong block. A block cannot be checked by itself, but the
/// correct block can be computed from the decoded `segment`. This may block.
fn blame(
    node: &Context,
    record: &SegmentRecord,
    code: &Code,
    segment: &[u8],
    lost: u32,
    help: Help,
) {
    for (index, (helper, block)) in help {
        let shard = record.make_shards(segment, &[index]);
        if record.is_shard(index, &shard)
            && code.help(&shard, lost).is_ok_and(|right| right != block)
        {
            node.suspicions.convict(helper.key, Offence::WrongHelp, &(record.key, index, lost));
        }
    }
}

impl Serve for GetRepairBlock {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let record = incoming.record(self.segment).await?.unverified().clone();
        let code = record.kind.regenerating().ok_or(Refusal::MALFORMED)?;
        incoming.reserve_reply(record.shard_bytes(), code.block_bytes(record.bytes as usize)).await;
        let block = incoming.offload(move |node| {
            let shard = node.disk.read_shard(self.segment, self.index)?;
            // Check the shard first, because a node that sends a wrong block is convicted for good.
            require(record.is_shard(self.index, &shard), Refusal::Disk)?;
            code.help(&shard, self.lost).map_err(|_| Refusal::MALFORMED)
        });
        incoming.reply_body = block.await?.into();
        Ok(())
    }
}
