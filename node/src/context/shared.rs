//! The state that all the roles of one node share.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use datacube_client::runtime::Signal;
use datacube_overlay::{Address, Id};
use datacube_protocol::catalog::Reconfiguration;
use tokio::time::Instant;

use super::node::Context;
use crate::audit::Auditor;
use crate::data::Data;
use crate::failover::Failover;
use crate::gc::UploadCollector;
use crate::health::HealthMonitor;
use crate::metadata::Metadata;
use crate::repair::Repair;
use crate::replication::Replication;

pub(crate) struct Shared {
    pub(crate) auditor: Arc<Auditor>,
    pub(crate) failover: Arc<Failover>,
    pub(crate) data: Arc<Data>,
    pub(crate) repair: Arc<Repair>,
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
    pub(crate) has_left: Signal<bool>,
    /// The voters have failed to call it, so it waits to take its place.
    pub(crate) is_unreachable: AtomicBool,
}

impl std::ops::Deref for Shared {
    type Target = Arc<Context>;

    fn deref(&self) -> &Arc<Context> {
        &self.context
    }
}
