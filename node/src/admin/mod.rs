//! What a node shows its operator: over the wire for `status`, and on its admin port.

mod cube;
mod http;
mod metrics;
mod page;
mod report;

pub(crate) use self::http::Admin;
pub(crate) use self::report::readiness;
