//! The data that this node stores apart from its catalogs, and the locks, queue and limits that the
//! roles share when they work on that data.
//!
//! | File | Holds |
//! | --- | --- |
//! | `disk` | [`Disk`]: reads, writes and deletes copies, shards and inline bodies |
//! | `item_locks` | The lock for each item, and what this node has told others that it holds |
//! | `quota` | How much of the disk each owner uses |
//! | `refill` | The progress of refilling a new or damaged store |
//! | `repair_queue` | The items that are waiting for repair |
//! | `throttle` | The limit on repair traffic while users are active |

mod disk;
mod item_locks;
mod quota;
mod refill;
mod repair_queue;
mod throttle;

pub(crate) use self::disk::{Disk, Limits};

pub(crate) use self::item_locks::ItemLocks;
pub(crate) use self::quota::{REST_PER_COUNT, Usage};
pub(crate) use self::refill::Refill;
pub(crate) use self::repair_queue::{Lane, RepairQueue};
pub(crate) use self::throttle::SCRUB_BYTES_PER_SECOND;
