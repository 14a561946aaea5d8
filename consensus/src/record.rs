//! What a replica keeps on disk, so that it votes the same way after a crash.

use serde::{Deserialize, Serialize};

use crate::engine::Entry;

/// An entry of the write-ahead log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub(crate) height: u64,
    pub(crate) entry: Entry,
}
