//! An encoded segment, ready to be sent.

use bytes::Bytes;

/// An encrypted segment and, in the `private` class, all its shards.
pub(super) struct Parts {
    pub(super) whole: Bytes,
    pub(super) shards: Vec<Bytes>,
}

impl Parts {
    pub(super) fn joined(&self, indices: impl IntoIterator<Item = u32>) -> Bytes {
        Vec::from_iter(indices.into_iter().map(|index| &self.shards[index as usize][..]))
            .concat()
            .into()
    }
}
