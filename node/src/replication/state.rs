//! The state that a node's replicas share.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use datacube_protocol::records::Upload;
use datacube_protocol::sync::lock;

use super::staging::SnapshotStaging;
use crate::context::Context;

/// The role that keeps this node's copies of the catalogs current.
pub(crate) struct Replication {
    pub(super) node: Arc<Context>,
    pub(super) staging: SnapshotStaging,
    /// How many decisions of each log the node keeps for peers that are behind.
    pub(super) kept_decisions: u64,
    pub(super) messages_sent: AtomicU64,
    /// The uploads whose entries have changed in the catalog of this node's own cluster. `None` if
    /// any upload may have changed.
    changed_uploads: Mutex<Option<BTreeSet<Upload>>>,
}

impl Replication {
    pub(crate) fn new(node: Arc<Context>, kept_decisions: u64) -> Self {
        Self {
            node,
            staging: SnapshotStaging::default(),
            kept_decisions,
            messages_sent: AtomicU64::new(0),
            changed_uploads: Mutex::new(None),
        }
    }

    /// How many agreement messages this node has sent.
    pub(crate) fn messages_sent(&self) -> u64 {
        self.messages_sent.load(Relaxed)
    }

    /// Asks the sweep to delete the entries that no longer belong to any catalog.
    pub(crate) fn ask_for_sweep(&self) {
        self.staging.ask_for_sweep();
    }

    pub(super) fn note_changed_uploads(&self, uploads: Vec<Upload>) {
        lock(&self.changed_uploads).iter_mut().for_each(|changed| changed.extend(&uploads));
    }

    /// Notes that any upload may have changed.
    pub(crate) fn invalidate_uploads(&self) {
        *lock(&self.changed_uploads) = None;
    }

    /// The uploads that have changed since the last call, or `None` if any upload may have changed.
    pub(crate) fn take_changed_uploads(&self) -> Option<BTreeSet<Upload>> {
        lock(&self.changed_uploads).replace(BTreeSet::new())
    }
}
