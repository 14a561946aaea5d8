//! Gives up places on rosters while this node holds more than its capacity, as after the operator has
//! lowered that.
//!
//! A lower weight sheds most of the excess, by [rebalancing](super::rebalance). But weights set only a
//! node's share, and only the node knows exactly how much must go.

use std::sync::Arc;

use datacube_client::quorum::record_segment;
use datacube_protocol::placement::{Preferences, roster};
use datacube_protocol::records::{Item, VerifiedRecord};
use datacube_protocol::{Error, Level};
use tokio::time::sleep;

use super::reconcile::{Goal, reconcile};
use super::state::Repair;
use super::walk::{ITEMS_PER_PAGE, Walk};
use super::{rosters, segment};
use crate::context::Context;

/// While nothing can be shed, the pause between attempts doubles up to this many heartbeat intervals.
const MAX_HEARTBEATS: u32 = 256;

pub(super) async fn run(repair: Arc<Repair>) {
    let node = &repair.node;
    let Some(capacity) = node.disk.capacity_bytes() else { return };
    let mut heartbeats = 1;
    loop {
        sleep(node.heartbeat_interval() * heartbeats).await;
        let mut walk = Walk::default();
        let mut is_stuck = excess(node, capacity).await > 0;
        while excess(node, capacity).await > 0
            && let Ok(Some(items)) = walk.next(node, ITEMS_PER_PAGE).await
        {
            for item in items {
                if excess(node, capacity).await > 0 {
                    let shed = give_up(&repair, &item).await;
                    is_stuck &= !shed
                        .inspect_err(|error| tracing::debug!("cannot shed yet: {error}"))
                        .unwrap_or(false);
                }
            }
        }
        heartbeats = if is_stuck { MAX_HEARTBEATS.min(2 * heartbeats) } else { 1 };
    }
}

/// By how much this node is over its `capacity`, if it may do anything about that.
async fn excess(node: &Arc<Context>, capacity: u64) -> u64 {
    let may_shed =
        node.level_at(&node.id) >= Level::TWO && node.member().is_some_and(|me| me.is_staying());
    if !may_shed || node.disk.store().used_bytes() <= capacity {
        return 0;
    }
    let disk = node.disk.clone();
    node.runtime.offload(move || disk.store().live_bytes().saturating_sub(capacity)).await
}

/// Has other nodes take this node's places of `item`, if the segment is then as safe as it is now.
/// Returns whether they did.
async fn give_up(repair: &Arc<Repair>, item: &Item) -> Result<bool, Error> {
    let node = &repair.node;
    let Item::Segment(key) = *item else { return Ok(false) };
    let disk = node.disk.clone();
    let stored = node.runtime.offload(move || disk.record(&key)).await;
    let is_own = |record: &VerifiedRecord| {
        roster::is_weighted(&node.views().fleet(), record)
            && record.roster.holders.contains(&Some(node.id))
    };
    if !stored.as_ref().is_some_and(is_own) {
        return Ok(false);
    }
    let Some(old) = segment::record(node, key).await else { return Ok(false) };
    if !is_own(&old) {
        return reconcile(repair, item, Goal::Share, node.lately(), 0).await.map(|()| true);
    }
    node.peers.survey_holders(&old, node.lately()).await;
    repair.loads.refresh(node, &old).await;
    let fleet = node.views().fleet();
    // A node that took the place and went over its own capacity would only pass it on again.
    let bytes = 2 * old.bytes_of(&old.shares()[&node.id]) as u64;
    let is_open = |member: &_| {
        rosters::is_open(node, member)
            && repair.loads.of(member).is_some_and(|load| load.has_room_for(bytes))
    };
    let preferences =
        Preferences { is_open: &is_open, failed: &[node.id], ..Preferences::default() };
    let next = roster::next(&fleet, &old, &preferences).filter(|next| {
        !next.holders.contains(&Some(node.id))
            && !roster::is_less_safe(&fleet, &old, &next.holders, &old.roster.holders)
    });
    let Some(next) = next else { return Ok(false) };
    record_segment(&node.peers, old.with_roster(next).signed()).await?;
    node.repair_queue.add(item.clone(), node.heartbeat_interval());
    reconcile(repair, item, Goal::Share, node.lately(), 0).await.map(|()| true)
}
