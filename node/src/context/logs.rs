//! The logs that this node follows: its own cluster's log and, while the node has a seat, the logs
//! of the neighbouring clusters.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_client::runtime::Signal;
use datacube_consensus::LogId;
use datacube_overlay::{Id, Span};
use datacube_protocol::Level;
use datacube_protocol::catalog::{State, Verifier};
use datacube_protocol::messages::Heights;

use super::log::Log;

/// A log, and its state at one moment.
#[derive(Clone)]
pub(crate) struct HeldCatalog {
    pub(crate) log: Arc<Log>,
    pub(crate) state: Arc<State>,
}

impl HeldCatalog {
    /// Whether this is the catalog of exactly `span`, and is not known to be damaged.
    pub(crate) fn is_sound_for(&self, span: Span) -> bool {
        self.state.view().span() == span && !self.log.is_damaged.load(SeqCst)
    }
}

pub(crate) struct Logs {
    entries: Signal<BTreeMap<LogId, Entry>>,
    /// Caches the operations that have passed verification, so that each is checked only once.
    pub(super) verifier: Verifier,
}

struct Entry {
    log: Arc<Log>,
    /// The log has ended, and its catalog has been handed off to the logs that follow it. The log
    /// is kept for a while, for members that missed its last decision.
    is_handed_off: bool,
}

impl Logs {
    pub(crate) fn new(highest: Level) -> Self {
        Self { entries: Signal::default(), verifier: Verifier::up_to(highest) }
    }

    pub(crate) fn get(&self, id: &LogId) -> Option<Arc<Log>> {
        self.entries.read(|logs| logs.get(id).map(|entry| entry.log.clone()))
    }

    /// Every log whose catalog this node has.
    pub(crate) fn held(&self) -> Vec<HeldCatalog> {
        self.entries.read(|logs| held(logs).collect())
    }

    /// The latest catalog that this node has for `position`.
    pub(crate) fn at(&self, position: &Id) -> Option<HeldCatalog> {
        self.entries.read(|logs| latest(logs, position))
    }

    /// Waits until the latest catalog for `position` satisfies `is_wanted`, and returns that
    /// catalog.
    pub(crate) async fn when(
        &self,
        position: &Id,
        is_wanted: impl Fn(&HeldCatalog) -> bool,
    ) -> HeldCatalog {
        self.entries.wait_for(|logs| latest(logs, position).filter(&is_wanted)).await
    }

    pub(crate) async fn until_gone(&self, id: &LogId) {
        self.entries.wait_for(|logs| (!logs.contains_key(id)).then_some(())).await;
    }

    pub(crate) fn heights(&self) -> Heights {
        self.entries
            .read(|logs| logs.iter().map(|(id, entry)| (*id, entry.log.state().height())).collect())
    }

    pub(crate) fn publish(&self, log: &Log, state: Arc<State>) {
        self.entries.update(|_| log.publish(state));
    }

    /// Adds `logs`, and in the same atomic step marks the logs that they replace as `handed_off`.
    pub(crate) fn add(&self, logs: impl IntoIterator<Item = Arc<Log>>, handed_off: &[LogId]) {
        self.entries.update(|all| {
            all.extend(logs.into_iter().map(|log| (log.id, Entry { log, is_handed_off: false })));
            all.iter_mut().for_each(|(id, entry)| entry.is_handed_off |= handed_off.contains(id));
        });
    }

    pub(crate) fn remove(&self, id: &LogId) {
        self.entries.update(|logs| logs.remove(id));
    }
}

fn held(logs: &BTreeMap<LogId, Entry>) -> impl Iterator<Item = HeldCatalog> {
    let logs = logs.values().filter(|entry| !entry.is_handed_off);
    logs.map(|entry| HeldCatalog { log: entry.log.clone(), state: entry.log.state() })
}

fn latest(logs: &BTreeMap<LogId, Entry>, position: &Id) -> Option<HeldCatalog> {
    let covering = held(logs).filter(|held| held.state.view().span().contains(position));
    covering.max_by_key(|held| held.state.view().epoch())
}
