//! The progress of refilling a store that is new or has lost data.

/// How far a node has come in fetching what its store should have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refill {
    /// The node is reading the catalogs, to learn what it should hold.
    Listing,
    /// The node has yet to fetch its copies or shards of this many items.
    Fetching(u64),
    /// Like `Fetching`, but some of those items do not fit in the store.
    OutOfRoom(u64),
    Done,
}

impl Refill {
    pub(crate) fn items_left(self) -> u64 {
        if let Self::Fetching(left) | Self::OutOfRoom(left) = self { left } else { 0 }
    }
}
