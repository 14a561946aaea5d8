//! Asks holders what they store, for many items in one call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datacube_overlay::Id;
use datacube_protocol::messages::GetHoldings;
use datacube_protocol::placement::{self, Assignments};
use datacube_protocol::records::{Holding, Item, SegmentRecord};

use crate::context::Context;

/// The parts of an item that are in place, as reported by the holders that answered. A copy or a
/// shard counts only if it is on a node to which it is assigned.
pub(super) struct Inventory {
    /// The holders that have a whole copy.
    pub(super) copies: Vec<Id>,
    pub(super) shards: BTreeSet<u32>,
    /// Each holder that answered, with what it has of its assigned data.
    pub(super) shares: Vec<(Id, Holding)>,
    /// Whether every holder answered, and has all of its assigned data.
    pub(super) is_complete: bool,
    /// Whether a holder that answered lacks any of its assigned data.
    pub(super) has_gap: bool,
}

impl Inventory {
    /// Whether the item could be read from `self.shares`, without the holders that are lost.
    /// Shards in the cloud are assumed to be present. `record` is `None` for an inline body.
    pub(super) fn is_readable(
        &self,
        record: Option<&SegmentRecord>,
        is_lost: &dyn Fn(&Id) -> bool,
    ) -> bool {
        let left = self.shares.iter().filter(|(id, _)| !is_lost(id));
        let mut left = left.map(|(_, share)| share);
        let Some(record) = record else { return left.any(|share| share.is_whole) };
        let cloud = Holding { is_whole: false, shards: (0..record.kind.in_cloud()).collect() };
        record.is_within(left.chain([&cloud]))
    }
}

pub(super) async fn of_segments(node: &Arc<Context>, records: &[SegmentRecord]) -> Vec<Inventory> {
    let network = node.views().network();
    let assignments =
        records.iter().map(|it| (Item::Segment(it.key), placement::of_segment(&network, it)));
    take(node, assignments.collect()).await
}

/// Takes the inventory of each item, by asking the holders in that item's assignments.
pub(super) async fn take(
    node: &Arc<Context>,
    items_with_holders: Vec<(Item, Assignments<'_>)>,
) -> Vec<Inventory> {
    let (items, assignments): (Vec<_>, Vec<_>) = items_with_holders.into_iter().unzip();
    let holders =
        BTreeMap::from_iter(assignments.iter().flatten().map(|(holder, _)| (holder.id, *holder)));
    let others = holders
        .into_values()
        .filter(|holder| holder.id != node.id && node.peers.may_be_up(&holder.contact));
    let (mut holdings, _): (BTreeMap<Id, Vec<Holding>>, _) =
        node.peers.ask_all(others.collect(), GetHoldings(items.clone())).await;
    let reading = node.clone();
    let own =
        move || items.iter().map(|item| reading.disk.holding(item).unwrap_or_default()).collect();
    holdings.insert(node.id, node.runtime.offload(own).await);
    let inventory = |(at, assignments): (usize, &Assignments<'_>)| {
        let held = assignments.iter().filter_map(|(holder, due)| {
            Some((holder.id, due, due.within(holdings.get(&holder.id)?.get(at)?)))
        });
        let held = Vec::from_iter(held);
        Inventory {
            copies: held.iter().filter(|(.., held)| held.is_whole).map(|(id, ..)| *id).collect(),
            shards: held.iter().flat_map(|(.., held)| &held.shards).copied().collect(),
            is_complete: held.iter().filter(|(_, due, held)| *due == held).count()
                == assignments.len(),
            has_gap: held.iter().any(|(_, due, held)| *due != held),
            shares: held.into_iter().map(|(id, _, held)| (id, held)).collect(),
        }
    };
    assignments.iter().enumerate().map(inventory).collect()
}
