//! A voter's part in garbage collection: it aborts the uploads whose leases have lapsed, and
//! notifies the holders of the uploads that have ended. The highest-ranked voter acts first. Each
//! other voter waits one audit interval longer than the voter before it, and acts if the work is
//! still undone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use datacube_client::routing::VIEW_TIMEOUT;
use datacube_overlay::{Contact, Id, Span, placement};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{MAX_RESOLVED, Resolution, Tables};
use datacube_protocol::messages::Collect;
use datacube_protocol::records::{PendingDeletion, Upload};
use datacube_protocol::views::Network;
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::plan::UploadStep;
use super::tracker::UploadCollector;
use super::{delete, grace, resolve};
use crate::context::Context;

const CALLS_AT_ONCE: usize = 32;
const ATTEMPTS: u32 = 3;
/// How long to wait for a holder's reply. A holder that takes longer carries on by itself, and is
/// not called again.
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
/// Only the keepers of a segment's first this many shards are notified. With the usual stretch, a
/// segment has no more than that. The holders of any further shards find out through repair.
const SHARDS_NOTIFIED: usize = 32;

pub(super) async fn run(collector: Arc<UploadCollector>) {
    let node = &collector.node;
    loop {
        sleep(node.heartbeat_interval()).await;
        let own = node.cluster();
        if let Some(place) = node.place_among(own.view().voters(), &own.view().span().first()) {
            work(&collector, Some(node.audit_interval() * place as u32)).await;
        }
    }
}

/// Does all pending garbage collection at once, without waiting for leases or grace periods. This
/// is safe only on a node that no one else is writing to or reading from.
pub(crate) async fn finish(collector: &Arc<UploadCollector>) {
    let node = &collector.node;
    // The first pass aborts open uploads. That creates pending deletions, which the second handles.
    for _ in 0..2 {
        collector.update().await;
        work(collector, None).await;
    }
    grace::sweep(node, true).await;
}

async fn work(collector: &Arc<UploadCollector>, delay: Option<Duration>) {
    let node = &collector.node;
    let mut after = None;
    loop {
        let due = collector.due(delay, after, MAX_RESOLVED);
        let Some((last, _)) = due.last() else { return };
        after = Some(*last);
        let mut aborts = Vec::new();
        let mut ended = Vec::new();
        for (upload, step) in due {
            match step {
                UploadStep::Wait => {}
                UploadStep::Abort { renewals } => {
                    aborts.push(resolve::commit(node, Resolution::Abort(upload, renewals)))
                }
                UploadStep::NotifyHolders => ended.push(upload),
            }
        }
        futures_util::future::join_all(aborts).await;
        if !ended.is_empty()
            && let Err(refusal) = notify_holders(node, ended).await
        {
            tracing::debug!("collection will be tried again: {refusal}");
        }
    }
}

async fn notify_holders(node: &Arc<Context>, uploads: Vec<Upload>) -> Result<(), Refusal> {
    let held = node.logs.at(&node.id).ok_or(Refusal::Behind)?;
    let listed = uploads.clone();
    let pending_deletions = node.runtime.offload(move || {
        let pending_deletion = |upload| {
            Some(
                held.state
                    .pending_deletion(&upload)
                    .transpose()?
                    .map(|pending_deletion| (upload, places(&pending_deletion))),
            )
        };
        listed.into_iter().filter_map(pending_deletion).collect::<Result<Vec<_>, _>>()
    });
    let pending_deletions = pending_deletions.await?;
    if pending_deletions.iter().any(|(_, places)| places.is_none()) {
        node.peers.survey_all(node.lately()).await;
    }
    let network = node.views().network();
    let mut places = BTreeMap::new();
    for place in pending_deletions.iter().flat_map(|(_, places)| places.iter().flatten()) {
        places.insert(network.cluster_of(place).view().span(), *place);
    }
    node.peers.survey(places.into_values(), node.lately(), VIEW_TIMEOUT).await;

    let mut calls = addressees(&node.views().network(), &pending_deletions);
    for attempt in 0..ATTEMPTS {
        // Skip the holders that are down. Each asks about its segments when it is back.
        calls.retain(|(peer, _)| peer.key == node.key || node.peers.may_be_up(peer));
        sleep(node.heartbeat_interval() * attempt * u32::from(!calls.is_empty())).await;
        let failed =
            stream::iter(calls).map(|call| notify(node, call)).buffer_unordered(CALLS_AT_ONCE);
        calls = failed.collect::<Vec<_>>().await.into_iter().flatten().collect();
    }
    resolve::commit(node, Resolution::Forget(uploads)).await
}

/// Notifies `peer` that `uploads` have ended. Returns the arguments if the call failed and should
/// be retried.
async fn notify(
    node: &Arc<Context>,
    (peer, uploads): (Contact, Vec<Upload>),
) -> Option<(Contact, Vec<Upload>)> {
    let has_failed = match peer.key == node.key {
        true => delete::collect(node, uploads.clone()).await.is_err(),
        false => timeout(CALL_TIMEOUT, node.peers.call(&peer, Collect(uploads.clone())))
            .await
            .is_ok_and(|reply| reply.is_err()),
    };
    has_failed.then_some((peer, uploads))
}

/// The positions whose clusters may hold part of an upload. Returns `None` if the pending deletion
/// does not list the segments, in which case any cluster may hold some.
fn places(pending_deletion: &PendingDeletion) -> Option<Vec<Id>> {
    let places = |segment: &Id| {
        let links = placement::hash_chain(segment).take(SHARDS_NOTIFIED);
        links.flat_map(|link| placement::probes(link).take(2)).chain([*segment])
    };
    Some(pending_deletion.segments.as_ref()?.iter().flat_map(places).collect())
}

fn addressees(
    network: &Network,
    pending_deletions: &[(Upload, Option<Vec<Id>>)],
) -> Vec<(Contact, Vec<Upload>)> {
    let mut uploads: BTreeMap<Span, Vec<Upload>> = BTreeMap::new();
    for (upload, places) in pending_deletions {
        let spans: BTreeSet<Span> = match places {
            Some(places) => {
                places.iter().map(|place| network.cluster_of(place).view().span()).collect()
            }
            None => network.clusters().iter().map(|cluster| cluster.view().span()).collect(),
        };
        spans.into_iter().for_each(|span| uploads.entry(span).or_default().push(*upload));
    }
    let calls = uploads.iter().flat_map(|(span, uploads)| {
        network
            .cluster_of(&span.first())
            .view()
            .members()
            .iter()
            .map(|member| (member.contact.clone(), uploads.clone()))
    });
    calls.collect()
}
