//! Gets the `erasure` shards that this node lacks.
//!
//! A shard that has moved is copied from its former holder. A lost one is made by the segment's
//! *rebuilder*, the holder that ranks first for its key. So the segment is decoded once, however many nodes
//! lack shards, and the work falls on all nodes alike.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::rpc::{BackOff, FanOut};
use datacube_client::runtime::{Lanes, waiting_on_peer};
use datacube_client::transfer::{FetchTarget, VerifiedShards};
use datacube_overlay::placement::ranked;
use datacube_overlay::{Contact, Id};
use datacube_protocol::error::require;
use datacube_protocol::messages::RebuildShards;
use datacube_protocol::records::erasure::{Encoded, NEEDED};
use datacube_protocol::records::{Item, MAX_SEALED_BYTES, VerifiedRecord};
use datacube_protocol::sync::lock;
use datacube_protocol::{Refusal, placement};
use datacube_storage::Cache;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::encodings;
use super::state::Repair;
use crate::context::{Context, Incoming, SLOW_WORK, Serve};
use crate::store::ItemLocks;

/// How long the former holders get, and then the rebuilder, before this node does the work itself.
const TIMEOUT: Duration = Duration::from_secs(20);
/// A segment takes up to this many times its size while it is decoded and encoded again.
const MEMORY_PER_BYTE: usize = 3;
const DECODING_BYTES: usize = 2 * MEMORY_PER_BYTE * MAX_SEALED_BYTES;
const CACHE_BYTES: usize = 5 * MAX_SEALED_BYTES;
/// The nodes that lack shards of a segment are all offered them at once, so they ask at about the same time.
const CACHE_LIFE: Duration = Duration::from_secs(10);

/// The segments that this node has just decoded.
pub(super) struct Decoded {
    cache: Mutex<Cache<Id, Arc<Encoded>>>,
    locks: ItemLocks,
    memory: Lanes,
}

impl Default for Decoded {
    fn default() -> Self {
        let memory = Lanes::new(DECODING_BYTES, DECODING_BYTES);
        Self { cache: Cache::new(CACHE_BYTES).into(), locks: ItemLocks::default(), memory }
    }
}

/// Fails with [`Refusal::Mismatch`] if the shards cannot be made because the writer's encoding is bad.
pub(super) async fn shards(
    repair: &Arc<Repair>,
    record: &VerifiedRecord,
    wanted: &[u32],
) -> Result<VerifiedShards, Refusal> {
    let node = &repair.node;
    let mut shards = from_former_holders(node, record, wanted).await;
    let left = |shards: &VerifiedShards| {
        Vec::from_iter(wanted.iter().copied().filter(|it| !shards.has(*it)))
    };
    if !left(&shards).is_empty() {
        require(!encodings::is_bad(node, record).await, Refusal::Mismatch)?;
        if let Some(rebuilder) = rebuilder(node, record).filter(|it| it.key != node.key) {
            shards.add(from_rebuilder(node, &rebuilder, record, left(&shards)).await);
        }
    }
    let indices = left(&shards);
    if !indices.is_empty() {
        let encoded = decode_once(repair, record).await?;
        let record = record.clone();
        let make = move || {
            VerifiedShards::sift(&record, &indices, &encoded.shards(&indices).unwrap_or_default())
        };
        shards.add(node.runtime.offload(make).await);
    }
    Ok(shards)
}

async fn from_former_holders(
    node: &Context,
    record: &VerifiedRecord,
    wanted: &[u32],
) -> VerifiedShards {
    let network = node.views().network();
    let former = record
        .roster
        .former
        .iter()
        .filter(|id| **id != node.id)
        .filter_map(|id| network.member(id));
    let former =
        former.map(|member| &member.contact).filter(|it| node.peers.is_worth_waiting_for(it));
    let mut calls =
        FanOut::each(&node.peers, former, |it| node.fetcher.shards_from(it, record, wanted.into()));
    let mut shards = VerifiedShards::default();
    let deadline = Instant::now() + TIMEOUT;
    while shards.len() < wanted.len() {
        match timeout_at(deadline, calls.next()).await {
            Ok(Some((_, sent))) => shards.add(sent.unwrap_or_default().only(wanted)),
            Ok(None) => break,
            Err(_) => {
                calls.unanswered().for_each(|it| node.peers.back_off(&it.key, BackOff::Stalled));
                break;
            }
        }
    }
    shards
}

fn rebuilder(node: &Context, record: &VerifiedRecord) -> Option<Contact> {
    let network = node.views().network();
    let holders = placement::of_segment(&network, record).into_iter().map(|(holder, _)| holder);
    let mut holders = ranked(holders, &record.key).into_iter().map(|holder| &holder.contact);
    holders
        .find(|it| node.peers.is_worth_waiting_for(it) && node.suspicions.lasted(&it.key).is_zero())
        .cloned()
}

async fn from_rebuilder(
    node: &Context,
    rebuilder: &Contact,
    record: &VerifiedRecord,
    indices: Vec<u32>,
) -> VerifiedShards {
    let request = RebuildShards { record: record.signed().clone(), indices: indices.clone() };
    let reply = timeout(TIMEOUT, node.peers.call(rebuilder, request)).await;
    let reply = reply.inspect_err(|_| node.peers.back_off(&rebuilder.key, BackOff::Stalled));
    let Ok(Ok(((), body))) = reply else { return VerifiedShards::default() };
    let record = record.clone();
    node.runtime.offload(move || VerifiedShards::sift(&record, &indices, &body)).await
}

impl Serve for RebuildShards {
    type Role = Repair;

    async fn serve(self, repair: &Arc<Repair>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let record = VerifiedRecord::new(self.record, &repair.node.network_id)?;
        require(
            record.kind.is_reed_solomon() && self.indices.len() <= NEEDED as usize,
            Refusal::MALFORMED,
        )?;
        let mut memory = [incoming.allowance.relaying.take(record.bytes as usize).await];
        let decoding = timeout(TIMEOUT, decode_once(repair, &record));
        let encoded = waiting_on_peer(&mut memory, SLOW_WORK, decoding)
            .await
            .map_err(|_| Refusal::Busy)??;
        let bytes = self.indices.len() * record.shard_bytes();
        incoming.reserve_reply(bytes, bytes).await;
        let shards = incoming.offload(move |_| encoded.shards(&self.indices));
        incoming.reply_body = shards.await.ok_or(Refusal::MALFORMED)?;
        Ok(())
    }
}

/// Like [`fetch_encoded`], but callers that come at about the same time share the work.
pub(super) async fn decode_once(
    repair: &Arc<Repair>,
    record: &VerifiedRecord,
) -> Result<Arc<Encoded>, Refusal> {
    let Decoded { cache, locks, memory } = &repair.decoded;
    let key = record.key;
    let item_lock = locks.of(&Item::Segment(key));
    let _alone = item_lock.lock().await;
    if let Some(encoded) = lock(cache).get(&key) {
        return Ok(encoded.clone());
    }
    let bytes = record.bytes as usize;
    let mut memory = [memory.take(MEMORY_PER_BYTE * bytes).await];
    let encoded = Arc::new(
        waiting_on_peer(&mut memory, SLOW_WORK, fetch_encoded(&repair.node, record)).await?,
    );
    lock(cache).insert(key, encoded.clone(), bytes + bytes / 2);
    let forgetting = repair.clone();
    repair.node.runtime.spawn(async move {
        sleep(CACHE_LIFE).await;
        lock(&forgetting.decoded.cache).remove(&key);
    });
    Ok(encoded)
}

/// Decodes a segment and encodes it again. If that does not give what its owner signed, marks the segment,
/// and fails with [`Refusal::Mismatch`].
pub(crate) async fn fetch_encoded(
    node: &Arc<Context>,
    record: &VerifiedRecord,
) -> Result<Encoded, Refusal> {
    require(!encodings::is_bad(node, record).await, Refusal::Mismatch)?;
    let disk = node.disk.clone();
    let wanted = record.clone();
    let in_hand = node.runtime.offload(move || disk.own_shards(&wanted)).await;
    let target = FetchTarget { in_hand, ..FetchTarget::recorded(record, None) };
    let shards = node.fetcher.enough_shards(record, &target).await.ok_or(Refusal::Missing)?;
    let signed = record.clone();
    match node.runtime.offload(move || shards.encode_again(&signed)).await {
        Some(encoded) => Ok(encoded),
        None => {
            encodings::mark_as_bad(node, record).await;
            Err(Refusal::Mismatch)
        }
    }
}
