//! What failover needs of the other roles.

use std::sync::Arc;

use crate::context::Context;
use crate::health::HealthMonitor;
use crate::repair::Repair;
use crate::replication::Replication;

/// The role that passes a cluster's span to new voters when the cluster has lost its quorum, and
/// merges the two sides afterwards. It has no state of its own in memory: what it knows is in the
/// quorum monitor and on disk.
pub(crate) struct Failover {
    pub(super) node: Arc<Context>,
    pub(super) replication: Arc<Replication>,
    pub(super) health: Arc<HealthMonitor>,
    pub(super) repair: Arc<Repair>,
}

impl Failover {
    pub(crate) fn new(
        node: Arc<Context>,
        replication: Arc<Replication>,
        health: Arc<HealthMonitor>,
        repair: Arc<Repair>,
    ) -> Self {
        Self { node, replication, health, repair }
    }
}
