//! The index's latest changes, which wait in memory and reach its file together. A transaction for each
//! batch would cost more than writing the batch does.

use std::ops::Bound;

use rpds::RedBlackTreeMapSync;

use super::format::Position;
use super::index::Location;

/// The buffer is emptied once its entries come to this, which is about 2,000 keys of shards.
const FULL_BYTES: usize = 256 << 10;
/// What an entry takes beside its key.
const ENTRY_BYTES: usize = 96;

/// Clones share their structure, so a view of the index costs little.
#[derive(Clone, Default)]
pub(super) struct Buffer {
    changes: RedBlackTreeMapSync<Vec<u8>, Change>,
    /// How far into the packs the changes reach. `None` if there has been no update.
    pub(super) end: Option<Position>,
    bytes: usize,
}

pub(super) struct Change {
    /// `None` if the key was deleted.
    pub(super) location: Option<Location>,
    /// The numbers of the packs in which these changes have outdated a value of the key.
    pub(super) shadows: Vec<u32>,
}

impl Buffer {
    pub(super) fn get(&self, key: &[u8]) -> Option<&Change> {
        self.changes.get(key)
    }

    pub(super) fn insert(&mut self, key: &[u8], location: Option<Location>, shadow: Option<u32>) {
        let earlier = self.get(key).into_iter().flat_map(|change| &change.shadows);
        let shadows = earlier.copied().chain(shadow).collect();
        self.bytes += key.len() + ENTRY_BYTES;
        self.changes.insert_mut(key.to_vec(), Change { location, shadows });
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= FULL_BYTES
    }

    /// The changes to `start` and to the keys above it, in order.
    pub(super) fn from<'a>(
        &'a self,
        start: &'a [u8],
    ) -> impl Iterator<Item = (&'a Vec<u8>, &'a Change)> {
        self.changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded))
    }
}
