//! The background tasks of repair, which decide which items to reconcile next.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::runtime::ago;
use datacube_overlay::Role;
use datacube_protocol::records::Item;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::reconcile::{Goal, reconcile};
use super::state::Repair;
use super::walk::{ITEMS_PER_PAGE, Walk};
use super::{encodings, rebalance, refill, rosters, shed, triage};
use crate::context::Context;
use crate::store::Lane;

const ITEMS_AT_ONCE: usize = 3;
/// How many items the background scan checks in each audit interval. The number is fixed, so that
/// an idle node's traffic does not grow with the amount that it holds.
const SCANNED_PER_INTERVAL: usize = 32;
const WALK_RETRY: Duration = Duration::from_secs(30);

pub(crate) async fn run(repair: Arc<Repair>) {
    let node = &repair.node;
    node.runtime.spawn_essential(scan_slowly(repair.clone()));
    node.runtime.spawn_essential(watch_views(node.clone()));
    node.runtime.spawn_essential(rosters::scan_rosters(node.clone()));
    node.runtime.spawn_essential(rebalance::run(repair.clone()));
    node.runtime.spawn_essential(encodings::run(node.clone()));
    node.runtime.spawn_sturdy(shed::run(repair.clone()));
    node.runtime.spawn_sturdy(refill::run(repair.clone()));
    node.runtime.spawn_essential(retry(repair.clone()));
    loop {
        match node.repair_queue.next(Lane::FirstTries, ITEMS_PER_PAGE).await {
            Some(tasks) => reconcile_all(&repair, tasks, Goal::Share, node.lately()).await,
            None => {
                let started = Instant::now();
                let urgent = triage::worst_first(node).await;
                reconcile_all(
                    &repair,
                    urgent.into_iter().map(|item| (item, 0)).collect(),
                    Goal::Share,
                    started,
                )
                .await;
                walk(&repair, Goal::Share).await;
            }
        }
    }
}

async fn retry(repair: Arc<Repair>) {
    let node = &repair.node;
    loop {
        let tasks = node.repair_queue.next(Lane::Retries, ITEMS_PER_PAGE).await;
        // Require recent views, because these items may have failed on an outdated one.
        reconcile_all(
            &repair,
            tasks.unwrap_or_default(),
            Goal::Share,
            ago(node.heartbeat_interval()),
        )
        .await;
    }
}

/// Fetches the copies that go with the seat that this node is about to take, if one is vacant.
pub(crate) async fn prepare_for_seat(repair: &Arc<Repair>) {
    walk(repair, Goal::Seat).await;
}

/// Reconciles every item. An item that fails goes into the repair queue, and does not delay the
/// others.
pub(super) async fn walk(repair: &Arc<Repair>, goal: Goal) {
    let node = &repair.node;
    let mut walk = Walk::default();
    let started = Instant::now();
    while match goal {
        Goal::Seat => node.cluster().view().has_vacant_seat(&node.genesis.settings),
        Goal::Share => node.member().is_some_and(|me| me.role != Role::Joining),
    } {
        match walk.next(node, ITEMS_PER_PAGE).await {
            Ok(Some(items)) => {
                reconcile_all(
                    repair,
                    items.into_iter().map(|item| (item, 0)).collect(),
                    goal,
                    started,
                )
                .await
            }
            Ok(None) => return,
            Err(_) => return node.repair_queue.walk(WALK_RETRY),
        }
    }
}

/// Cycles slowly through all of the node's items, for ever. This is needed because a node is not
/// told when a distant cluster changes.
async fn scan_slowly(repair: Arc<Repair>) {
    let node = &repair.node;
    let mut walk = Walk::default();
    loop {
        sleep(node.audit_interval()).await;
        let mut items = Vec::new();
        while items.len() < SCANNED_PER_INTERVAL {
            let Ok(Some(page)) = walk.next(node, SCANNED_PER_INTERVAL - items.len()).await else {
                walk = Walk::default();
                break;
            };
            items.extend(page.into_iter().map(|item| (item, 0)));
        }
        reconcile_all(&repair, items, Goal::Share, node.lately()).await;
    }
}

/// Schedules a walk over all items whenever the holders change in this node's cluster or a
/// neighbour.
async fn watch_views(node: Arc<Context>) {
    let mut last = Vec::new();
    loop {
        let changed = node.views().wait_for(|network| {
            let own = network.cluster_of(&node.id);
            let near = [own].into_iter().chain(network.guardians(own.view().span()));
            let now = Vec::from_iter(
                near.map(|cluster| (cluster.view().span(), cluster.view().roles_epoch())),
            );
            (now != last).then_some(now)
        });
        last = changed.await;
        node.repair_queue.walk(Duration::ZERO);
    }
}

/// Reconciles each item, using views that are no older than `since`, and queues the failed items
/// for a retry. Each of `tasks` is an item and the number of times that it has failed.
async fn reconcile_all(repair: &Arc<Repair>, tasks: Vec<(Item, u32)>, goal: Goal, since: Instant) {
    let node = &repair.node;
    let reconciling =
        stream::iter(tasks).for_each_concurrent(ITEMS_AT_ONCE, |(item, failures)| async move {
            let span = tracing::debug_span!("repair", ?item);
            if let Err(error) =
                reconcile(repair, &item, goal, since, failures).instrument(span).await
            {
                tracing::debug!(?item, failures, "repair will try again: {error}");
                node.repair_queue.retry(item, failures);
            }
        });
    reconciling.await;
}
