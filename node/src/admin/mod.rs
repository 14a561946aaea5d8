//! The admin role: what a node shows its operator, and how it carries out what the operator signs
//! with the admission key.
//!
//! | File | Holds |
//! | --- | --- |
//! | `settings` | Spreading the network's settings |
//! | `upgrade` | Voting to raise the protocol level |
//! | `traits` | Spreading the nodes' names, sites and weights |
//! | `declarations` | Acting on a declaration that a node is dead |
//! | `state` | [`Reporter`], which refers to the roles whose state is reported |
//! | `report` | The node's report on itself, and whether it is ready |
//! | `http` | The HTTP server on the admin port, and its routes |
//! | `metrics` | The Prometheus metrics |
//! | `page` | The HTML status page |
//! | `cube` | The status page's diagram of the clusters |

mod cube;
pub(crate) mod declarations;
mod http;
mod metrics;
pub mod page;
mod report;
pub(crate) mod settings;
mod state;
mod traits;
mod upgrade;

pub(crate) use self::http::AdminServer;
pub(crate) use self::report::readiness;
pub(crate) use self::state::Reporter;
