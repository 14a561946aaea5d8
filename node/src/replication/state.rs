//! The state that a node's replicas share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use datacube_protocol::catalog::Pending;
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
    /// What has changed for garbage collection in the catalog of this node's own cluster. `None` if
    /// anything may have.
    changed: Mutex<Option<Pending>>,
}

impl Replication {
    pub(crate) fn new(node: Arc<Context>, kept_decisions: u64) -> Self {
        Self {
            node,
            staging: SnapshotStaging::default(),
            kept_decisions,
            messages_sent: AtomicU64::new(0),
            changed: Mutex::new(None),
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

    pub(super) fn note_pending(&self, pending: Pending) {
        if let Some(changed) = &mut *lock(&self.changed) {
            changed.uploads.extend(pending.uploads);
            changed.ruled_buckets.extend(pending.ruled_buckets);
        }
    }

    /// Notes that anything may have changed.
    pub(crate) fn invalidate_pending(&self) {
        *lock(&self.changed) = None;
    }

    /// What has changed since the last call, or `None` if anything may have.
    pub(crate) fn take_pending(&self) -> Option<Pending> {
        lock(&self.changed).replace(Pending::default())
    }
}
