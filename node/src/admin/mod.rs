//! What a node shows its operator: over the wire for `status`, and on its admin port.

mod cube;
mod http;
mod metrics;
mod page;
mod report;
mod state;

pub(crate) use self::http::AdminServer;
pub(crate) use self::report::readiness;
pub(crate) use self::state::Reporter;
