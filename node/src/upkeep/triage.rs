//! Finding which of a home's segments are nearest to being lost, so that those are mended first.
//! Asking who has what takes a call for hundreds of segments, and so far less time than mending.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datacube_overlay::{Id, Role};

use crate::catalog::Tables;
use crate::duty;

use crate::records::{Holding, Item, SegmentRecord};
use crate::shared::Shared;
use crate::wire::{GetHoldings, MAX_ITEMS};

/// The rest are found by the walk that follows.
const MAX_URGENT: usize = 65_536;

/// What is left of a segment where it belongs. Shards inside its home do not count, since they
/// would be lost with it.
pub(super) struct Census {
    pub(super) copies: Vec<Id>,
    pub(super) shards: BTreeSet<u32>,
}

/// The segments that this node has something to do for, worst first.
pub(super) async fn worst_first(node: &Arc<Shared>) -> Vec<Item> {
    let (mut urgent, mut after) = (BTreeSet::new(), None::<Vec<u8>>);
    while node.member().is_some_and(|me| me.role == Role::Core) && !node.is_alone() {
        let reading = node.clone();
        let records;
        (records, after) =
            node.runtime.offload(move || page(&reading, after)).await.unwrap_or_default();
        for (record, census) in records.iter().zip(census(node, &records).await) {
            let seats = node.cluster().view().core().count();
            let (copies, wanted) = (
                census.copies.len(),
                if record.kind.is_listed() { record.kind.copies() } else { seats },
            );
            if copies < wanted
                || census.shards.len() < (record.shards() - record.kind.in_cloud()) as usize
            {
                let decodes = record.decodes(census.shards.iter().copied());
                urgent.insert((copies + usize::from(decodes), census.shards.len(), record.key));
            }
            if urgent.len() > MAX_URGENT {
                urgent.pop_last();
            }
        }
        if after.is_none() {
            break;
        }
    }
    urgent.into_iter().map(|(.., key)| Item::Segment(key)).collect()
}

/// The records of some segments that this node lacks or answers for, and the key to go on after.
fn page(node: &Shared, after: Option<Vec<u8>>) -> Option<(Vec<SegmentRecord>, Option<Vec<u8>>)> {
    let (held, own) = (node.logs.at(&node.id)?, node.cluster());
    let rows = held.state.items(after.as_deref(), MAX_ITEMS).ok()?;
    let concerns = |record: &SegmentRecord| {
        let has_copy =
            || node.disk.holding(&Item::Segment(record.key)).is_ok_and(|held| held.is_whole);
        node.is_first(own.view().core(), &record.key) || (!record.kind.is_listed() && !has_copy())
    };
    let segments =
        rows.iter().flat_map(|(_, items)| items).filter(|item| matches!(item, Item::Segment(_)));
    let records = segments
        .filter_map(|item| Some(held.state.segment(&item.position()).ok()??.unverified().clone()))
        .filter(concerns);
    Some((records.collect(), rows.last().map(|(key, _)| key.clone())))
}

/// By the word of those holders that answer.
pub(super) async fn census(node: &Arc<Shared>, records: &[SegmentRecord]) -> Vec<Census> {
    let (network, items) =
        (node.atlas().network(), Vec::from_iter(records.iter().map(|it| Item::Segment(it.key))));
    let duties = Vec::from_iter(records.iter().map(|record| duty::of_segment(&network, record)));
    let holders =
        BTreeMap::from_iter(duties.iter().flatten().map(|(holder, _)| (holder.id, *holder)));
    let others = holders
        .into_values()
        .filter(|holder| holder.id != node.id && node.peers.may_be_up(&holder.contact));
    let (mut holdings, _): (BTreeMap<Id, Vec<Holding>>, _) =
        node.peers.ask_all(others.collect(), GetHoldings(items.clone())).await;
    let reading = node.clone();
    let own =
        move || items.iter().map(|item| reading.disk.holding(item).unwrap_or_default()).collect();
    holdings.insert(node.id, node.runtime.offload(own).await);
    let census = |(at, duties): (usize, &duty::Duties<'_>)| {
        let held = duties.iter().filter_map(|(holder, due)| {
            Some((holder.id, due.within(holdings.get(&holder.id)?.get(at)?)))
        });
        let held = Vec::from_iter(held);
        Census {
            copies: held.iter().filter(|(_, held)| held.is_whole).map(|(id, _)| *id).collect(),
            shards: held.into_iter().flat_map(|(_, held)| held.shards).collect(),
        }
    };
    duties.iter().enumerate().map(census).collect()
}
