//! Catalog handoff: starting a log from catalogs that the node already has, after a split, a merge
//! or a failover. The new log refers to the entries where they are, so none is copied.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_protocol::catalog::{Former, Tip};
use datacube_protocol::{Error, keyspace};
use datacube_storage::Batch;
use tokio::time::sleep;

use super::state::Replication;
use super::{ledger, open, wanted};
use crate::context::{Context, Event, HeldCatalog};

/// How long a log that has ended is still served, to members that missed its last decision.
const LINGER: Duration = Duration::from_secs(30);

pub(super) async fn advance(replication: &Arc<Replication>) -> Result<(), Error> {
    let node = &replication.node;
    set_aside_failed(node).await;
    hand_off(replication).await?;
    start_after_failover(replication).await
}

/// Stops following each log that a failover has replaced, or that belongs to the losing side of a
/// partition. Its catalog is kept as a [`Former`].
async fn set_aside_failed(node: &Arc<Context>) {
    for HeldCatalog { log, state } in node.logs.held() {
        let reading = node.clone();
        if node.runtime.offload(move || reading.views().was_failed_over(state.view())).await {
            log.send(Event::SetAside { was_failed_over: true }).await;
            node.logs.until_gone(&log.id).await;
        }
    }
}

/// Hands off the catalog of each log that has ended by its own decision, in a split or a merge.
async fn hand_off(replication: &Arc<Replication>) -> Result<(), Error> {
    let node = &replication.node;
    for ended in node.logs.held() {
        let link = ended.state.tip.ending.as_ref().filter(|link| link.failed_term().is_none());
        let Some(successors) = link.and_then(|link| link.clusters()) else { continue };
        let [_, after] = ended.state.view().span().borders();
        let is_merge =
            successors.len() == 1 && successors[0].view().span() != ended.state.view().span();
        let right =
            node.logs.at(&after).filter(|right| is_merge && right.state.view().has_yielded());
        let parents = Vec::from_iter([&ended].into_iter().chain(&right));
        if let Some(successors) = Tip::successors(&sound_tips(&parents), successors) {
            install(replication, successors, &parents, &[]).await?;
        }
    }
    Ok(())
}

/// Starts the log that follows a failover, from the failed cluster's catalog. If a guardian took
/// over the span, that guardian's own catalog becomes part of the new log too.
async fn start_after_failover(replication: &Arc<Replication>) -> Result<(), Error> {
    let node = &replication.node;
    for cluster in wanted::wanted(node, &node.views().network()) {
        let held = node.logs.held();
        let span = cluster.view().span();
        let reading = node.clone();
        if wanted::has_reached(&held, &cluster) {
            continue;
        }
        let is_guardian = |held: &&HeldCatalog| {
            held.state.view().span().overlaps(&span) && held.state.tip.claim().is_some()
        };
        let guardian = Vec::from_iter(held.iter().find(is_guardian));
        for former in node.runtime.offload(move || Former::all(reading.disk.store())).await? {
            let parents = [sound_tips(&guardian), vec![&former.tip]].concat();
            if let Some(successors) =
                Tip::successors(&parents, vec![cluster.clone()]).filter(|_| former.was_failed_over)
            {
                install(replication, successors, &guardian, &[former]).await?;
                break;
            }
        }
    }
    Ok(())
}

/// The tips of those `parents` that are not damaged. A catalog that may have lost an entry is never
/// handed off.
fn sound_tips<'a>(parents: &[&'a HeldCatalog]) -> Vec<&'a Tip> {
    parents
        .iter()
        .filter(|held| !held.log.is_damaged.load(SeqCst))
        .map(|held| &held.state.tip)
        .collect()
}

/// Starts the logs of `tips`, in place of those of `parents` and `formers`.
pub(super) async fn install(
    replication: &Arc<Replication>,
    mut tips: Vec<Tip>,
    parents: &[&HeldCatalog],
    formers: &[Former],
) -> Result<(), Error> {
    let node = &replication.node;
    let writing = node.clone();
    let held = node.logs.held();
    let mut batch = Batch::new();
    tips.retain(|tip| {
        !wanted::has_reached(&held, &tip.cluster) && node.logs.get(&tip.log_id()).is_none()
    });
    tips.iter().for_each(|tip| tip.write(&mut batch));
    let replaced = parents.iter().map(|parent| keyspace::of_log(keyspace::TIP, &parent.log.id));
    replaced.chain(formers.iter().map(Former::key)).for_each(|key| _ = batch.delete(key));
    // Nothing records whether a former catalog was damaged, so check any catalog that is built from
    // one.
    let audits = !formers.is_empty();
    let write = move || {
        writing.disk.store().write(batch)?;
        let states =
            tips.iter().filter_map(|tip| ledger::load_state(&writing, &tip.log_id()).transpose());
        let audit = |state| Ok((open::passes_audit(&writing, &state, audits)?, state));
        states.map(|state| state.and_then(audit)).collect::<Result<Vec<_>, _>>()
    };
    let states = node.runtime.flush(write).await?;
    open::start(replication, states, &Vec::from_iter(parents.iter().map(|parent| parent.log.id)));
    for log in parents.iter().map(|parent| parent.log.clone()) {
        node.runtime.spawn(async move {
            sleep(LINGER).await;
            log.send(Event::Retire).await;
        });
    }
    Ok(())
}
