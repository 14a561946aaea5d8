//! The logs that this node follows: its cluster's, and while it has a seat its neighbours'.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_client::runtime::Signal;
use datacube_consensus::LogId;
use datacube_overlay::{Id, Span};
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
    /// Whether it is the catalog of exactly `span`, and is not known to be damaged.
    pub(crate) fn is_sound_for(&self, span: Span) -> bool {
        self.state.view().span() == span && !self.log.is_damaged.load(SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct Logs {
    entries: Signal<BTreeMap<LogId, Entry>>,
    /// It remembers the operations that have passed, so that each is checked once.
    pub(super) verifier: Verifier,
}

struct Entry {
    log: Arc<Log>,
    /// Its catalog has passed to its heirs. It stays a while, for members that missed its end.
    is_handed_off: bool,
}

impl Logs {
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

    /// The first latest catalog for `position` that `is_wanted`.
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

    /// Adds `logs`, which take the place of `handed_off` in the same instant.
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
