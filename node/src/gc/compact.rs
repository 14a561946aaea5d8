//! Compacts the store in the background. The space of deleted values is freed only by compaction.

use std::sync::Arc;

use tokio::time::sleep;

use super::plan::TIGHT_BYTES;
use crate::context::Context;

const HEARTBEATS_PER_COMPACTION: u32 = 2;

pub(super) async fn run(node: Arc<Context>) {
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
            sleep(node.heartbeat_interval() * HEARTBEATS_PER_COMPACTION).await;
        }
    }
}
