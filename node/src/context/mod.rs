//! What every role of a node needs: who it is, its peers, its disk and its catalogs, and the request that is being served.

mod allowance;
mod incoming;
mod log;
mod logs;
mod node;

mod suspicions;

pub(crate) use self::allowance::{Callers, Load, Queue, ServerBudgets};
pub(crate) use self::incoming::{
    CATCH_UP_TIMEOUT, Incoming, SLOW_TRANSFER, SLOW_WORK, Serve, agreed_record, known_record,
};
pub(crate) use self::log::{Event, Log, Snapshot};
pub(crate) use self::logs::HeldCatalog;
pub(crate) use self::node::Context;

pub(crate) use self::suspicions::Suspicions;
