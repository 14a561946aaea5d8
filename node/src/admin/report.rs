//! A node's report on itself, and its readiness check.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datacube_client::admin::count;
use datacube_client::rpc::Health;
use datacube_overlay::{Member, PublicKey, Role};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::Former;
use datacube_protocol::messages::{GetReport, NodeReport};
use datacube_protocol::placement::Site;
use datacube_protocol::sync::lock;

use super::state::Reporter;
use crate::context::{Context, Incoming, Serve};
use crate::membership::routes;
use crate::repair;
use crate::replication::{recall, wanted};
use crate::store::Refill;

impl Serve for GetReport {
    type Role = Reporter;

    async fn serve(
        self,
        reporter: &Arc<Reporter>,
        incoming: &mut Incoming,
    ) -> Result<NodeReport, Refusal> {
        let node = &reporter.node;
        let asker = incoming.peer;
        let reading = reporter.clone();
        node.runtime.offload(move || report(&reading, &asker)).await
    }
}

/// Builds the node's report for the caller `asker`. This may block.
pub(super) fn report(reporter: &Reporter, asker: &PublicKey) -> Result<NodeReport, Refusal> {
    let node = &reporter.node;
    let held = node.logs.at(&node.id);
    let uptime = |member: &Member| {
        Some((member.id, reporter.health.failure_detector.uptime(&member.contact.key)?))
    };
    let formers = Former::all(node.disk.store())?;
    let refill = node.disk.refill().read(|refill| *refill);
    let mut report = NodeReport::default();
    report.height = held.as_ref().map_or(0, |held| held.state.height());
    report.proposer = held.and_then(|held| *lock(&held.log.proposer));
    report.used_bytes = node.disk.store().used_bytes();
    report.capacity_bytes = node.disk.capacity_bytes();
    report.free_bytes = node.disk.free_bytes();
    report.clock = node.runtime.environment.wall_clock();
    report.pending_repairs = refill.items_left().max(node.repair_queue.len() as u64);
    report.repaired_bytes = reporter.repair.repaired_bytes();
    report.is_moving_data = refill != Refill::Done
        || !node.repair_queue.is_empty()
        || reporter.repair.is_rebalancing()
        || !wanted::is_settled(node);
    report.agreement_messages = reporter.replication.messages_sent();
    report.suspicions = node.suspicions.report();
    report.failing_repairs = node.repair_queue.failing() as u64;
    report.scrubs = reporter.auditor.scrubs();
    report.damage_found = node.disk.damage_found();
    report.unmerged_catalogs =
        formers.iter().filter(|former| former.was_failed_over).count() as u32;
    report.routes = routes::count(node) as u32;
    report.known_views = node.views().network().clusters().len() as u32;
    report.attendance = node.cluster().view().members().iter().filter_map(uptime).collect();
    report.archive_repairs = reporter.repair.archive_repairs();
    report.private_repairs_due = repair::private_repairs_due(&reporter.repair, asker);
    Ok(report)
}

/// Whether `member` has answered this node recently, or is this node.
pub(super) fn is_up(node: &Context, member: &Member) -> bool {
    member.id == node.id
        || matches!(node.peers.health(&member.contact.key), Health::Up | Health::Slow)
}

/// `Ok` if the node is doing its part in a working cluster, or else the reason why it is not ready.
pub(crate) fn readiness(reporter: &Reporter) -> Result<(), String> {
    let node = &reporter.node;
    let own = node.cluster();
    let voters_up = own.view().voters().filter(|voter| is_up(node, voter)).count();
    let has_catalog = node.logs.at(&node.id).is_some_and(|held| !held.log.is_doubted.load(Relaxed));
    // Every other voter pings this node once in each heartbeat interval, so a node that gets no
    // calls is probably unreachable.
    let is_called = own.view().voters().all(|voter| voter.id == node.id)
        || reporter.health.was_called_within(node.audit_interval());
    let reason = match (node.member(), node.disk.refill().read(|refill| *refill)) {
        _ if reporter.auditor.is_store_broken() => "its store has failed",
        (None, _) => "it is not a member, and is asking to be let back in",
        (Some(_), _) if node.peers.admin().traits().site(&node.id) == Site::Unknown => {
            "it has lost the site that it was invited with; `datacube label NODE --site SITE` gives it again"
        }
        (Some(me), _) if me.role == Role::Joining => match reporter.membership.is_unreachable() {
            true => "its cluster's voters cannot reach it; `datacube doctor` says what to do",
            false => "it has yet to take its place",
        },
        _ if !has_catalog && recall::needs_every_voter(node, &own) => {
            "it lost its votes with its disk, and must hear from both other voters before it votes again"
        }
        _ if !has_catalog => "it is fetching its cluster's catalog",
        _ if voters_up < own.quorum() => "too few of its cluster's voters answer",
        _ if !is_called => "no other node calls it; `datacube doctor` checks its address",
        (_, Refill::Listing) => "it is reading every cluster's catalog, to learn what it lacks",
        (_, Refill::Fetching(left)) => {
            return Err(format!("it has yet to fetch its share of {}", count(left, "item")));
        }
        (_, Refill::OutOfRoom(_)) => "its share does not fit; raise its capacity, or free its disk",
        (_, Refill::Done) => return Ok(()),
    };
    Err(reason.into())
}
