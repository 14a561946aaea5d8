//! The replica manager, which starts and drops logs as clusters split and merge and seats change
//! hands.
//!
//! If the node should follow a log and cannot get its catalog by a [handoff], the
//! manager downloads a snapshot. If the node no longer needs a log, the manager drops it, but only
//! once the nodes that should have that log do have it. Each step is one atomic write, so after a
//! crash the node simply carries on.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::routing::History;
use datacube_client::rpc::FanOut;
use datacube_consensus::LogId;
use datacube_protocol::messages::Ping;
use datacube_protocol::sync::lock;
use datacube_protocol::views::{Cluster, Link};
use datacube_protocol::{Error, placement};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::DropGuard;

use super::state::Replication;
use super::wanted::{has_reached, wanted};
use super::{handoff, recall, snapshot, sweep};
use crate::context::{Context, Event, Log, Snapshot};

/// How long a download waits if a handoff may be about to supply the same catalog.
const HANDOFF_TIMEOUT: Duration = Duration::from_millis(500);
const FIRST_CLAIM_PAUSE: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(1);

enum Outcome {
    Downloaded(Box<Snapshot>),
    /// Enough other nodes have the log, so this node may drop it.
    Secured(LogId),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Download(LogId),
    /// Waiting until enough other nodes have this log.
    Secure(LogId),
    /// Getting the failover that ended this log adopted.
    Claim(LogId),
}

struct ReplicaManager {
    replication: Arc<Replication>,
    tasks: BTreeMap<Task, DropGuard>,
    outcomes: Arc<Mutex<Vec<Outcome>>>,
}

pub(crate) async fn run(replication: Arc<Replication>) {
    let node = &replication.node;
    node.runtime.spawn(sweep::run(replication.clone()));
    let mut manager = ReplicaManager {
        replication: replication.clone(),
        tasks: BTreeMap::new(),
        outcomes: Arc::default(),
    };
    loop {
        let seen = node.views().version();
        if let Err(error) = manager.advance().await {
            tracing::error!("a catalog could not be installed: {error}");
        }
        let _ = timeout(node.heartbeat_interval(), node.views().changed_since(seen)).await;
    }
}

impl ReplicaManager {
    async fn advance(&mut self) -> Result<(), Error> {
        handoff::advance(&self.replication).await?;
        let node = self.replication.node.clone();
        let mut secured = Vec::new();
        let outcomes = std::mem::take(&mut *lock(&self.outcomes));
        for outcome in outcomes {
            match outcome {
                Outcome::Downloaded(snapshot) => {
                    self.tasks.remove(&Task::Download(snapshot.tip.log_id()));
                    handoff::install(&self.replication, vec![snapshot.tip.clone()], &[], &[])
                        .await?;
                }
                Outcome::Secured(log) => secured.push(log),
            }
        }

        let network = node.views().network();
        let held = node.logs.held();
        let wanted = wanted(&node, &network);
        let mut tasks = BTreeMap::new();
        let is_member = node.member().is_some();
        for cluster in wanted.iter().filter(|cluster| is_member && !has_reached(&held, cluster)) {
            let expects_handoff =
                held.iter().any(|h| h.state.view().span().overlaps(&cluster.view().span()));
            tasks.extend([self.task(
                Task::Download(cluster.log_id()),
                download(self.replication.clone(), cluster.clone(), expects_handoff),
            )]);
        }
        for ended in held.iter().filter(|held| {
            network.cluster_of(&held.state.view().span().first()).log_id() == held.log.id
        }) {
            if let Some(link) = ended.state.tip.claim().cloned() {
                tasks.extend([self.task(Task::Claim(ended.log.id), claim(node.clone(), link))]);
            }
        }
        for old in held.iter().filter(|held| wanted.iter().all(|c| c.log_id() != held.log.id)) {
            let span = old.state.view().span();
            let is_covered =
                wanted.iter().filter(|c| c.view().span().overlaps(&span)).all(|successor| {
                    held.iter().any(|h| {
                        h.log.id == successor.log_id()
                            && h.state.view().epoch() > old.state.view().epoch()
                    })
                });
            if is_covered && secured.contains(&old.log.id) {
                assert!(
                    old.log.id != network.cluster_of(&node.id).log_id(),
                    "a node never drops its own cluster's log"
                );
                // Do not trust a downloaded replacement to be complete. Keep the old catalog until
                // its live records have been found in the new one.
                let is_replaced =
                    wanted.iter().any(|successor| successor.view().span().overlaps(&span));
                old.log
                    .send(if is_replaced {
                        Event::SetAside { was_failed_over: false }
                    } else {
                        Event::Retire
                    })
                    .await;
                node.logs.until_gone(&old.log.id).await;
            } else if is_covered {
                tasks.extend([
                    self.task(Task::Secure(old.log.id), secure(node.clone(), old.log.clone()))
                ]);
            }
        }
        self.tasks = tasks;
        Ok(())
    }

    /// Returns the task that is already running for this `purpose`, or else spawns one that does
    /// `work`.
    fn task(
        &mut self,
        purpose: Task,
        work: impl Future<Output = Outcome> + Send + 'static,
    ) -> (Task, DropGuard) {
        let node = self.replication.node.clone();
        let outcomes = self.outcomes.clone();
        let guard = self.tasks.remove(&purpose).unwrap_or_else(|| {
            self.replication.node.runtime.spawn_guarded(async move {
                let outcome = work.await;
                lock(&outcomes).push(outcome);
                node.views().notify();
            })
        });
        (purpose, guard)
    }
}

/// Keeps trying to adopt the failover in `link`, which succeeds once enough nodes follow it. It
/// never returns: the manager cancels the task when it is no longer needed.
async fn claim(node: Arc<Context>, link: Link) -> Outcome {
    let mut pause = FIRST_CLAIM_PAUSE;
    loop {
        let mut history = History::after(node.views().network());
        if history.follow(link.clone()).is_ok() {
            let _ = node.peers.adopt_if_followed(history).await;
        }
        sleep(pause).await;
        pause = node.audit_interval().min(pause * 2);
    }
}

async fn download(
    replication: Arc<Replication>,
    cluster: Cluster,
    expects_handoff: bool,
) -> Outcome {
    let node = &replication.node;
    sleep(if expects_handoff { HANDOFF_TIMEOUT } else { Duration::ZERO }).await;
    let started = Instant::now();
    loop {
        let Some(height) = recall::least_height(node, &cluster, started).await else {
            sleep(RETRY).await;
            continue;
        };
        for peer in snapshot::sources(node, cluster.view().span()) {
            match snapshot::download(&replication, &cluster, &peer, height, None).await {
                Ok(snapshot) => return Outcome::Downloaded(snapshot),
                Err(cause) => tracing::debug!("no snapshot from {}: {cause}", peer.address),
            }
        }
        sleep(RETRY).await;
    }
}

/// Waits until everything in `log` is safe with other nodes. For each cluster that is now
/// responsible for part of the log's span, a quorum of its voters and one of its guardians must
/// have reached the log's height. This node does not count toward either. A cluster whose log this
/// node follows is not checked.
async fn secure(node: Arc<Context>, log: Arc<Log>) -> Outcome {
    loop {
        let network = node.views().network();
        let state = log.state();
        let wanted = wanted(&node, &network);
        let mut is_safe = true;
        for cluster in
            network.overlapping(state.view().span()).filter(|cluster| !wanted.contains(cluster))
        {
            let witnesses = placement::witnesses(&network, cluster.view());
            let guardians = network
                .guardians(cluster.view().span())
                .into_iter()
                .flat_map(|c| c.view().seated());
            let asked =
                cluster.view().members().iter().chain(guardians).map(|member| &member.contact);
            let asked = asked.filter(|contact| contact.key != node.key);
            let mut calls =
                FanOut::each(&node.peers, asked, |to| node.peers.call(to, Ping::default()));
            let mut holders = Vec::new();
            let mut is_enough = false;
            while !is_enough && let Some((contact, reply)) = calls.next().await {
                let has_it = |(id, height): &(LogId, u64)| {
                    *id == cluster.log_id() && *height >= state.height()
                };
                holders.extend(
                    reply
                        .is_ok_and(|(pong, _)| pong.heights.iter().any(has_it))
                        .then_some(contact.key),
                );
                let has_group = |(keys, needed): &(Vec<_>, usize)| {
                    keys.iter().filter(|key| holders.contains(key)).count() >= *needed
                };
                is_enough = cluster.view().count_voters(&holders) >= cluster.quorum()
                    && (witnesses.is_empty() || witnesses.iter().any(has_group));
            }
            is_safe &= is_enough && cluster.view().epoch() >= state.view().epoch();
        }
        if is_safe {
            return Outcome::Secured(log.id);
        }
        sleep(RETRY.max(node.heartbeat_interval())).await;
        let span = state.view().span();
        node.peers.survey([span.first(), span.last()], Instant::now(), node.audit_interval()).await;
    }
}
