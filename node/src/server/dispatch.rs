//! Passing a request to its handler, with the role that the handler asks for.

use std::sync::Arc;

use datacube_overlay::encoding;
use datacube_protocol::Refusal;
use datacube_protocol::messages::{Handle, PROTOCOL_VERSION};
use futures_util::future::BoxFuture;
use serde::Serialize;

use crate::audit::Auditor;
use crate::context::{Context, Incoming, Serve, Shared};
use crate::data::Data;
use crate::failover::Failover;
use crate::gc::UploadCollector;
use crate::health::HealthMonitor;
use crate::membership::Membership;
use crate::metadata::Metadata;
use crate::repair::Repair;
use crate::replication::Replication;

/// Gives out the role of type `R`.
pub(super) trait Provides<R> {
    fn role(&self) -> &Arc<R>;
}

macro_rules! provides {
    ($field:ident: $role:ty) => {
        impl Provides<$role> for Arc<Shared> {
            fn role(&self) -> &Arc<$role> {
                &self.$field
            }
        }
    };
}

impl Provides<Shared> for Arc<Shared> {
    fn role(&self) -> &Arc<Shared> {
        self
    }
}

/// Takes a request of any kind in the protocol's table.
pub(super) struct Dispatch<'a> {
    pub(super) roles: &'a Arc<Shared>,
    pub(super) incoming: &'a mut Incoming,
}

/// The work of serving a request, which gives the head of the reply.
type Serving<'a> = BoxFuture<'a, Result<Vec<u8>, Refusal>>;

impl<'a, S: Serve> Handle<S, Serving<'a>> for Dispatch<'a>
where
    Arc<Shared>: Provides<S::Role>,
{
    fn handle(self, request: S) -> Serving<'a> {
        let role = self.roles.role();
        Box::pin(async move {
            let reply = request.serve(role, self.incoming).await?;
            Ok(reply_head(self.incoming, Ok(reply)))
        })
    }
}

pub(super) fn reply_head<T: Serialize>(incoming: &Incoming, result: Result<T, Refusal>) -> Vec<u8> {
    let stamp = incoming.signed_stamp.unwrap_or_else(|| incoming.stamp());
    encoding::encode_versioned(PROTOCOL_VERSION, &(stamp, result))
}

provides!(context: Context);

provides!(replication: Replication);

provides!(metadata: Metadata);

provides!(health: HealthMonitor);

provides!(collector: UploadCollector);

provides!(repair: Repair);

provides!(data: Data);

provides!(failover: Failover);

provides!(auditor: Auditor);

provides!(membership: Membership);
