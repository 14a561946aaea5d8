//! Whether the store has everything that it should.

/// How far a node has come in fetching what its store should have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refill {
    /// It is reading the catalogs, to learn what that is.
    Listing,
    /// It lacks its share of so many items.
    Fetching(u64),
    /// The same, and some do not fit.
    OutOfRoom(u64),
    Done,
}

impl Refill {
    pub(crate) fn items_left(self) -> u64 {
        if let Self::Fetching(left) | Self::OutOfRoom(left) = self { left } else { 0 }
    }
}
