//! The admin role: what a node shows its operator, both in replies to `datacube status` and on its
//! admin port.
//!
//! | File | Holds |
//! | --- | --- |
//! | `state` | [`Reporter`], which refers to the roles whose state is reported |
//! | `report` | The node's report on itself, and whether it is ready |
//! | `http` | The HTTP server on the admin port, and its routes |
//! | `metrics` | The Prometheus metrics |
//! | `page` | The HTML status page |
//! | `cube` | The status page's diagram of the clusters |

mod cube;
mod http;
mod metrics;
mod page;
mod report;
mod state;

pub(crate) use self::http::AdminServer;
pub(crate) use self::report::readiness;
pub(crate) use self::state::Reporter;
