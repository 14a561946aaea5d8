//! Decodes an `erasure` segment and encodes it again, so that any of its shards can be made. A segment whose
//! writer encoded it wrongly is marked, and is not tried again.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_client::runtime::{Lanes, waiting_on_peer};
use datacube_client::transfer::FetchTarget;
use datacube_overlay::Id;
use datacube_protocol::error::require;
use datacube_protocol::records::erasure::Encoded;
use datacube_protocol::records::{Item, MAX_SEALED_BYTES, VerifiedRecord};
use datacube_protocol::sync::lock;
use datacube_protocol::{Refusal, keyspace};
use datacube_storage::Cache;
use tokio::time::sleep;

use crate::context::{Context, SLOW_WORK};
use crate::store::{Disk, ItemLocks};

/// A segment takes up to this many times its size while it is decoded and encoded again.
const MEMORY_PER_BYTE: usize = 3;
const DECODING_BYTES: usize = 2 * MEMORY_PER_BYTE * MAX_SEALED_BYTES;
const CACHE_BYTES: usize = 5 * MAX_SEALED_BYTES;
/// The nodes that lack shards of a segment are all offered them at once, so they ask at about the same time.
const CACHE_LIFE: Duration = Duration::from_secs(10);

/// The segments that this node has just decoded.
pub(super) struct Decoded {
    cache: Arc<Mutex<Cache<Id, Arc<Encoded>>>>,
    locks: ItemLocks,
    memory: Lanes,
}

impl Default for Decoded {
    fn default() -> Self {
        let memory = Lanes::new(DECODING_BYTES, DECODING_BYTES);
        let cache = Arc::new(Cache::new(CACHE_BYTES).into());
        Self { cache, locks: ItemLocks::default(), memory }
    }
}

impl Decoded {
    /// Like [`fetch_encoded`], but callers that come at about the same time share the work.
    pub(super) async fn get(
        &self,
        node: &Arc<Context>,
        record: &VerifiedRecord,
    ) -> Result<Arc<Encoded>, Refusal> {
        let key = record.key;
        let item_lock = self.locks.of(&Item::Segment(key));
        let _alone = item_lock.lock().await;
        if let Some(encoded) = lock(&self.cache).get(&key) {
            return Ok(encoded.clone());
        }
        let bytes = record.bytes as usize;
        let mut memory = [self.memory.take(MEMORY_PER_BYTE * bytes).await];
        let encoded =
            Arc::new(waiting_on_peer(&mut memory, SLOW_WORK, fetch_encoded(node, record)).await?);
        lock(&self.cache).insert(key, encoded.clone(), bytes + bytes / 2);
        let cache = self.cache.clone();
        node.runtime.spawn(async move {
            sleep(CACHE_LIFE).await;
            lock(&cache).remove(&key);
        });
        Ok(encoded)
    }
}

/// Decodes a segment and encodes it again. If that does not give what its owner signed, marks the segment,
/// and fails with [`Refusal::Mismatch`].
pub(crate) async fn fetch_encoded(
    node: &Arc<Context>,
    record: &VerifiedRecord,
) -> Result<Encoded, Refusal> {
    require(!is_bad(node, record).await, Refusal::Mismatch)?;
    let disk = node.disk.clone();
    let wanted = record.clone();
    let in_hand = node.runtime.offload(move || disk.own_shards(&wanted)).await;
    let target = FetchTarget { in_hand, ..FetchTarget::recorded(record, None) };
    let shards = node.fetcher.enough_shards(record, &target).await.ok_or(Refusal::Missing)?;
    let signed = record.clone();
    match node.runtime.offload(move || shards.encode_again(&signed)).await {
        Some(encoded) => Ok(encoded),
        None => {
            mark_as_bad(node, record).await;
            Err(Refusal::Mismatch)
        }
    }
}

/// Whether this node has found the encoding of `record` to be bad.
pub(super) async fn is_bad(node: &Context, record: &VerifiedRecord) -> bool {
    let disk = node.disk.clone();
    let mark = keyspace::bad_encoding(record.owner(), &record.key);
    node.runtime.offload(move || disk.store().contains(&mark)).await.unwrap_or(false)
}

async fn mark_as_bad(node: &Context, record: &VerifiedRecord) {
    tracing::warn!(segment = %record.key, "a segment was wrongly encoded by its writer, so its lost shards cannot be rebuilt");
    // The mark is erased with the record. If it cannot be stored, the check is merely made again.
    let mark = (keyspace::bad_encoding(record.owner(), &record.key), Bytes::new());
    let disk = node.disk.clone();
    let key = record.key;
    let record =
        node.runtime.offload(move || disk.record(&key)).await.unwrap_or_else(|| record.clone());
    let _ = node
        .disk
        .keep(None, Disk::record_entries(&record).into_iter().chain([mark]).collect())
        .await;
}
