//! Deciding which items to reconcile next.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::runtime::ago;
use datacube_overlay::Role;
use datacube_protocol::records::Item;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::reconcile::{Aim, tend};
use super::walk::{CHORES_PER_PAGE, Walk};
use super::{refill, rosters, triage};
use crate::context::Shared;
use crate::data::usage;
use crate::store::Lane;

const CHORES_AT_ONCE: usize = 3;
/// How many items are checked each round when nothing is known to be wrong. It is a fixed number,
/// so that an idle node's traffic does not grow with what it holds.
const PATROLLED_PER_ROUND: usize = 32;
const WALK_RETRY: Duration = Duration::from_secs(30);

pub(crate) async fn run(node: Arc<Shared>) {
    node.runtime.spawn_essential(patrol(node.clone()));
    node.runtime.spawn_essential(watch_views(node.clone()));
    node.runtime.spawn_essential(rosters::muster(node.clone()));
    node.runtime.spawn_essential(usage::run(node.clone()));
    node.runtime.spawn_sturdy(refill::run(node.clone()));
    node.runtime.spawn_essential(retry(node.clone()));
    loop {
        match node.backlog.next(Lane::FirstTries, CHORES_PER_PAGE).await {
            Some(chores) => tend_all(&node, chores, Aim::Duty, node.lately()).await,
            None => {
                let (started, urgent) = (Instant::now(), triage::worst_first(&node).await);
                tend_all(
                    &node,
                    urgent.into_iter().map(|item| (item, 0)).collect(),
                    Aim::Duty,
                    started,
                )
                .await;
                walk(&node, Aim::Duty).await;
            }
        }
    }
}

async fn retry(node: Arc<Shared>) {
    loop {
        let chores = node.backlog.next(Lane::Retries, CHORES_PER_PAGE).await;
        // They may have failed for an old view.
        tend_all(&node, chores.unwrap_or_default(), Aim::Duty, ago(node.beat())).await;
    }
}

/// Fetches the copies that go with the seat that this node is about to take, if one is vacant.
pub(crate) async fn prepare_for_seat(node: &Arc<Shared>) {
    walk(node, Aim::Seat).await;
}

/// Tends everything. What fails goes into the backlog, and holds up nothing else.
pub(super) async fn walk(node: &Arc<Shared>, aim: Aim) {
    let (mut walk, started) = (Walk::default(), Instant::now());
    while match aim {
        Aim::Seat => node.cluster().view().has_vacant_seat(&node.genesis.settings),
        Aim::Duty => node.member().is_some_and(|me| me.role != Role::Joining),
    } {
        match walk.next(node, CHORES_PER_PAGE).await {
            Ok(Some(items)) => {
                tend_all(node, items.into_iter().map(|item| (item, 0)).collect(), aim, started)
                    .await
            }
            Ok(None) => return,
            Err(_) => return node.backlog.walk(WALK_RETRY),
        }
    }
}

/// A node is not told when a distant cluster changes, so it goes round and round its items, slowly.
async fn patrol(node: Arc<Shared>) {
    let mut walk = Walk::default();
    loop {
        sleep(node.round()).await;
        let mut items = Vec::new();
        while items.len() < PATROLLED_PER_ROUND {
            let Ok(Some(page)) = walk.next(&node, PATROLLED_PER_ROUND - items.len()).await else {
                walk = Walk::default();
                break;
            };
            items.extend(page.into_iter().map(|item| (item, 0)));
        }
        tend_all(&node, items, Aim::Duty, node.lately()).await;
    }
}

/// Asks for a walk whenever the holders change in this node's cluster or a neighbour.
async fn watch_views(node: Arc<Shared>) {
    let mut last = Vec::new();
    loop {
        let changed = node.atlas().wait_for(|network| {
            let own = network.owner(&node.id);
            let near = [own].into_iter().chain(network.guardians(own.view().span()));
            let now = Vec::from_iter(
                near.map(|cluster| (cluster.view().span(), cluster.view().roles_epoch())),
            );
            (now != last).then_some(now)
        });
        last = changed.await;
        node.backlog.walk(Duration::ZERO);
    }
}

/// The views that it goes by are no older than `since`.
async fn tend_all(node: &Arc<Shared>, chores: Vec<(Item, u32)>, aim: Aim, since: Instant) {
    let tending =
        stream::iter(chores).for_each_concurrent(CHORES_AT_ONCE, |(item, failures)| async move {
            if let Err(error) = tend(node, &item, aim, since, failures).await {
                tracing::debug!(?item, failures, "upkeep will try again: {error}");
                node.backlog.retry(item, failures);
            }
        });
    tending.await;
}
