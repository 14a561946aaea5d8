//! The state of the health role.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{Address, Contact};
use datacube_protocol::sync::lock;
use tokio::time::Instant;

use super::failure_detector::FailureDetector;
use super::quorum_monitor::QuorumMonitor;
use crate::context::Context;

/// The role that pings other nodes, and keeps track of their answers.
pub(crate) struct HealthMonitor {
    pub(super) node: Arc<Context>,
    /// The address at which this node wants to be reached. Its pings announce this address.
    pub(super) address: Option<Address>,
    pub(crate) failure_detector: FailureDetector,
    pub(crate) quorum_monitor: QuorumMonitor,
    last_called: Mutex<Option<Instant>>,
    /// A node that the operator has pointed out, through which to find members that have moved.
    pub(super) via: Mutex<Option<Contact>>,
}

impl HealthMonitor {
    /// Loads the measurements that the node saved when it last ran. This may block.
    pub(crate) fn load(node: Arc<Context>, address: Option<Address>) -> Self {
        Self {
            failure_detector: FailureDetector::load(node.disk.store()),
            quorum_monitor: QuorumMonitor::load(node.disk.store()),
            last_called: Mutex::default(),
            via: Mutex::default(),
            address,
            node,
        }
    }

    pub(crate) fn set_via(&self, contact: Contact) {
        *lock(&self.via) = Some(contact);
    }

    /// Notes that another node has called this one.
    pub(crate) fn note_call(&self) {
        *lock(&self.last_called) = Some(Instant::now());
    }

    pub(crate) fn was_called_within(&self, time: Duration) -> bool {
        lock(&self.last_called).is_some_and(|when| when.elapsed() < time)
    }
}
