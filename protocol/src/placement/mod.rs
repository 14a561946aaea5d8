//! Which nodes should hold what. Writes, repair and `stat` all use these same functions.

mod assignments;
mod fleet;
mod guardians;
pub mod roster;
mod traits;
mod window;

pub use self::assignments::{
    Assignments, Choice, of_body, of_copies, of_segment, of_shards, of_shards_up_to, places, share,
};
pub use self::fleet::{Fleet, PlanCache};
pub use self::guardians::{Witnesses, witnesses};
pub use self::roster::Preferences;
pub use self::traits::{Site, Traits};
