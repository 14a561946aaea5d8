//! Returning the space of objects that were deleted, overwritten or never finished.
//!
//! A bucket's home knows when an upload has ended, and tells those who may hold part of it. That is
//! only a hint: each holder makes sure for itself before it drops anything. One that was not told
//! finds out when upkeep next comes to the segment. Either then [waits](grace) for reads to finish.

mod fate;
mod grace;
mod reap;
mod resolve;
mod undertaker;

use std::sync::Arc;

use datacube_protocol::records::MAX_SEALED_BYTES;
use tokio::time::sleep;

pub(crate) use self::fate::{has_ended, seems_unnamed};
pub(crate) use self::reap::reap;
pub(crate) use self::undertaker::finish;
use crate::shared::{Shared, uploads};

/// With less room than this, a node copies a lot to gain a little.
const TIGHT_BYTES: usize = 4 * MAX_SEALED_BYTES;
const BEATS_PER_COMPACTION: u32 = 2;

pub(crate) fn start(node: &Arc<Shared>) {
    node.runtime.spawn_essential(uploads::run(node.clone()));
    node.runtime.spawn_essential(undertaker::run(node.clone()));
    node.runtime.spawn_essential(grace::run(node.clone()));
    node.runtime.spawn_essential(compact(node.clone()));
}

async fn compact(node: Arc<Shared>) {
    let mut was_failing = false;
    loop {
        let compacting = node.clone();
        let step = move || {
            compacting.disk.store().compact(compacting.disk.require_room(TIGHT_BYTES).is_err())
        };
        let outcome = node.runtime.offload(step).await;
        if let Some(error) = outcome.as_ref().err().filter(|_| !was_failing) {
            tracing::warn!("the store could not be compacted: {error}");
        }
        was_failing = outcome.is_err();
        if !outcome.unwrap_or(false) {
            sleep(node.beat() * BEATS_PER_COMPACTION).await;
        }
    }
}
