//! Checks that the writer of an `erasure` segment encoded it rightly.
//!
//! No node sees the whole segment when it is written, and a holder can check only that its shards are the
//! ones that the owner signed for. So the node that is sent the first shard decodes the segment a little
//! later, and encodes it again. A bad encoding is reported to its owner, and no node is blamed for the
//! shards that cannot be made.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::Id;
use datacube_protocol::catalog::Fact;
use datacube_protocol::messages::{GetBadEncodings, MAX_ITEMS};
use datacube_protocol::records::{Holding, Item, VerifiedRecord};
use datacube_protocol::{Refusal, keyspace};
use datacube_storage::Batch;
use tokio::time::sleep;

use super::decoding::fetch_encoded;
use super::segment;
use crate::context::{Context, Incoming, Serve};
use crate::metadata::facts;
use crate::store::SCRUB_BYTES_PER_SECOND;

/// A segment is checked no sooner than this after it arrives, so that the check does not slow the write.
const DELAY: Duration = Duration::from_secs(600);
/// A check that could not be made is tried again after this long.
const RETRY: Duration = Duration::from_secs(3600);
/// The cost of a check, however small the segment, as a number of bytes read.
const LEAST_BYTES: u32 = 256 << 10;

/// The entry to store with a `holding` that has just arrived from its writer, if this node is to check it.
pub(crate) fn check_later(
    node: &Context,
    record: &VerifiedRecord,
    holding: &Holding,
) -> Option<(Vec<u8>, Bytes)> {
    let due = node.runtime.environment.wall_clock() + DELAY;
    (record.kind.is_reed_solomon() && holding.shards.contains(&0))
        .then(|| (keyspace::unchecked(due.as_secs() + 1, &record.key), Bytes::new()))
}

pub(super) async fn run(node: Arc<Context>) {
    loop {
        sleep(node.audit_interval()).await;
        while let Some((entry, key)) = next_due(&node).await {
            let mut batch = Batch::new();
            batch.delete(entry);
            if !check(&node, key).await {
                let due = node.runtime.environment.wall_clock() + RETRY;
                batch.put(keyspace::unchecked(due.as_secs(), &key), Bytes::new());
            }
            let disk = node.disk.clone();
            if node.runtime.offload(move || disk.store().write(batch)).await.is_err() {
                break;
            }
        }
    }
}

/// The first entry in the queue and its segment, if that is due.
async fn next_due(node: &Context) -> Option<(Vec<u8>, Id)> {
    let disk = node.disk.clone();
    let first = node.runtime.offload(move || disk.store().keys(&[keyspace::UNCHECKED], None, 1));
    let entry = first.await.ok()?.pop()?;
    let (due, key) = keyspace::unchecked_of(&entry)?;
    (due <= node.runtime.environment.wall_clock().as_secs()).then_some((entry, key))
}

/// Returns whether the segment needs no further check.
async fn check(node: &Arc<Context>, key: Id) -> bool {
    let disk = node.disk.clone();
    let stored = node.runtime.offload(move || disk.record(&key)).await;
    // The shard may have moved on since, and the record with it.
    let Some(record) = segment::record(node, key).await else {
        // The upload is still in progress, was abandoned or has ended, or else its home cluster is down.
        node.repair_queue.add(Item::Segment(key), Duration::ZERO);
        return stored.is_none()
            && facts::holds(node, Fact::Recorded(key, None)).await == Ok(false);
    };
    sleep(Duration::from_secs_f64(
        f64::from(record.bytes.max(LEAST_BYTES)) / SCRUB_BYTES_PER_SECOND,
    ))
    .await;
    matches!(fetch_encoded(node, &record).await, Ok(_) | Err(Refusal::Mismatch))
}

impl Serve for GetBadEncodings {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<Vec<Id>, Refusal> {
        let prefix = keyspace::bad_encodings(&incoming.peer);
        let keys = incoming.offload(move |node| node.disk.store().keys(&prefix, None, MAX_ITEMS));
        Ok(keys.await?.iter().filter_map(|key| key.last_chunk().copied().map(Id)).collect())
    }
}
