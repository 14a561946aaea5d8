//! Refills a store that is new, or that has lost records without knowing which.
//!
//! The node [lists](super::listing) the data that it should hold, and then fetches that data. It
//! does not report itself ready until it has finished, so an operator who waits for readiness can
//! safely go on to replace the next disk. The store records that a refill is due, so a restart
//! begins the refill again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datacube_protocol::messages::ReportLoss;
use datacube_protocol::records::Item;
use datacube_protocol::{Error, Refusal, keyspace, placement};
use datacube_storage::Batch;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::listing::Listing;
use super::local::LocalItem;
use super::reconcile::{Goal, reconcile};
use super::state::Repair;
use super::walk::{ITEMS_PER_PAGE, Walk};
use super::{inventory, risk, segment};
use crate::context::Context;
use crate::replication::wanted;
use crate::store::Refill;

/// How many items are fetched concurrently. Small items cost little but round trips, so they gain
/// from a high limit. Large items are also limited by the memory budget.
const FETCHES_AT_ONCE: usize = 16;
const ALERTS_AT_ONCE: usize = 32;
/// While a refill lasts, the home clusters are alerted at most once in this many audit intervals.
const INTERVALS_PER_ALERT: u32 = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// Between attempts, the node pauses for at least this many times as long as it took to scan its
/// store.
const REST_PER_SCAN: u32 = 10;

/// The result of trying to fetch this node's part of one item. The order matters: after `Settled`
/// or `Lost`, the node has nothing more to do for the item.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    /// The node has the data, or no longer needs it.
    Settled,
    /// No node can rebuild the data. The item's home cluster has to tell the owner.
    Lost,
    /// The data does not fit into the store. The item's home cluster may find another holder.
    NoRoom,
    Failed,
}

pub(super) async fn run(repair: Arc<Repair>) {
    let node = &repair.node;
    if node.disk.refill().read(|refill| *refill == Refill::Done) {
        return;
    }
    let waived = node.disk.refill().wait_for(|refill| (*refill == Refill::Done).then_some(()));
    tokio::select! {
        biased;
        () = waived => {}
        () = refill(&repair) => {}
    }
    // No flush is needed first. The store keeps writes in order, so a crash cannot keep this
    // deletion and lose the refilled data.
    let writing = node.clone();
    let forget = move || writing.disk.store().write(Batch::new().delete(keyspace::REFILL).clone());
    if let Err(error) = node.runtime.offload(forget).await {
        tracing::warn!("the end of the refill could not be recorded: {error}");
    }
    node.disk.refill().update(|refill| *refill = Refill::Done);
}

async fn refill(repair: &Arc<Repair>) {
    let node = &repair.node;
    let mut listing = Listing::default();
    let mut pause = FIRST_PAUSE;
    let mut has_lacked = false;
    let mut last_alert = None::<Instant>;
    loop {
        while !has_place(node) {
            let _ =
                timeout(FIRST_PAUSE * 10, node.views().changed_since(node.views().version())).await;
        }
        // Go on even if some catalog cannot be read, so that one cluster that is down does not
        // delay the data of the others.
        let has_read_every_catalog = listing.advance(node).await;
        let started = Instant::now();
        let lacking = count_lacking(node).await.unwrap_or(0);
        let scan_time = started.elapsed();
        if lacking > 0 && !std::mem::replace(&mut has_lacked, true) {
            tracing::info!(
                items = lacking,
                "the store lacks part of its share, and is being refilled"
            );
        }
        node.disk.refill().update(|refill| {
            *refill = if lacking > 0 { Refill::Fetching(lacking) } else { Refill::Listing };
        });

        let mut outcomes = fetch_all(repair).await.unwrap_or([Outcome::Failed].into());
        outcomes.extend(listing.lacks_room.then_some(Outcome::NoRoom));
        let is_complete = has_read_every_catalog
            && outcomes.iter().all(|it| *it <= Outcome::Lost)
            && has_place(node);
        let needs_alert = outcomes.contains(&Outcome::Lost) || outcomes.contains(&Outcome::NoRoom);
        let may_alert =
            last_alert.is_none_or(|it| it.elapsed() >= node.audit_interval() * INTERVALS_PER_ALERT);
        if needs_alert && (may_alert || is_complete) {
            alert_home_clusters(repair).await;
            last_alert = Some(Instant::now());
        }
        if is_complete {
            break;
        }
        if outcomes.contains(&Outcome::NoRoom) {
            node.disk.refill().update(|refill| *refill = Refill::OutOfRoom(refill.items_left()));
        }
        sleep(pause.max(scan_time * REST_PER_SCAN)).await;
        pause = node.audit_interval().min(pause * 2);
    }
    if has_lacked {
        tracing::info!("the store has been refilled");
    }
}

/// Whether the node has finished joining, and follows the catalogs that its place requires.
fn has_place(node: &Context) -> bool {
    node.member().is_some_and(|me| me.role != datacube_overlay::Role::Joining)
        && wanted::is_settled(node)
}

async fn count_lacking(node: &Arc<Context>) -> Result<u64, Error> {
    let mut walk = Walk::default();
    let mut count = 0;
    while let Some(items) = next_lacking(node, &mut walk).await? {
        count += items.len() as u64;
    }
    Ok(count)
}

/// Tries to fetch every item that the node lacks, and returns the distinct outcomes.
async fn fetch_all(repair: &Arc<Repair>) -> Result<BTreeSet<Outcome>, Error> {
    let node = &repair.node;
    let mut walk = Walk::default();
    let started = Instant::now();
    let mut outcomes = BTreeSet::new();
    while let Some(items) = next_lacking(node, &mut walk).await? {
        let fetches = stream::iter(items).map(|item| fetch(repair, item, started));
        let mut fetches = fetches.buffer_unordered(FETCHES_AT_ONCE);
        while let Some(outcome) = fetches.next().await {
            outcomes.insert(outcome);
            node.disk.refill().update(|refill| match refill {
                Refill::Fetching(left @ 2..) if outcome <= Outcome::Lost => *left -= 1,
                _ => {}
            });
        }
    }
    Ok(outcomes)
}

/// The items on the next page of `walk` for which the node lacks some of its assigned data. Returns
/// `None` at the end of the walk.
async fn next_lacking(node: &Arc<Context>, walk: &mut Walk) -> Result<Option<Vec<Item>>, Error> {
    let Some(items) = walk.next(node, ITEMS_PER_PAGE).await? else { return Ok(None) };
    let mut lacking = Vec::new();
    for item in items {
        if is_lacking(node, &LocalItem::of(node, &item).await?) {
            lacking.push(item);
        }
    }
    Ok(Some(lacking))
}

fn is_lacking(node: &Context, local: &LocalItem) -> bool {
    let due = placement::share(&local.assignments(&node.views().network()), &node.key);
    local.is_known() && !due.without(&local.held).is_empty()
}

async fn fetch(repair: &Arc<Repair>, item: Item, since: Instant) -> Outcome {
    let node = &repair.node;
    let reconciled = reconcile(repair, &item, Goal::Share, since, 0).await;
    let Ok(local) = LocalItem::of(node, &item).await else { return Outcome::Failed };
    match reconciled {
        _ if !is_lacking(node, &local) => Outcome::Settled,
        _ if local.is_repaired_by_owner() => Outcome::Lost,
        // Repair found nothing to fetch, so the item is no longer wanted.
        Ok(()) => Outcome::Settled,
        Err(Error::Refused(Refusal::Full)) => match is_replaced(node, local).await {
            true => Outcome::Settled,
            false => Outcome::NoRoom,
        },
        Err(Error::Unreadable(_)) if is_lost(node, &local).await => {
            tracing::warn!(
                ?item,
                "the holders have too little left to rebuild this item; `datacube verify` names the object"
            );
            Outcome::Lost
        }
        Err(_) => Outcome::Failed,
    }
}

/// Whether the home cluster has agreed on a roster that no longer assigns the missing data to this
/// node.
async fn is_replaced(node: &Arc<Context>, mut local: LocalItem) -> bool {
    if local.record_with_roster().is_none() {
        return false;
    }
    let Some(latest) = segment::record(node, local.item.position()).await else { return false };
    local.record = Some(latest);
    !is_lacking(node, &local)
}

/// Whether every holder answers, and together they have too little to rebuild the item.
async fn is_lost(node: &Arc<Context>, local: &LocalItem) -> bool {
    let network = node.views().network();
    let assignments = local.assignments(&network);
    let holders = assignments.len();
    let record = local.record.as_deref();
    let inventory = inventory::take(node, vec![(local.item.clone(), assignments)]).await;
    inventory.iter().all(|it| it.shares.len() == holders && !it.is_readable(record, &|_| false))
}

/// Asks the core of every cluster to count its data at risk again.
async fn alert_home_clusters(repair: &Arc<Repair>) {
    let node = &repair.node;
    risk::recount(repair, node.key);
    let network = node.views().network();
    let cores = network.clusters().iter().flat_map(|cluster| cluster.view().core());
    let others = cores.filter(|it| it.id != node.id && node.peers.may_be_up(&it.contact));
    stream::iter(Vec::from_iter(others.map(|member| member.contact.clone())))
        .for_each_concurrent(ALERTS_AT_ONCE, |peer| async move {
            drop(node.peers.call(&peer, ReportLoss(node.id, true)).await);
        })
        .await;
}
