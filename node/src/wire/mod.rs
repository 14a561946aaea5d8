//! Talking to nodes: the messages, finding whom to send them to, and ways to call one node, the
//! first that answers, or many at once.

mod atlas;
mod canvass;
mod history;
mod lookup;
mod messages;
mod outage;
mod peers;
mod poll;
mod race;
mod report;
mod requests;
mod rivals;
mod round;

pub(crate) use atlas::{Atlas, Sighting, replay};
pub(crate) use canvass::canvass;
pub(crate) use history::History;
pub use lookup::Route;
pub(crate) use lookup::VIEW_PATIENCE;
pub(crate) use messages::*;
pub(crate) use outage::{MAX_RECONNECTIONS, Transfer};
pub(crate) use peers::{Failure, Health, Peers, Reply};
pub(crate) use race::{Hedge, race};
pub(crate) use report::Risk;
pub use report::{Attendance, NodeReport, Offence, RepairCounts, Suspicion};
pub(crate) use requests::*;
pub(crate) use round::Round;
