//! Fetches the data that this node should hold and lacks, from the cheapest source: another holder
//! of the same shard, then a node with a copy, and only then by decoding.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use datacube_client::runtime::waiting_on_peer;
use datacube_client::transfer::VerifiedShards;
use datacube_overlay::Contact;
use datacube_overlay::placement::ranked;
use datacube_protocol::messages::Offer;
use datacube_protocol::records::{Holding, Item, VerifiedRecord};
use datacube_protocol::{Error, Refusal, keyspace, placement};

use super::local::LocalItem;
use super::segment::{make, whole};
use super::state::Repair;
use super::{offer, rebuild, regenerate};
use crate::context::{Context, SLOW_WORK};
use crate::store::Disk;

/// Fetches and stores the parts of `due` that the node lacks. `preferred` is a source to try early.
pub(super) async fn missing(
    repair: &Arc<Repair>,
    local: &LocalItem,
    due: &Holding,
    preferred: Option<Contact>,
) -> Result<(), Error> {
    let node = &repair.node;
    if due.without(&local.held).is_empty() {
        return Ok(());
    }
    // Several nodes may offer the same data at once. The lock makes sure that it is fetched once.
    let item_lock = node.disk.item_lock(&local.item);
    let _guard = item_lock.lock().await;
    let reading = node.clone();
    let item = local.item.clone();
    let missing = due.without(&node.runtime.offload(move || reading.disk.holding(&item)).await?);
    if missing.is_empty() {
        return Ok(());
    }
    // Reserve memory for the item, and for the shards that it is decoded from or encoded into.
    let mut memory = [repair.memory.take(2 * local.bytes()).await];
    let fetching = async {
        match (&local.item, &local.record, local.hash) {
            (Item::Segment(_), Some(record), _) => parts(repair, record, missing, preferred).await,
            (Item::Body(key), _, Some(hash)) => {
                Ok(vec![(keyspace::body(key), node.fetcher.body(key, hash, preferred).await?)])
            }
            _ => Ok(Vec::new()),
        }
    };
    let entries = waiting_on_peer(&mut memory, SLOW_WORK, fetching).await?;
    let bytes: usize = entries.iter().map(|(_, value)| value.len()).sum();
    node.disk.keep(local.record.as_ref().map(|it| *it.owner()), entries).await?;
    repair.repaired_bytes.fetch_add(bytes as u64, Relaxed);
    Ok(())
}

/// Asks the highest-ranked usable member of the home cluster's core to get its copy, and returns
/// that member if it succeeds. If the segment has to be decoded, only that member then decodes it,
/// and the others copy from that member.
pub(super) async fn defer(node: &Context, local: &LocalItem) -> Option<Contact> {
    let segment = local.item.position();
    let home = node.views().cluster_of(&segment);
    // A node waits only for a member that ranks before it, so the waits cannot form a cycle.
    let before =
        ranked(home.view().core(), &segment).into_iter().take_while(|member| member.id != node.id);
    let mut before = before.map(|member| member.contact.clone());
    let first = before.find(|peer| {
        node.peers.is_worth_waiting_for(peer) && node.suspicions.lasted(&peer.key).is_zero()
    })?;
    let offer = Offer {
        item: Item::Segment(segment),
        holding: Holding::WHOLE,
        record: None,
        is_handover: false,
    };
    let taken = offer::make_offer(node, &first, offer, local.is_hurried).await;
    taken.is_ok().then_some(first)
}

async fn parts(
    repair: &Arc<Repair>,
    record: &VerifiedRecord,
    missing: Holding,
    preferred: Option<Contact>,
) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
    let node = &repair.node;
    let key = record.key;
    let bytes = record.bytes_of(&missing);
    // A full node would otherwise download the same bytes at every retry.
    node.disk.require_room(bytes)?;
    node.disk.throttle().take(bytes).await;
    let reading = node.clone();
    let own = node.runtime.offload(move || reading.disk.read_whole(&Item::Segment(key))).await;
    let parts = match (own, record.kind.regenerating()) {
        _ if missing.is_whole => vec![(keyspace::copy(&key), copy(node, record, preferred).await?)],
        (Ok(copy), _) => make(node, record, copy, &missing.shards).await.into_entries(&key),
        (_, Some(code)) => regenerate::shards(repair, record, code, &missing.shards, preferred)
            .await?
            .into_entries(&key),
        _ if record.kind.is_reed_solomon() => {
            rebuild::shards(repair, record, &missing.shards).await?.into_entries(&key)
        }
        _ => shards(node, record, &missing.shards, preferred).await?.into_entries(&key),
    };
    Ok([parts, Disk::record_entries(record).into()].concat())
}

pub(super) async fn copy(
    node: &Arc<Context>,
    record: &VerifiedRecord,
    preferred: Option<Contact>,
) -> Result<Bytes, Error> {
    let copy = whole(node, record, preferred).await?;
    let record = record.clone();
    let check = move || record.can_prove(&copy).then_some(copy).ok_or(Refusal::Mismatch.into());
    node.runtime.offload(check).await
}

async fn shards(
    node: &Arc<Context>,
    record: &VerifiedRecord,
    wanted: &[u32],
    preferred: Option<Contact>,
) -> Result<VerifiedShards, Error> {
    let network = node.views().network();
    let mut other_holders = placement::of_segment(&network, record);
    other_holders.retain(|(holder, due)| {
        holder.id != node.id && due.shards.iter().any(|index| wanted.contains(index))
    });
    let other_holders = other_holders
        .into_iter()
        .map(|(holder, due)| (holder.contact.clone(), due.shards))
        .collect();
    let mut shards = node.fetcher.shards(record, wanted, other_holders, preferred.clone()).await;
    let left = Vec::from_iter(wanted.iter().copied().filter(|index| !shards.has(*index)));
    if !left.is_empty() {
        shards.add(make(node, record, whole(node, record, preferred).await?, &left).await);
    }
    Ok(shards)
}
