//! The state of repair: its memory budget, its counters, and the degraded data that it has found.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::runtime::{Lanes, Signal};
use datacube_overlay::{Id, PublicKey};
use datacube_protocol::messages::{RepairCounts, Risk, SiteRisk};
use datacube_protocol::sync::lock;
use datacube_storage::Cache;
use tokio::time::Instant;

use super::decoding::Decoded;
use super::loads::Loads;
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
    pub(super) loads: Loads,
    pub(super) is_rebalancing: AtomicBool,
    /// Set when a segment may be out of shape, so that rebalancing does not stay idle.
    pub(super) has_misshapen: Signal<bool>,
    pub(super) decoded: Decoded,
}

/// The latest count of the data at risk, and the state that limits how often counts are made.
#[derive(Default)]
pub(super) struct RiskCount {
    /// The result of the latest count, and the time at which that count finished.
    pub(super) last: Option<(Risk, Instant)>,
    /// The part of that count that concerns sites.
    pub(super) of_sites: SiteRisk,
    /// A request for the result does not start a new count before this time.
    pub(super) rests_until: Option<Instant>,
    pub(super) is_counting: bool,
    /// Whether a node has reported a loss of data since the latest count began.
    pub(super) is_stale: bool,
    /// The nodes that have recently reported a loss, each with the time of its report.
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
            loads: Loads::default(),
            is_rebalancing: AtomicBool::new(false),
            has_misshapen: Signal::new(false),
            decoded: Decoded::default(),
        }
    }

    /// How many bytes this node has fetched or rebuilt for repairs.
    pub(crate) fn repaired_bytes(&self) -> u64 {
        self.repaired_bytes.load(Relaxed)
    }

    /// Whether this node is moving healthy data between other nodes.
    pub(crate) fn is_rebalancing(&self) -> bool {
        self.is_rebalancing.load(Relaxed)
    }

    /// How many `archive` shards this node has rebuilt from each kind of source.
    pub(crate) fn archive_repairs(&self) -> RepairCounts {
        *lock(&self.archive_repairs)
    }

    /// The node that most recently reported having this segment in its cache.
    pub(crate) fn last_reader(&self, segment: &Id) -> Option<Id> {
        lock(&self.last_readers).get(segment).copied()
    }

    pub(crate) fn note_reader(&self, segment: Id, reader: Id) {
        lock(&self.last_readers).insert(segment, reader, 0);
    }
}
