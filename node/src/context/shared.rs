//! The state that all the roles of one node share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::runtime::{Lanes, Signal};
use datacube_overlay::{Address, Id, PublicKey};
use datacube_protocol::catalog::Reconfiguration;
use datacube_protocol::messages::{RepairCounts, Risk};
use datacube_protocol::sync::lock;
use datacube_storage::Cache;
use tokio::time::Instant;

use super::node::Context;
use crate::gc::UploadCollector;
use crate::health::HealthMonitor;
use crate::metadata::Metadata;
use crate::replication::Replication;

pub(crate) struct Shared {
    pub(crate) collector: Arc<UploadCollector>,
    pub(crate) health: Arc<HealthMonitor>,
    pub(crate) metadata: Arc<Metadata>,
    pub(crate) replication: Arc<Replication>,
    pub(crate) context: Arc<Context>,
    /// Where others should find this node, if it wants to be found.
    pub(crate) address: Option<Address>,
    /// The motions that this node has signed, and that may yet be carried.
    pub(crate) endorsed: Mutex<Vec<Reconfiguration>>,
    /// When a cluster nearby was last small, by the id at which it ended.
    pub(crate) small: Mutex<BTreeMap<Id, Instant>>,
    /// For segments of this node's cluster, the last node to cache each.
    pub(crate) readers: Mutex<Cache<Id, Id>>,
    pub(crate) repairs: Mutex<RepairCounts>,
    /// The private segments that this node answers for and has found short, with their owners.
    pub(crate) owed: Mutex<BTreeMap<Id, PublicKey>>,
    /// What it has fetched for repairs.
    pub(crate) repaired_bytes: AtomicU64,
    pub(crate) risk_count: Signal<RiskCount>,
    /// How often it has read its whole store back.
    pub(crate) scrubs: AtomicU64,
    /// The store has failed in a way that reopening it may mend.
    pub(crate) is_store_broken: Signal<bool>,
    pub(crate) has_left: Signal<bool>,
    /// The voters have failed to call it, so it waits to take its place.
    pub(crate) is_unreachable: AtomicBool,
    pub(crate) dispersing: Lanes,
    pub(crate) repairing: Lanes,
    pub(crate) relaying: Lanes,
    pub(crate) witnessing: Lanes,
}

/// The last count of the data at risk, and when there may be another.
#[derive(Default)]
pub(crate) struct RiskCount {
    /// With when it was finished.
    pub(crate) last: Option<(Risk, Instant)>,
    pub(crate) rests_until: Option<Instant>,
    pub(crate) is_counting: bool,
    /// A node has said that it lost data since the last count began.
    pub(crate) is_stale: bool,
    /// When each node that has said so lately did.
    pub(crate) alerts: BTreeMap<PublicKey, Instant>,
    /// How long the last count took.
    pub(crate) took: Duration,
}

impl std::ops::Deref for Shared {
    type Target = Arc<Context>;

    fn deref(&self) -> &Arc<Context> {
        &self.context
    }
}

impl Shared {
    /// The node that last said that it has a segment of this node's cluster in its cache.
    pub(crate) fn last_reader(&self, segment: &Id) -> Option<Id> {
        lock(&self.readers).get(segment).copied()
    }
}
