//! Putting, getting, listing, deleting and examining objects.

mod choice;
mod conflicts;
mod convert;
mod direct;
mod encodings;
mod erasure;
mod guard;
mod list;
mod multipart;
mod names;
mod object;
mod parts;
mod planner;
mod private;
mod put;
mod read;
mod run;
mod segment;
mod span;
mod staged;
mod stat;
mod stored;
mod survival;
mod writer;

pub use self::list::{Entry, Page};
pub use self::multipart::{Multipart, Part};
pub use self::object::{Object, ShareToken};
pub use self::read::Reader;
pub use self::staged::Staged;
pub use self::stat::Stat;
pub use self::stored::{Shortfall, Stored};
pub use self::survival::{SegmentStat, Survival};
