//! The state of repair: its memory, its counters, and what it has found.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::runtime::{Lanes, Signal};
use datacube_overlay::{Id, PublicKey};
use datacube_protocol::messages::{RepairCounts, Risk};
use datacube_protocol::sync::lock;
use datacube_storage::Cache;
use tokio::time::Instant;

use crate::context::Context;

const MEMORY_BYTES: usize = 42 << 20;
const LAST_READERS_BYTES: usize = 2 << 20;

/// The role that makes what this node holds match what it should hold.
pub(crate) struct Repair {
    pub(super) node: Arc<Context>,
    pub(super) memory: Lanes,
    pub(super) repaired_bytes: AtomicU64,
    pub(super) archive_repairs: Mutex<RepairCounts>,
    /// The degraded `private` segments that this node is responsible for, each with its owner.
    pub(super) left_to_owners: Mutex<BTreeMap<Id, PublicKey>>,
    pub(super) risk_count: Signal<RiskCount>,
    /// For segments of this node's cluster, the last node to have cached each.
    pub(super) last_readers: Mutex<Cache<Id, Id>>,
}

/// The last count of the data at risk, and when there may be another.
#[derive(Default)]
pub(super) struct RiskCount {
    /// With when it was finished.
    pub(super) last: Option<(Risk, Instant)>,
    pub(super) rests_until: Option<Instant>,
    pub(super) is_counting: bool,
    /// A node has said that it lost data since the last count began.
    pub(super) is_stale: bool,
    /// When each node that has said so lately did.
    pub(super) alerts: BTreeMap<PublicKey, Instant>,
    /// How long the last count took.
    pub(super) took: Duration,
}

impl Repair {
    pub(crate) fn new(node: Arc<Context>) -> Self {
        Self {
            node,
            memory: Lanes::new(MEMORY_BYTES, MEMORY_BYTES),
            repaired_bytes: AtomicU64::new(0),
            archive_repairs: Mutex::default(),
            left_to_owners: Mutex::default(),
            risk_count: Signal::default(),
            last_readers: Cache::new(LAST_READERS_BYTES).into(),
        }
    }

    /// How much this node has fetched for repairs.
    pub(crate) fn repaired_bytes(&self) -> u64 {
        self.repaired_bytes.load(Relaxed)
    }

    /// How many `archive` shards it has made again in each way.
    pub(crate) fn archive_repairs(&self) -> RepairCounts {
        *lock(&self.archive_repairs)
    }

    /// The node that last said that it has this segment in its cache.
    pub(crate) fn last_reader(&self, segment: &Id) -> Option<Id> {
        lock(&self.last_readers).get(segment).copied()
    }

    pub(crate) fn note_reader(&self, segment: Id, reader: Id) {
        lock(&self.last_readers).insert(segment, reader, 0);
    }
}
