//! Calls to nodes: to one node, to several in turn until one answers, or to many at once.

mod admin_cache;
mod back_off;
mod carry;
mod fan_out;
mod introductions;
mod outage;
mod paths;
mod peers;
mod race;
mod reconnect;
mod reply;
mod signatures;
mod trace;
mod view_cache;

pub use self::admin_cache::AdminCache;
pub use self::back_off::BackOff;
pub use self::fan_out::FanOut;
pub use self::introductions::{MAX_HINTS, open_router};
pub(crate) use self::outage::Transfer;
pub use self::paths::{Paths, likely_relays};
pub use self::peers::{Health, Peers};
pub use self::race::{Hedge, race};
pub(crate) use self::reconnect::MAX_RECONNECTIONS;
pub use self::reply::{Failure, Reply};
pub use self::signatures::collect_signatures;
pub use self::trace::RequestId;
pub use self::view_cache::{FailureSeen, ViewCache, replay};
