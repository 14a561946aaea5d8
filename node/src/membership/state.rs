//! What a node remembers as a member of its cluster.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use datacube_client::runtime::Signal;
use datacube_overlay::{Address, Id};
use datacube_protocol::catalog::Reconfiguration;
use tokio::time::Instant;

use crate::context::Context;
use crate::failover::Failover;
use crate::health::HealthMonitor;
use crate::repair::Repair;

/// The role that maintains this node's entry in the view, and votes on reconfigurations of its
/// cluster.
pub(crate) struct Membership {
    pub(super) node: Arc<Context>,
    pub(super) health: Arc<HealthMonitor>,
    pub(super) repair: Arc<Repair>,
    pub(super) failover: Arc<Failover>,
    /// The address that this node advertises to other nodes, if it advertises one.
    pub(super) address: Option<Address>,
    /// The reconfigurations that this node has signed, and that could still take effect.
    pub(super) endorsed: Mutex<Vec<Reconfiguration>>,
    /// When this cluster and each neighbour could last be merged under another's core, keyed by the last
    /// position of the cluster's span.
    pub(super) last_small: Mutex<BTreeMap<Id, Instant>>,
    /// When the members or the sites of this cluster or a neighbour last changed.
    pub(super) sites_changed: Mutex<Instant>,
    pub(super) has_left: Signal<bool>,
    pub(super) is_unreachable: AtomicBool,
}

impl Membership {
    pub(crate) fn new(
        node: Arc<Context>,
        health: Arc<HealthMonitor>,
        repair: Arc<Repair>,
        failover: Arc<Failover>,
        address: Option<Address>,
    ) -> Self {
        Self {
            node,
            health,
            repair,
            failover,
            address,
            endorsed: Mutex::default(),
            last_small: Mutex::default(),
            sites_changed: Instant::now().into(),
            has_left: Signal::default(),
            is_unreachable: AtomicBool::new(false),
        }
    }

    /// Whether the voters could not reach this node at its address. Until they can, the node does
    /// not finish joining.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.is_unreachable.load(Relaxed)
    }

    /// Waits until this node has left the network for good, or has been evicted.
    pub(crate) async fn until_left(&self) {
        self.has_left.wait_for(|has_left| has_left.then_some(())).await;
    }
}
