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
use datacube_overlay::{Member, PublicKey, Signature, Signed, SiteName, Span, View, encoding};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::Vote;
use datacube_protocol::error::require;
use datacube_protocol::messages::SignReseating;
use datacube_protocol::records::Declaration;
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
    /// The declarations that the forced reconfiguration may rely on.
    declarations: Vec<Signed<Declaration>>,
}

impl Observer for Observations<'_> {
    fn silence(&self, member: &Member) -> Duration {
        let key = &member.contact.key;
        if self.node.declarations.is_fenced(&self.log, key) {
            Duration::MAX
        } else {
            self.monitor.silence(&self.log, key)
        }
    }

    fn declared_dead(&self) -> Vec<PublicKey> {
        keys_of(&self.declarations)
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

    fn site(&self, member: &Member) -> Option<SiteName> {
        self.node.peers.admin().traits().site_name(&member.id).cloned()
    }
}

struct Proposal {
    failed: Cluster,
    held: HeldCatalog,
    next: View,
    reseating: Reseating,
    declarations: Vec<Signed<Declaration>>,
}

impl Proposal {
    /// What this node would sign now, if anything.
    fn of(failover: &Failover) -> Option<Self> {
        let node = &failover.node;
        let failed = node.cluster();
        let held = node.logs.at(&node.id)?;
        let view = failed.view();
        let monitor = &failover.health.quorum_monitor;
        let log = failed.log_id();
        let failed_for = Some(monitor.failed_for(&log)?);
        let may_use = node.declarations.have_ended(&failed)
            && plan::may_leave_out_the_dead(failed_for, view.span() != Span::WHOLE, node.timers());
        let mut declarations = node.declarations.all();
        declarations.retain(|it| {
            may_use
                && node.declarations.is_fenced(&log, &it.unverified().key)
                && view.member(&it.unverified().key).is_some()
        });
        let seen = Observations { node, monitor, log, declarations };
        let network = node.views().network();
        let followers = network.followers_of(&node.id);
        let mut followers =
            followers.map(|it| &it.contact.key).filter(|key| monitor.is_fit(node, &log, key));

        let present = view.members().iter().filter(|it| {
            monitor.is_present(node, &seen.log, &it.contact.key)
                && !node.declarations.is_declared(&it.contact.key)
        });
        let (fit, suspect): (Vec<_>, Vec<_>) = present.partition(|member| seen.is_ready(member));
        let own = OwnCluster {
            failed_for,
            is_behind: followers.any(|key| held.log.confirmed_height(key) > held.state.height()),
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
        Some(Self {
            failed: failed.clone(),
            held,
            next,
            reseating,
            declarations: seen.declarations,
        })
    }
}

pub(super) async fn run(failover: Arc<Failover>) {
    let node = &failover.node;
    loop {
        sleep(node.heartbeat_interval()).await;
        let Some(proposal) = Proposal::of(&failover) else { continue };
        let Proposal { failed, held, next, reseating, declarations } = proposal;
        let dead = keys_of(&declarations);
        let own = (node.key, node.sign(&reseating));
        let is_mandate =
            |votes: &[Vote]| failed.view().is_mandate(votes.iter().map(|(key, _)| key));
        let is_enough = |votes: &[Vote]| {
            is_mandate(votes)
                || failed.view().is_mandate_without(&dead, votes.iter().map(|(key, _)| key))
        };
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
        let seal = match is_mandate(&forced.votes) {
            true => Seal::ForcedReconfiguration(forced.into()),
            false => Seal::Declared(forced.into(), declarations),
        };
        let mut history = History::after(node.views().network());
        if history.follow(Link { views: vec![next], seal }).is_ok() {
            tracing::info!("enough members have signed a forced reconfiguration");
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

fn keys_of(declarations: &[Signed<Declaration>]) -> Vec<PublicKey> {
    declarations.iter().map(|it| it.unverified().key).collect()
}
