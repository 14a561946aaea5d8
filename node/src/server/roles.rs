//! The list of a node's roles.

use std::sync::Arc;

use crate::admin::Reporter;
use crate::audit::Auditor;
use crate::context::Context;
use crate::data::Data;
use crate::failover::Failover;
use crate::gc::UploadCollector;
use crate::health::HealthMonitor;
use crate::membership::Membership;
use crate::metadata::Metadata;
use crate::relays::Relays;
use crate::repair::Repair;
use crate::replication::Replication;

macro_rules! roles {
    ($($field:ident: $role:ty,)*) => {
        /// Every role that serves requests. A handler names the one that it needs as its
        /// [`Role`](crate::context::Serve::Role).
        pub(crate) struct Roles {
            $(pub(crate) $field: Arc<$role>,)*
        }

        $(
            impl AsRef<Arc<$role>> for Roles {
                fn as_ref(&self) -> &Arc<$role> {
                    &self.$field
                }
            }
        )*
    };
}

roles! {
    node: Context,
    replication: Replication,
    metadata: Metadata,
    health: HealthMonitor,
    collector: UploadCollector,
    repair: Repair,
    data: Data,
    failover: Failover,
    auditor: Auditor,
    relays: Relays,
    membership: Membership,
    reporter: Reporter,
}
