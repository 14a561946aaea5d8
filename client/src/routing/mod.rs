//! Finding the current view of the cluster that is responsible for a position.

mod history;
mod lookup;
mod outlook;
mod poll;
pub mod reach;
mod rivals;
mod traits;

pub use self::history::History;
pub use self::lookup::{Route, VIEW_TIMEOUT};
pub use self::reach::Reach;
