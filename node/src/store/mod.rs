//! What this node has on disk beside its catalogs, and the locks, queue and limits that guard it.

mod disk;
mod item_locks;
mod quota;
mod refill;
mod repair_queue;
mod throttle;

pub(crate) use self::disk::{Disk, Limits};

pub(crate) use self::quota::{REST_PER_COUNT, Usage};
pub(crate) use self::refill::Refill;
pub(crate) use self::repair_queue::{Lane, RepairQueue};
