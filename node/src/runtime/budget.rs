//! A ceiling on the memory that some kind of work may hold. Work beyond it waits its turn.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) struct Budget {
    free: Arc<Semaphore>,
    total_bytes: usize,
}

/// Part of a [`Budget`], returned when dropped.
pub(crate) struct Share(OwnedSemaphorePermit);

impl Budget {
    pub(crate) fn new(total_bytes: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(total_bytes)), total_bytes }
    }

    pub(crate) async fn take(&self, bytes: usize) -> Share {
        let permit = self.free.clone().acquire_many_owned(bytes.min(self.total_bytes) as u32).await;
        Share(permit.expect("the semaphore is never closed"))
    }

    pub(crate) fn try_take(&self, bytes: usize) -> Option<Share> {
        self.free.clone().try_acquire_many_owned(bytes.min(self.total_bytes) as u32).ok().map(Share)
    }
}

impl Share {
    /// Returns all but `bytes`.
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        drop(self.0.split(self.0.num_permits().saturating_sub(bytes)));
    }
}
