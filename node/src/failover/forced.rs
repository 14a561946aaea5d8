//! Forced reconfiguration: the members of a cluster that has lost its quorum appoint a new core.
//!
//! Each member computes the next view from its own observations, and signs only that view. Members
//! that have observed the same things compute the same view. Two different views could still both
//! get enough signatures, one after the other. The result is a fork, and is handled like any other.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::routing::History;
use datacube_client::rpc::collect_signatures;
use datacube_consensus::LogId;
use datacube_overlay::policy::{self, Observer};
use datacube_overlay::{Member, Signature, View, encoding};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::Vote;
use datacube_protocol::error::require;
use datacube_protocol::messages::SignReseating;
use datacube_protocol::views::{Cluster, ForcedReconfiguration, Link, Reseating, Seal};
use tokio::time::{sleep, timeout};

use super::plan::{self, OwnCluster};
use super::state::Failover;
use crate::context::{Context, HeldCatalog, Incoming, Serve};
use crate::health::QuorumMonitor;

const TIMEOUT: Duration = Duration::from_secs(2);

struct Observations<'a> {
    node: &'a Context,
    monitor: &'a QuorumMonitor,
    log: LogId,
}

impl Observer for Observations<'_> {
    fn silence(&self, member: &Member) -> Duration {
        self.monitor.silence(&self.log, &member.contact.key)
    }

    fn is_ready(&self, member: &Member) -> bool {
        self.monitor.is_fit(self.node, &self.log, &member.contact.key)
    }

    fn ready_left_neighbour(&self) -> Option<View> {
        None
    }

    fn ready_right_neighbour(&self) -> Option<View> {
        None
    }

    fn is_guilty(&self, member: &Member) -> bool {
        self.node.suspicions.is_guilty(&member.contact.key)
    }
}

struct Proposal {
    failed: Cluster,
    held: HeldCatalog,
    next: View,
    reseating: Reseating,
}

impl Proposal {
    /// What this node would sign now, if anything.
    fn of(failover: &Failover) -> Option<Self> {
        let node = &failover.node;
        let failed = node.cluster();
        let held = node.logs.at(&node.id)?;
        let view = failed.view();
        let monitor = &failover.health.quorum_monitor;
        let seen = Observations { node, monitor, log: failed.log_id() };

        let present =
            view.members().iter().filter(|it| monitor.is_present(node, &seen.log, &it.contact.key));
        let (fit, suspect): (Vec<_>, Vec<_>) = present.partition(|member| seen.is_ready(member));
        let own = OwnCluster {
            failed_for: monitor.failed_for(&seen.log),
            has_catalog: held.is_sound_for(view.span()),
            fit: fit.len(),
            suspect: suspect.len(),
        };
        if !plan::should_force_reconfiguration(&own, node.timers()) {
            return None;
        }

        let height = held.state.height().max(failed.since()) + 1;
        let start = encoding::encode(&(height, held.state.tip.part().catalog_hash));
        let next = policy::successor(view, &start, &node.settings(), &seen)
            .filter(|next| next.member(&node.key).is_some())?;
        let reseating =
            Reseating { failed: view.digest(), next: held.state.tip.digest.part(&next, height) };
        Some(Self { failed, held, next, reseating })
    }
}

pub(super) async fn run(failover: Arc<Failover>) {
    let node = &failover.node;
    loop {
        sleep(node.heartbeat_interval()).await;
        let Some(proposal) = Proposal::of(&failover) else { continue };
        let Proposal { failed, held, next, reseating } = proposal;
        let own = (node.key, node.sign(&reseating));
        let is_enough = |votes: &[Vote]| failed.view().is_mandate(votes.iter().map(|(key, _)| key));
        let request = SignReseating(reseating.clone());
        let votes = collect_signatures(
            &node.peers,
            next.members().iter(),
            request,
            &reseating,
            Some(own),
            is_enough,
        );
        let Ok(Some(votes)) = timeout(TIMEOUT, votes).await else { continue };
        held.log.freeze();
        let forced = ForcedReconfiguration {
            reseating,
            failed: failed.view().clone(),
            proof: failed.proof().cloned(),
            votes,
        };
        let mut history = History::after(node.views().network());
        if history
            .follow(Link { views: vec![next], seal: Seal::ForcedReconfiguration(forced.into()) })
            .is_ok()
        {
            tracing::info!("the members have appointed a new core by a forced reconfiguration");
            let _ = node.peers.adopt_if_followed(history).await;
        }
    }
}

impl Serve for SignReseating {
    type Role = Failover;

    async fn serve(self, failover: &Arc<Failover>, _: &mut Incoming) -> Result<Signature, Refusal> {
        let node = &failover.node;
        let own = Proposal::of(failover).ok_or(Refusal::OutOfStep)?;
        require(own.reseating == self.0, Refusal::OutOfStep)?;
        own.held.log.freeze();
        Ok(node.sign(&self.0))
    }
}
