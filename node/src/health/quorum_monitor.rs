//! The quorum monitor: how long each cluster that this node follows has been without a quorum. A
//! voter that keeps failing challenges counts as absent. A cluster has *failed* once it has had no
//! quorum for the membership timeout, or once so many voters have been declared dead and fenced that
//! the rest are no quorum.
//!
//! Time is measured by counting heartbeat intervals, not by the clock, so a node that was itself
//! suspended does not count that time against others. Unlike the failure detector, the monitor
//! keeps counting while this node is cut off, because being cut off looks the same as the other
//! nodes dying.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::rpc::FailureSeen;
use datacube_consensus::LogId;
use datacube_overlay::{Contact, Exit, PublicKey, Span, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::messages::Pong;
use datacube_protocol::sync::lock;
use datacube_protocol::views::Cluster;
use datacube_storage::{Batch, Reader};
use serde::{Deserialize, Serialize};

use crate::context::Context;

/// A node that has been out of touch for this many heartbeat intervals may have missed a
/// notification.
pub(crate) const HEARTBEATS_OF_A_GAP: u32 = 4;

pub(crate) struct QuorumMonitor {
    kept: Mutex<Kept>,
    answers: Mutex<BTreeMap<PublicKey, Answer>>,
    /// Has an entry for each log that has been without a quorum for half the membership timeout.
    /// The value is `None` until the cluster has failed, and then the time since it failed.
    troubles: Mutex<BTreeMap<LogId, Option<Duration>>>,
}

/// The part of the monitor's state that is saved across restarts.
#[derive(Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Kept {
    absences: BTreeMap<(LogId, PublicKey), Absence>,
    /// The nodes that were given up as lost, most recent last. This node still calls them now and
    /// then.
    lost: Vec<Contact>,
}

#[derive(Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Absence {
    /// The time since the member last said that it follows the log.
    silent: Duration,
    /// The time since the member last said both that it follows the log and that the log can take
    /// more batches.
    idle: Duration,
}

/// A peer's reply to the last ping.
struct Answer {
    logs: BTreeSet<LogId>,
    failed: BTreeSet<LogId>,
    is_serving: bool,
    /// Whether this reply has already been counted for a heartbeat interval.
    is_counted: bool,
}

impl QuorumMonitor {
    /// Loads the saved state. Losing that state only makes this node slower to act on a failure.
    pub(super) fn load(store: &dyn Reader) -> Self {
        let kept = keyspace::load::<Kept>(store, keyspace::QUORUM_MONITOR)
            .ok()
            .flatten()
            .unwrap_or_default();
        Self { kept: kept.into(), answers: Mutex::default(), troubles: Mutex::default() }
    }

    pub(super) fn heard(&self, peer: PublicKey, pong: &Pong, is_serving: bool) {
        let logs = pong.heights.iter().take(64).map(|(log, _)| *log).collect();
        let failed = pong.failed.iter().take(64).copied().collect();
        lock(&self.answers).insert(peer, Answer { logs, failed, is_serving, is_counted: false });
    }

    pub(super) fn missed(&self, peer: &PublicKey) {
        let answers = &mut *lock(&self.answers);
        // Keep a reply that has not been counted yet. The ping that timed out may have been sent
        // long before the one that was answered, and then its failure means nothing.
        if answers.get(peer).is_some_and(|answer| answer.is_counted) {
            answers.remove(peer);
        }
    }

    /// Runs `work` on the list of lost nodes, which were dropped from the views without asking to
    /// leave. The list is saved with the rest of the monitor's state.
    pub(crate) fn with_lost<R>(&self, work: impl FnOnce(&mut Vec<Contact>) -> R) -> R {
        work(&mut lock(&self.kept).lost)
    }

    /// Whether `cluster` has been without a quorum for at least half the membership timeout.
    pub(super) fn is_troubled(&self, cluster: &Cluster) -> bool {
        lock(&self.troubles).contains_key(&cluster.log_id())
    }

    /// The time since the cluster of `log` failed, or `None` if it has not failed.
    pub(crate) fn failed_for(&self, log: &LogId) -> Option<Duration> {
        *lock(&self.troubles).get(log)?
    }

    pub(super) fn failed_logs(&self) -> Vec<LogId> {
        lock(&self.troubles)
            .iter()
            .filter(|(_, failed)| failed.is_some())
            .map(|(log, _)| *log)
            .collect()
    }

    /// Whether `peer` follows `log`, and has not reported that the log's cluster has failed.
    pub(crate) fn finds_sound(&self, peer: &PublicKey, log: &LogId) -> bool {
        lock(&self.answers)
            .get(peer)
            .is_some_and(|answer| answer.logs.contains(log) && !answer.failed.contains(log))
    }

    /// Whether `peer` is up and follows `log`.
    pub(crate) fn is_present(&self, node: &Context, log: &LogId, peer: &PublicKey) -> bool {
        *peer == node.key
            || (lock(&self.answers).get(peer).is_some_and(|answer| answer.logs.contains(log))
                && self.silence(log, peer) <= node.heartbeat_interval() * HEARTBEATS_OF_A_GAP)
    }

    /// Whether `peer` is [present](Self::is_present), is not failing challenges, and has not been
    /// declared dead.
    pub(crate) fn is_fit(&self, node: &Context, log: &LogId, peer: &PublicKey) -> bool {
        self.is_present(node, log, peer)
            && node.suspicions.unfit_for(peer).is_zero()
            && !node.declarations.is_declared(peer)
    }

    pub(crate) fn silence(&self, log: &LogId, peer: &PublicKey) -> Duration {
        lock(&self.kept)
            .absences
            .get(&(*log, *peer))
            .map_or(Duration::ZERO, |absence| absence.silent)
    }

    /// How long `cluster` has been without a quorum of working voters.
    pub(crate) fn without_quorum(&self, node: &Context, cluster: &Cluster) -> Duration {
        let kept = lock(&self.kept);
        let log = cluster.log_id();
        let absence = |key: PublicKey| {
            if node.declarations.is_fenced(&log, &key) {
                return Duration::MAX;
            }
            let idle =
                kept.absences.get(&(log, key)).map_or(Duration::ZERO, |absence| absence.idle);
            idle.max(node.suspicions.unfit_for(&key))
        };
        let mut absences =
            Vec::from_iter(cluster.view().voters().map(|voter| absence(voter.contact.key)));
        absences.sort_unstable();
        absences[cluster.quorum() - 1]
    }

    /// Whether every monitored node has been serving its log within the last `time`.
    pub(super) fn is_quiet(&self, time: Duration) -> bool {
        lock(&self.kept).absences.values().all(|absence| absence.idle <= time)
    }

    pub(super) fn count_heartbeat(&self, node: &Context, clusters: &[Cluster]) {
        let interval = node.heartbeat_interval();
        let own = node.logs.at(&node.id);
        let mut absences = BTreeMap::new();
        {
            let answers = &mut *lock(&self.answers);
            let kept = &mut *lock(&self.kept);
            let logs = node.logs.heights().into_iter().map(|(log, _)| log).collect();
            let is_serving = own.is_some_and(|held| held.state.tip.ending.is_none());
            answers.insert(
                node.key,
                Answer { logs, failed: BTreeSet::new(), is_serving, is_counted: false },
            );
            for cluster in clusters {
                let log = cluster.log_id();
                let view = cluster.view();
                for member in view
                    .members()
                    .iter()
                    .filter(|m| m.is_seated() || view.span().contains(&node.id))
                {
                    let key = (log, member.contact.key);
                    let Absence { silent, idle } =
                        kept.absences.get(&key).copied().unwrap_or_default();
                    let answer = answers
                        .get(&key.1)
                        .filter(|answer| !answer.is_counted && answer.logs.contains(&log));
                    // A cluster that has yielded to a merge takes no more writes. Until it is
                    // absorbed, it counts as having no quorum.
                    let is_serving =
                        answer.is_some_and(|answer| answer.is_serving) && !view.has_yielded();
                    let grown = |time: Duration, is_over| {
                        if is_over { Duration::ZERO } else { time.saturating_add(interval) }
                    };
                    absences.insert(
                        key,
                        Absence {
                            silent: grown(silent, answer.is_some()),
                            idle: grown(idle, is_serving),
                        },
                    );
                }
            }
            kept.absences = absences;
            let network = node.views().network();
            let near = BTreeSet::from_iter(
                clusters
                    .iter()
                    .flat_map(|c| network.near(c.view().span()))
                    .flat_map(|c| c.view().members())
                    .map(|m| m.contact.key),
            );
            answers.retain(|key, _| near.contains(key));
            answers.values_mut().for_each(|answer| answer.is_counted = true);
        }
        self.judge(node, clusters);
    }

    fn judge(&self, node: &Context, clusters: &[Cluster]) {
        let mut troubles = BTreeMap::new();
        let mut seen = BTreeMap::new();
        for cluster in clusters {
            let log = cluster.log_id();
            let view = cluster.view();
            let time = self.without_quorum(node, cluster);
            let held = node.logs.at(&view.span().first());
            // A log that has ended in a failover which no one adopts will never continue, so its
            // timeout is at most one audit interval.
            let is_stranded = held
                .as_ref()
                .is_some_and(|held| held.log.id == log && held.state.tip.claim().is_some());
            let timeout = node.timers().timeout().min(if is_stranded {
                node.audit_interval()
            } else {
                Duration::MAX
            });
            if time < timeout / 2 {
                continue;
            }
            let before = self.failed_for(&log);
            if time >= timeout && before.is_none() {
                let name = if view.span() == Span::WHOLE {
                    "the network".into()
                } else {
                    format!("cluster {}", view.label())
                };
                let cause = if node.declarations.have_ended(cluster) {
                    "has lost its quorum to a declaration of death"
                } else {
                    "has had no healthy quorum for too long"
                };
                tracing::warn!("{name} {cause}, and is due for a failover");
            }
            troubles.insert(
                log,
                (time >= timeout).then(|| {
                    before.map_or(Duration::ZERO, |time| time + node.heartbeat_interval())
                }),
            );
            // Record the failure one audit interval early. Other nodes may have begun to count a
            // little sooner, and this node should accept their failover.
            if time >= timeout.saturating_sub(node.audit_interval()) {
                let holders =
                    view.core().chain(view.spares()).filter(|m| m.exit != Some(Exit::Silent));
                let keys =
                    holders.filter(|_| view.span().contains(&node.id)).map(|m| m.contact.key);
                let fit = keys.filter(|key| self.is_fit(node, &log, key)).collect();
                let catalog_hash = held.map_or([0; 32], |held| held.state.tip.part().catalog_hash);
                seen.insert(view.term(), FailureSeen { catalog_hash, fit });
            }
        }
        (*lock(&self.troubles), *lock(&node.views().failed)) = (troubles, seen);
    }

    pub(crate) async fn save(&self, node: &Arc<Context>) {
        let saving = node.clone();
        let mut batch = Batch::new();
        batch.put(keyspace::QUORUM_MONITOR, encoding::encode(&*lock(&self.kept)));
        if let Err(error) = node.runtime.offload(move || saving.disk.store().write(batch)).await {
            tracing::warn!("the quorum monitor's state could not be saved: {error}");
        }
    }
}
