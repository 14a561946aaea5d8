//! The file system's side of storing and fetching trees.

mod cache;
mod exclude;
mod inode;
pub(crate) mod keys;
mod prune;
mod restorer;

pub(crate) use self::cache::HashCache;
pub(crate) use self::exclude::{Exclusions, Pattern};
pub(crate) use self::inode::{Inode, Kind};
pub(crate) use self::prune::Pruner;
pub(crate) use self::restorer::{MAX_TARGET_BYTES, Restorer};
