//! What a node shows its operator: over the wire for `status`, and on its admin port.

mod cube;
mod http;
mod metrics;
mod page;
mod report;
#[cfg_attr(not(feature = "binary"), expect(unreachable_pub, reason = "only the programs use it"))]
mod status;
#[cfg_attr(not(feature = "binary"), expect(unreachable_pub, reason = "only the programs use it"))]
mod words;

pub(crate) use self::http::Admin;
pub(crate) use self::report::readiness;
#[cfg(feature = "binary")]
pub use self::status::{ClusterStatus, NodeStatus, Status, would_stall_without};
#[cfg(feature = "binary")]
pub(crate) use self::status::{can_vote, gather};
#[cfg(feature = "binary")]
pub use self::words::{count, size};
