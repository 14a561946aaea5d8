//! When a guardian takes over the keys of a neighbour that has lost its quorum.

use std::sync::atomic::Ordering::SeqCst;

use datacube_overlay::{View, policy};
use datacube_protocol::views::Cluster;

use crate::context::Shared;

/// Time for every survivor and guardian to get to the highest decision that any has.
const HEARTBEATS_TO_SETTLE: u32 = 4;

/// A neighbour of `own` that it should succeed now. Each that has a better claim is first given a
/// membership timeout in which to make it.
pub(crate) fn fallen_neighbour(node: &Shared, own: &View) -> Option<View> {
    let network = node.views().network();
    let settling = node.heartbeat_interval() * HEARTBEATS_TO_SETTLE;
    let is_due = |guarded: &&Cluster| {
        let view = guarded.view();
        let log = guarded.log_id();
        let has_catalog = node.logs.at(&view.span().first()).is_some_and(|held| {
            held.state.view().span() == view.span() && !held.log.is_damaged.load(SeqCst)
        });
        let fit = Vec::from_iter(
            view.members()
                .iter()
                .map(|m| &m.contact.key)
                .filter(|key| node.health.quorum_monitor.is_fit(node, &log, key)),
        );
        let others = Vec::from_iter(
            network.guardians(view.span()).into_iter().filter(|c| c.view().span() != own.span()),
        );
        let better_claims =
            u32::from(view.is_mandate(fit)) + u32::from(!policy::is_first_heir(own, view));
        let objects = |other: &&Cluster| {
            other
                .view()
                .seated()
                .filter(|m| node.health.quorum_monitor.finds_sound(&m.contact.key, &log))
                .count()
                > other.tolerated_liars()
        };
        let is_beside = own.span().join(&view.span()).or(view.span().join(&own.span())).is_some();
        node.health.quorum_monitor.failed_for(&log).is_some_and(|time| {
            time >= settling + (node.timers().timeout() + settling) * better_claims
        }) && is_beside
            && has_catalog
            && !others.iter().any(objects)
    };
    network.guardians(own.span()).into_iter().find(is_due).map(|guarded| guarded.view().clone())
}
