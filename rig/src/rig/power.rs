//! Power cuts. All simulated disks share one supply, which can be made to fail at an exact write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use bytes::Bytes;
use datacube_storage::{Batch, Error, MemoryStore, Reader, Store};

/// Counts down the writes and flushes, over all disks, that remain before the power cut.
#[derive(Clone)]
pub struct PowerSupply(Arc<AtomicI64>);

impl PowerSupply {
    pub(super) fn new() -> Self {
        Self(Arc::new(i64::MAX.into()))
    }

    /// Cuts the power after `steps` more writes and flushes.
    pub fn fail_after(&self, steps: u32) {
        self.0.store(steps.into(), SeqCst);
    }

    /// Whether the power cut has stopped a write or a flush.
    pub fn has_failed(&self) -> bool {
        self.0.load(SeqCst) < 0
    }

    /// Restores the power, so that writes and flushes succeed again.
    pub fn restore(&self) {
        self.0.store(i64::MAX, SeqCst);
    }

    pub(super) fn supply(
        &self,
        store: Arc<MemoryStore>,
        is_full: Arc<AtomicBool>,
    ) -> Arc<dyn Store> {
        Arc::new(Supplied(store, self.clone(), is_full))
    }

    fn step(&self) -> Result<(), Error> {
        (self.0.fetch_sub(1, SeqCst) > 0).then_some(()).ok_or(Error::Stopped)
    }
}

/// A disk on the power supply. The flag says whether something else has filled the disk.
struct Supplied(Arc<MemoryStore>, PowerSupply, Arc<AtomicBool>);

impl Reader for Supplied {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.0.get(key)
    }

    fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        self.0.contains(key)
    }

    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.0.keys(prefix, after, limit)
    }
}

impl Store for Supplied {
    fn write(&self, batch: Batch) -> Result<(), Error> {
        self.1.step().and_then(|()| self.0.write(batch))
    }

    fn sync(&self) -> Result<(), Error> {
        self.1.step().and_then(|()| self.0.sync())
    }

    fn snapshot(&self) -> Result<Arc<dyn Reader>, Error> {
        self.0.snapshot()
    }

    fn used_bytes(&self) -> u64 {
        self.0.used_bytes()
    }

    fn spare_bytes(&self) -> Option<u64> {
        self.2.load(SeqCst).then_some(0)
    }
}
