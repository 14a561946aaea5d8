//! What every store promises.

use std::sync::Arc;

use bytes::Bytes;

use crate::Error;

/// The longest key.
pub const MAX_KEY_BYTES: usize = 2048;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// The most that one batch may hold, counting keys, values and a little for each change.
pub const MAX_BATCH_BYTES: usize = 256 << 20;

const CHANGE_OVERHEAD_BYTES: usize = 32;

/// Reads from a store or from a snapshot of one. Calls may block on the disk.
pub trait Reader: Send + Sync {
    /// The value under `key`, checked against its checksum.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error>;

    /// As [`get`](Self::get) for each of `keys`. Values that were written together in this order may take
    /// one read between them.
    fn get_each(&self, keys: &[Vec<u8>]) -> Vec<Result<Option<Bytes>, Error>> {
        keys.iter().map(|key| self.get(key)).collect()
    }

    /// Whether there is a value under `key`, without reading it.
    fn contains(&self, key: &[u8]) -> Result<bool, Error>;

    /// Up to `limit` keys that start with `prefix`, in byte order, and above `after` if given.
    /// The cost does not depend on how many keys come before them.
    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error>;
}

/// An ordered map of bytes that survives crashes.
///
/// After a crash it holds some prefix of the batches written, which includes every batch written
/// before the last successful [`sync`](Self::sync) began.
pub trait Store: Reader {
    /// Applies all of `batch` or none of it. Readers see it at once, before it is durable.
    fn write(&self, batch: Batch) -> Result<(), Error>;

    /// Makes every earlier write durable. Callers that overlap share one flush.
    fn sync(&self) -> Result<(), Error>;

    /// The contents now, unaffected by later writes. Cheap to take.
    fn snapshot(&self) -> Result<Arc<dyn Reader>, Error>;

    /// The space that the store takes. A value that compaction is moving counts once.
    fn used_bytes(&self) -> u64;

    /// The space that it would take if it were compacted.
    fn live_bytes(&self) -> u64 {
        self.used_bytes()
    }

    /// How much more the medium can take and still have room to delete and to compact, if it has
    /// a limit. Writes are not held to this; it is for callers to hold bulk data to.
    fn spare_bytes(&self) -> Option<u64> {
        None
    }

    /// Takes one bounded step toward returning the space of what was deleted or overwritten, and
    /// returns whether it did. Space that a snapshot may need comes back at the first call after
    /// that snapshot is dropped. If it `is_urgent`, a small gain is worth a lot of copying.
    fn compact(&self, is_urgent: bool) -> Result<bool, Error> {
        let _ = is_urgent;
        Ok(false)
    }
}

/// A key with its new value, or with `None` to delete it.
pub type Change = (Vec<u8>, Option<Bytes>);

/// Changes to apply together, in order.
#[derive(Debug, Clone, Default)]
pub struct Batch {
    changes: Vec<Change>,
}

impl Batch {
    /// A batch of no changes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl Into<Vec<u8>>, value: impl Into<Bytes>) -> &mut Self {
        self.changes.push((key.into(), Some(value.into())));
        self
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, key: impl Into<Vec<u8>>) -> &mut Self {
        self.changes.push((key.into(), None));
        self
    }

    /// Whether there is nothing to apply.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// The changes, for implementers of [`Store`]. Fails if any limit is exceeded.
    pub fn into_changes(self) -> Result<Vec<Change>, Error> {
        let within = |what, bytes: usize, limit_bytes| {
            (bytes <= limit_bytes).then_some(bytes).ok_or(Error::TooLarge { what, limit_bytes })
        };
        let mut total = 0;
        for (key, value) in &self.changes {
            total += within("key", key.len(), MAX_KEY_BYTES)?
                + within("value", value.as_ref().map_or(0, Bytes::len), MAX_VALUE_BYTES)?
                + CHANGE_OVERHEAD_BYTES;
        }
        within("batch", total, MAX_BATCH_BYTES)?;
        Ok(self.changes)
    }
}

/// The least key that a call to [`Reader::keys`] could return.
pub(crate) fn scan_start(prefix: &[u8], after: Option<&[u8]>) -> Vec<u8> {
    match after {
        Some(after) if after >= prefix => [after, &[0]].concat(),
        _ => prefix.to_vec(),
    }
}
