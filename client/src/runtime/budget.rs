//! A limit on the bytes, or the requests, that one kind of work may hold. Work beyond the limit
//! waits in a queue.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A weighted semaphore. Clones share the same limit.
#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    total: usize,
}

/// Part of a [`Budget`], returned when dropped.
pub struct Permit {
    _permit: OwnedSemaphorePermit,
}

impl Budget {
    pub fn new(total: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(total)), total }
    }

    pub async fn take(&self, amount: usize) -> Permit {
        let permit = self.free.clone().acquire_many_owned(amount.min(self.total) as u32).await;
        Permit { _permit: permit.expect("the semaphore is never closed") }
    }

    pub fn try_take(&self, amount: usize) -> Option<Permit> {
        self.free
            .clone()
            .try_acquire_many_owned(amount.min(self.total) as u32)
            .ok()
            .map(|_permit| Permit { _permit })
    }
}
