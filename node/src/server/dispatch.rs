//! Passing a request to its handler, with the role that the handler asks for.

use std::sync::Arc;

use datacube_overlay::encoding;
use datacube_protocol::Refusal;
use datacube_protocol::messages::{Handle, PROTOCOL_VERSION};
use futures_util::future::BoxFuture;
use serde::Serialize;

use super::roles::Roles;
use crate::context::{Incoming, Serve};

/// Serves a request of any kind in the protocol's request table.
pub(super) struct Dispatch<'a> {
    pub(super) roles: &'a Roles,
    pub(super) incoming: &'a mut Incoming,
}

/// The future that serves a request. It yields the encoded head of the reply.
type Serving<'a> = BoxFuture<'a, Result<Vec<u8>, Refusal>>;

impl<'a, S: Serve> Handle<S, Serving<'a>> for Dispatch<'a>
where
    Roles: AsRef<Arc<S::Role>>,
{
    fn handle(self, request: S) -> Serving<'a> {
        let role = self.roles.as_ref();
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
