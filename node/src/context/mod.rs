//! The state that all of a node's roles share, and the interface through which a role serves a
//! request.
//!
//! | File | Holds |
//! | --- | --- |
//! | `node` | [`Context`]: the node's identity, peers, disk and logs |
//! | `logs` | The set of logs that the node follows |
//! | `log` | One log's published states, and the channel to its replica |
//! | `suspicions` | The misbehaviour that this node has seen in other nodes |
//! | `declarations` | The nodes that the operator has declared dead |
//! | `incoming` | One request in progress, and the [`Serve`] trait that its handler implements |
//! | `allowance` | The limits on memory and requests, for each caller and in total |

mod allowance;
mod declarations;
mod incoming;
mod log;
mod logs;
mod node;

mod suspicions;

pub(crate) use self::allowance::{Callers, Load, Queue, ServerBudgets};
pub(crate) use self::declarations::Declarations;
pub(crate) use self::incoming::{
    CATCH_UP_TIMEOUT, Incoming, SLOW_TRANSFER, SLOW_WORK, Serve, agreed_record, known_record,
};
pub(crate) use self::log::{Event, Log, Snapshot};
pub(crate) use self::logs::{HeldCatalog, Logs};
pub(crate) use self::node::Context;

pub(crate) use self::suspicions::Suspicions;
