//! Talking to nodes: the messages, and ways to call one, the first that answers, or many at once.

mod messages;
mod peers;
mod race;
mod round;
mod views;

pub use messages::NodeReport;
pub(crate) use messages::*;
pub(crate) use peers::{Failure, Health, Peers, Reply};
pub(crate) use race::{Hedge, race};
pub(crate) use round::Round;
