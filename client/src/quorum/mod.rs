//! Reading and changing a catalog through its voters, across lost messages and changes of view.

mod attempts;
mod clock;
mod provisional;
mod record;
mod session;
mod tally;

pub(crate) use self::attempts::Attempts;
pub(crate) use self::provisional::Reading;
pub use self::record::record_segment;
pub(crate) use self::session::unavailable;
pub use self::session::{Session, locate};
pub(crate) use self::tally::{Tally, ask_voters, to_error};
