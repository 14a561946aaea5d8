//! Finds the segments of this node's cluster that are closest to being lost, so that they are
//! repaired first. One call asks a holder about hundreds of segments, so ranking the segments takes
//! far less time than repairing them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_overlay::Role;
use datacube_protocol::catalog::Tables;
use datacube_protocol::messages::MAX_ITEMS;
use datacube_protocol::records::{Item, SegmentRecord};

use super::inventory;
use crate::context::Context;

/// The most segments that are ranked. Any others are repaired by the walk that follows.
const MAX_URGENT: usize = 65_536;

/// The degraded segments that this node has to work on, with the least redundant first.
pub(super) async fn worst_first(node: &Arc<Context>) -> Vec<Item> {
    let mut urgent = BTreeSet::new();
    let mut after = None::<Vec<u8>>;
    while node.member().is_some_and(|me| me.role == Role::Core) && !node.is_alone() {
        let reading = node.clone();
        let records;
        (records, after) =
            node.runtime.offload(move || page(&reading, after)).await.unwrap_or_default();
        for (record, inventory) in records.iter().zip(inventory::of_segments(node, &records).await)
        {
            let seats = node.cluster().view().core().count();
            let copies = inventory.copies.len();
            let wanted = if record.kind.has_roster() { record.kind.copies() } else { seats };
            let shards = match record.kind.is_shaped() {
                true => record.roster.holders.iter().flatten().count(),
                false => (record.shards() - record.kind.in_cloud()) as usize,
            };
            if copies < wanted || inventory.shards.len() < shards {
                let decodes = record.decodes(inventory.shards.iter().copied());
                urgent.insert((copies + usize::from(decodes), inventory.shards.len(), record.key));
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

/// Reads one page of the catalog. Returns the records of the segments whose copy this node lacks or
/// for which it ranks first in the core, and the key after which the next page starts.
fn page(node: &Context, after: Option<Vec<u8>>) -> Option<(Vec<SegmentRecord>, Option<Vec<u8>>)> {
    let held = node.logs.at(&node.id)?;
    let own = node.cluster();
    let rows = held.state.items(after.as_deref(), MAX_ITEMS).ok()?;
    let concerns = |record: &SegmentRecord| {
        let has_copy =
            || node.disk.holding(&Item::Segment(record.key)).is_ok_and(|held| held.is_whole);
        node.is_first(own.view().core(), &record.key) || (!record.kind.has_roster() && !has_copy())
    };
    let segments =
        rows.iter().flat_map(|(_, items)| items).filter(|item| matches!(item, Item::Segment(_)));
    let records = segments
        .filter_map(|item| Some(held.state.segment(&item.position()).ok()??.unverified().clone()))
        .filter(concerns);
    Some((records.collect(), rows.last().map(|(key, _)| key.clone())))
}
