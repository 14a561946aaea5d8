//! Drives this node's replicas over the store and the transport: one of its cluster's log, and
//! while it has a seat one of each neighbour's, which only follows. That makes it their guardian.

mod downloads;
mod driver;
pub(crate) mod forks;
mod handoff;
pub(crate) mod heights;
mod inbox;
mod ledger;
mod machine;
pub(crate) mod manager;
pub(crate) mod open;
mod outbox;
pub(crate) mod recall;
pub(crate) mod snapshot;
mod staging;
mod state;
mod sweep;
pub(crate) mod wanted;

pub(crate) use self::snapshot::Pages;
pub(crate) use self::state::Replication;
