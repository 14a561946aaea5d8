//! The roles whose state a node reports.

use std::sync::Arc;

use crate::audit::Auditor;
use crate::context::Context;
use crate::health::HealthMonitor;
use crate::membership::Membership;
use crate::relays::Relays;
use crate::repair::Repair;
use crate::replication::Replication;

/// The role that reports this node's condition: to `datacube status`, to Prometheus and on the
/// status page.
pub(crate) struct Reporter {
    pub(crate) node: Arc<Context>,
    pub(crate) replication: Arc<Replication>,
    pub(crate) health: Arc<HealthMonitor>,
    pub(crate) repair: Arc<Repair>,
    pub(crate) auditor: Arc<Auditor>,
    pub(crate) relays: Arc<Relays>,
    pub(crate) membership: Arc<Membership>,
}
