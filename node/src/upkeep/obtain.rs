//! Fetching what this node should hold and does not, by the cheapest means: from a twin, from a
//! copy, and only then by decoding.

use std::sync::Arc;

use bytes::Bytes;
use datacube_codec::online::Encoder;
use datacube_overlay::{Contact, Id, Signed, placement};

use super::tend::Subject;
use crate::duty::{self, Choice};
use crate::fetch::{Sought, VerifiedShards};
use crate::records::{Holding, Item, SegmentRecord, graph_of};
use crate::shared::{Disk, Shared};
use crate::wire::{GetRecord, Hedge, Offer, race};
use crate::{Error, Refusal, keeper, keyspace};

/// Stores whatever of `due` the node lacks, trying `giver` early on.
pub(super) async fn missing(
    node: &Arc<Shared>,
    subject: &Subject,
    due: &Holding,
    giver: Option<Contact>,
) -> Result<(), Error> {
    if due.without(&subject.held).is_empty() {
        return Ok(());
    }
    // Several may be offering the same thing, and only the first is taken up.
    let turn = node.turns.of(&subject.item);
    let _turn = turn.lock().await;
    let (reading, item) = (node.clone(), subject.item.clone());
    let missing = due.without(&node.runtime.offload(move || reading.disk.holding(&item)).await?);
    let entries = match (&subject.item, &subject.record, subject.hash) {
        _ if missing.is_empty() => return Ok(()),
        (Item::Segment(_), Some(record), _) => parts(node, record, missing, giver).await?,
        (Item::Body(key), _, Some(hash)) => {
            vec![(keyspace::body(key), node.fetcher.body(key, hash, giver).await?)]
        }
        _ => return Ok(()),
    };
    Ok(node.disk.keep(entries).await?)
}

/// Has the first of the home's core get its copy, and returns that member. If the copy takes
/// decoding, the others then need not all do it.
pub(super) async fn defer(node: &Shared, segment: Id) -> Option<Contact> {
    let home = node.atlas().owner(&segment);
    // Each waits only for one before it, so none can wait for itself.
    let before = placement::ranked(home.view().core(), &segment)
        .into_iter()
        .take_while(|member| member.id != node.id);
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
    match tokio::time::timeout(node.round(), node.peers.call(&first, offer)).await {
        Ok(taken) => taken.is_ok().then_some(first),
        Err(_) => {
            node.peers.shun(&first.key, node.round());
            None
        }
    }
}

async fn parts(
    node: &Arc<Shared>,
    signed: &Signed<SegmentRecord>,
    missing: Holding,
    giver: Option<Contact>,
) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
    let (record, key) = (signed.unverified(), signed.unverified().key);
    let bytes = if missing.is_whole {
        record.bytes as usize
    } else {
        missing.shards.len() * record.shard_bytes()
    };
    // A full node would otherwise download the same bytes at every retry.
    node.disk.require_room(bytes)?;
    node.pace.take(bytes).await;
    let (mut entries, mut wanted) = (Vec::from(Disk::record_entries(signed)), missing.shards);
    if !missing.is_whole {
        let network = node.atlas().network();
        let mut twins = duty::of_shards(&network, record, Choice::First);
        twins.retain(|(twin, due)| {
            twin.id != node.id && due.shards.iter().any(|index| wanted.contains(index))
        });
        let twins =
            twins.into_iter().map(|(twin, due)| (twin.contact.clone(), due.shards)).collect();
        let shards = node.fetcher.shards(record, &wanted, twins, giver.clone()).await;
        wanted.retain(|index| !shards.has(*index));
        entries.extend(shards.into_entries(&key));
        if wanted.is_empty() {
            return Ok(entries);
        }
    }
    let (segment, record) = (whole(node, signed, giver).await?, record.clone());
    let rest = node.runtime.offload(move || {
        if missing.is_whole {
            return vec![(keyspace::copy(&key), segment)];
        }
        let shards = Bytes::from(Encoder::new(&graph_of(&key), &segment).shards(&wanted));
        VerifiedShards::sift(&record, &wanted, &shards).into_entries(&key)
    });
    entries.extend(rest.await);
    Ok(entries)
}

/// The segment of a record, making use of whatever this node has of it.
pub(crate) async fn whole(
    node: &Arc<Shared>,
    signed: &Signed<SegmentRecord>,
    giver: Option<Contact>,
) -> Result<Bytes, Error> {
    let (reading, record) = (node.clone(), signed.unverified().clone());
    let own = node.runtime.offload(move || {
        let (disk, item) = (&reading.disk, Item::Segment(record.key));
        disk.read_whole(&item).map_err(|_| {
            let indices = disk.holding(&item).unwrap_or_default().shards.into_iter();
            VerifiedShards::of(
                &record,
                indices.filter_map(|index| Some((index, disk.read_shard(record.key, index).ok()?))),
            )
        })
    });
    match own.await {
        Ok(copy) => Ok(copy),
        Err(in_hand) => {
            node.fetcher.segment(Sought { in_hand, ..Sought::recorded(signed, giver) }).await
        }
    }
}

/// The record of a segment whose own has rotted, from its home.
pub(super) async fn record(node: &Arc<Shared>, key: Id) -> Option<Signed<SegmentRecord>> {
    let (members, hedge) = (
        node.peers.nearest_first(node.atlas().owner(&key).view().members(), &key),
        Hedge::default(),
    );
    let found = race(&node.peers, &hedge, &members, |member| async move {
        let (record, _) = node.peers.call(member, GetRecord(key)).await?;
        crate::error::require(record.unverified().key == key, Refusal::Mismatch)?;
        Ok(keeper::require_genuine(node, &record, Vec::new()).await.map(|()| record)?)
    });
    found.await.ok()
}
