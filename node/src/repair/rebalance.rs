//! Moves healthy data, so that nodes fill in proportion to their weights and no site holds more of a
//! segment than it needs to.
//!
//! Each core member looks after the segments of its cluster for which it ranks first. It moves one at
//! a time, and waits for the new holders to fetch it. So little is in transit, and the limits on
//! repair traffic apply.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use datacube_client::quorum::record_segment;
use datacube_overlay::{Role, Signed};
use datacube_protocol::catalog::Tables;
use datacube_protocol::messages::MAX_ITEMS;
use datacube_protocol::placement::{self, roster};
use datacube_protocol::records::{Item, SegmentRecord};
use datacube_protocol::{Error, Level};
use tokio::time::{Instant, sleep};

use super::local::LocalItem;
use super::offer;
use super::rosters::{self, REST_PER_SCAN};
use super::state::Repair;
use crate::context::Context;

/// While there is nothing to do, the pause between passes doubles up to this many audit intervals.
const MAX_IDLE_INTERVALS: u32 = 16;
/// After a pass that moved data, the old holders need this many heartbeat intervals to drop it.
const HEARTBEATS_TO_SETTLE: u32 = 3;

/// What one pass over the catalog found.
#[derive(Default)]
struct Pass {
    has_moved: bool,
    /// Whether some segment is crowded, or a move failed.
    has_more: bool,
    /// The time that it spent reading the catalog.
    scanning: Duration,
}

pub(super) async fn run(repair: Arc<Repair>) {
    let node = &repair.node;
    let mut idle_intervals = 1;
    loop {
        let inputs = rosters::inputs(node);
        // Let a burst of changes end, and a new node say its weight.
        sleep(node.heartbeat_interval()).await;
        repair.has_misshapen.update(|has_any| *has_any = false);
        let pass = pass(&repair).await;
        repair.is_rebalancing.store(pass.has_moved, Relaxed);
        sleep(pass.scanning * REST_PER_SCAN).await;
        idle_intervals = if pass.has_moved || pass.has_more {
            1
        } else {
            MAX_IDLE_INTERVALS.min(2 * idle_intervals)
        };
        let pause = match pass.has_moved {
            true => node.heartbeat_interval() * (HEARTBEATS_TO_SETTLE - 1),
            false => node.audit_interval() * idle_intervals,
        };
        let found_misshapen = async {
            repair.has_misshapen.wait_for(|has_any| has_any.then_some(())).await;
            sleep(node.audit_interval()).await;
        };
        tokio::select! {
            biased;
            () = rosters::until_changed(node, &inputs) => idle_intervals = 1,
            () = found_misshapen => idle_intervals = 1,
            () = sleep(pause) => {}
        }
    }
}

async fn pass(repair: &Arc<Repair>) -> Pass {
    let node = &repair.node;
    let mut pass = Pass::default();
    let mut after = None;
    while node.member().is_some_and(|me| me.role == Role::Core)
        && node.level_at(&node.id) >= Level::TWO
    {
        let started = Instant::now();
        let reading = node.clone();
        let records;
        (records, after) =
            node.runtime.offload(move || page(&reading, after)).await.unwrap_or_default();
        pass.scanning += started.elapsed();
        for signed in records {
            match rebalance(repair, &signed).await {
                Ok(true) => pass.has_moved = true,
                Ok(false) => {
                    pass.has_more |= roster::is_crowded(&node.views().fleet(), signed.unverified())
                }
                Err(error) => {
                    tracing::debug!("a segment could not be moved yet: {error}");
                    pass.has_more = true;
                }
            }
        }
        if after.is_none() {
            break;
        }
    }
    pass
}

/// Some records, and the key after which the next page starts.
type Page = (Vec<Signed<SegmentRecord>>, Option<Vec<u8>>);

/// The records in one page of the catalog that are this node's to move, and might be better placed.
fn page(node: &Context, after: Option<Vec<u8>>) -> Option<Page> {
    let held = node.logs.at(&node.id)?;
    let fleet = node.views().fleet();
    let (mut segments, last) = held.state.segments(after.as_deref(), MAX_ITEMS).ok()?;
    segments.retain(|key| node.is_first(held.state.view().core(), key));
    let records = segments.iter().filter_map(|key| held.state.segment(key).ok()?);
    Some((records.filter(|it| roster::may_rebalance(&fleet, it.unverified())).collect(), last))
}

/// Returns whether the segment's roster has changed.
async fn rebalance(repair: &Arc<Repair>, signed: &Signed<SegmentRecord>) -> Result<bool, Error> {
    let node = &repair.node;
    let old = signed.unverified();
    node.peers.survey_holders(old, node.lately()).await;
    repair.loads.refresh(node, old).await;
    let fleet = node.views().fleet();
    let load = |member: &_| repair.loads.of(member).filter(|_| rosters::is_open(node, member));
    let next = match roster::rebalanced(&fleet, old, &load) {
        Some(next) if rosters::is_in_place(node, old).await => next,
        _ => {
            // No view changes when a node frees the space that a lost copy has been waiting for.
            let is_incomplete = match old.kind.is_shaped() {
                true => roster::exceeds_caps(&fleet, old),
                false => old.roster.holders.contains(&None),
            };
            if is_incomplete && rosters::is_due(repair, old, &[], &[]) {
                node.repair_queue.add(Item::Segment(old.key), Duration::ZERO);
            }
            return Ok(false);
        }
    };
    repair.is_rebalancing.store(true, Relaxed);
    let new = signed.amended(old.with_roster(next));
    record_segment(&node.peers, &new).await?;

    // Every core member in the network is moving data between the same nodes.
    let movers: usize = placement::places(&fleet.network, old, placement::Choice::First)
        .iter()
        .map(|at| fleet.network.cluster_of(at).view().core().count())
        .sum();
    let moves = old.roster.holders.iter().zip(&new.unverified().roster.holders);
    for (from, to) in moves.filter_map(|(from, to)| from.zip(*to)).filter(|(from, to)| from != to) {
        repair.loads.note_move(&from, &to, (old.place_bytes() * movers) as u64);
    }
    let local = LocalItem::of(node, &Item::Segment(old.key)).await?;
    let holders = placement::of_segment(&fleet.network, new.unverified());
    let failures = offer::offer_all(node, &local, holders, false).await;
    rosters::notify_former_holders(node, old, &new).await;
    offer::require_none(&failures).map(|()| true)
}
