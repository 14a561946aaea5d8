//! Talking to nodes: the messages, finding whom to send them to, and ways to call one node, the
//! first that answers, or many at once.

mod atlas;
mod history;
mod lookup;
mod messages;
mod peers;
mod race;
mod report;
mod round;

pub(crate) use atlas::Atlas;
pub(crate) use history::History;
pub use lookup::Route;
pub(crate) use messages::*;
pub(crate) use peers::{Failure, Health, Peers, Reply};
pub(crate) use race::{Hedge, race};
pub use report::{Attendance, NodeReport};
pub(crate) use round::Round;
