//! The state that all the roles of one node share.

use std::sync::Arc;

use super::node::Context;
use crate::audit::Auditor;
use crate::data::Data;
use crate::failover::Failover;
use crate::gc::UploadCollector;
use crate::health::HealthMonitor;
use crate::membership::Membership;
use crate::metadata::Metadata;
use crate::repair::Repair;
use crate::replication::Replication;

pub(crate) struct Shared {
    pub(crate) membership: Arc<Membership>,
    pub(crate) auditor: Arc<Auditor>,
    pub(crate) failover: Arc<Failover>,
    pub(crate) data: Arc<Data>,
    pub(crate) repair: Arc<Repair>,
    pub(crate) collector: Arc<UploadCollector>,
    pub(crate) health: Arc<HealthMonitor>,
    pub(crate) metadata: Arc<Metadata>,
    pub(crate) replication: Arc<Replication>,
    pub(crate) context: Arc<Context>,
}

impl std::ops::Deref for Shared {
    type Target = Arc<Context>;

    fn deref(&self) -> &Arc<Context> {
        &self.context
    }
}
