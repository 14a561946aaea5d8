//! The copies, shards and inline bodies that this node holds.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_client::runtime::{Runtime, Signal};
use datacube_client::transfer::VerifiedShards;
use datacube_overlay::{Id, PublicKey, encoding};
use datacube_protocol::error::require;
use datacube_protocol::records::{
    Holding, Item, MAX_SHARDS, Rows, SegmentRecord, Upload, VerifiedRecord,
};
use datacube_protocol::sync::lock;
use datacube_protocol::{Refusal, keyspace};
use datacube_storage::{Batch, Cache, Error, Store};

use super::item_locks::{ItemLock, ItemLocks};
use super::quota::Quota;
use super::refill::Refill;
use super::repair_queue::RepairQueue;
use super::throttle::Throttle;

const MAX_KNOWN_DAMAGED: usize = 16_384;

/// The limits that the operator has set for this node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    pub(crate) capacity_bytes: Option<u64>,
    pub(crate) quota_bytes: Option<u64>,
    pub(crate) cache_bytes: usize,
}

/// A shared handle to the node's stored data. Methods that are not `async` may block, and are for
/// use inside [`Runtime::offload`].
#[derive(Clone)]
pub(crate) struct Disk(Arc<Inner>);

struct Inner {
    store: Arc<dyn Store>,
    runtime: Runtime,
    repair_queue: Arc<RepairQueue>,
    capacity_bytes: Option<u64>,
    quota: Quota,
    item_locks: ItemLocks,
    throttle: Throttle,
    refill: Signal<Refill>,
    /// The bytes of the writes in progress.
    reserved_bytes: AtomicU64,
    /// Store keys whose values have failed their checksums. These values count as not held, but are
    /// not deleted: until it is replaced, a mostly intact value may be the only one left.
    damaged: Mutex<BTreeSet<Vec<u8>>>,
    damage_found: AtomicU64,
    /// An in-memory cache of decoded segments. A cached segment does not count as held.
    cache: Mutex<Cache<Id, (SegmentRecord, Bytes)>>,
}

impl Disk {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        runtime: Runtime,
        repair_queue: Arc<RepairQueue>,
        limits: Limits,
        refill: Refill,
    ) -> Self {
        let (reserved_bytes, damaged, damage_found) = Default::default();
        Self(Arc::new(Inner {
            store,
            runtime,
            repair_queue,
            capacity_bytes: limits.capacity_bytes,
            quota: Quota::new(limits.quota_bytes),
            cache: Cache::new(limits.cache_bytes).into(),
            item_locks: ItemLocks::default(),
            throttle: Throttle::default(),
            refill: Signal::new(refill),
            reserved_bytes,
            damaged,
            damage_found,
        }))
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.0.store
    }

    pub(crate) fn capacity_bytes(&self) -> Option<u64> {
        self.0.capacity_bytes
    }

    pub(crate) fn quota(&self) -> &Quota {
        &self.0.quota
    }

    /// The lock that must be held while `item` is fetched, promised or dropped.
    pub(crate) fn item_lock(&self, item: &Item) -> Arc<ItemLock> {
        self.0.item_locks.of(item)
    }

    pub(crate) fn throttle(&self) -> &Throttle {
        &self.0.throttle
    }

    /// The progress of the refill, if the store is new or has lost data.
    pub(crate) fn refill(&self) -> &Signal<Refill> {
        &self.0.refill
    }

    /// How many more bytes the node can store, or `None` if nothing limits that.
    pub(crate) fn free_bytes(&self) -> Option<u64> {
        let within_capacity =
            self.0.capacity_bytes.map(|all| all.saturating_sub(self.store().used_bytes()));
        within_capacity.into_iter().chain(self.store().spare_bytes()).min()
    }

    pub(crate) fn require_room(&self, bytes: usize) -> Result<(), Refusal> {
        let needed = self.0.reserved_bytes.load(SeqCst) + bytes as u64;
        require(self.free_bytes().is_none_or(|free| needed.max(1) <= free), Refusal::Full)
    }

    /// Like [`require_room`](Self::require_room), for the name of an object whose data is
    /// elsewhere. Only the disk's free space limits names. The configured capacity does not,
    /// because a bucket cannot move to another home cluster.
    pub(crate) fn require_room_for_name(&self, bytes: usize) -> Result<(), Refusal> {
        require(self.store().spare_bytes().is_none_or(|spare| bytes as u64 <= spare), Refusal::Full)
    }

    /// Records that the value under `key` has failed its checksum. Returns whether the key was
    /// newly recorded, which it is not if the set of damaged keys is full.
    pub(crate) fn note_damage(&self, key: &[u8]) -> bool {
        let damaged = &mut *lock(&self.0.damaged);
        let is_news = damaged.len() < MAX_KNOWN_DAMAGED && damaged.insert(key.to_vec());
        self.0.damage_found.fetch_add(is_news.into(), SeqCst);
        is_news
    }

    /// Records that the value under `key` has passed its checksum or has been deleted.
    pub(crate) fn note_sound(&self, key: &[u8]) {
        lock(&self.0.damaged).remove(key);
    }

    pub(crate) fn damage_found(&self) -> u64 {
        self.0.damage_found.load(SeqCst)
    }

    pub(crate) async fn sync(&self) -> Result<(), Error> {
        let store = self.0.store.clone();
        self.0.runtime.flush(move || store.sync()).await
    }

    /// Writes each value that the store does not already have intact, and returns once all of them
    /// are durable. The newly written bytes count toward the quota of `owner`.
    pub(crate) async fn keep(
        &self,
        owner: Option<PublicKey>,
        values: Vec<(Vec<u8>, Bytes)>,
    ) -> Result<(), Refusal> {
        let disk = self.clone();
        let bytes = self.0.runtime.offload(move || disk.write(values)).await?;
        owner.inspect(|owner| self.0.quota.add(owner, bytes));
        Ok(self.sync().await?)
    }

    /// Returns how many bytes were new.
    fn write(&self, values: Vec<(Vec<u8>, Bytes)>) -> Result<u64, Refusal> {
        let mut batch = Batch::new();
        let mut bytes = 0;
        let is_new = |(key, value): &&(Vec<u8>, Bytes)| {
            self.store().get(key).ok().flatten().as_ref() != Some(value)
        };
        for (key, value) in values.iter().filter(is_new) {
            batch.put(key.clone(), value.clone());
            bytes += value.len() as u64;
        }
        if !batch.is_empty() {
            self.0.reserved_bytes.fetch_add(bytes, SeqCst);
            let written = self.require_room(0).and_then(|()| Ok(self.store().write(batch)?));
            self.0.reserved_bytes.fetch_sub(bytes, SeqCst);
            written?;
        }
        values.iter().for_each(|(key, _)| self.note_sound(key));
        Ok(bytes)
    }

    /// Reads a segment's copy, or an inline body.
    pub(crate) fn read_whole(&self, item: &Item) -> Result<Bytes, Refusal> {
        self.read(item, &whole_key(item))
    }

    /// Puts a segment in the in-memory cache. Returns whether the cache has room for it.
    pub(crate) fn cache(&self, record: &SegmentRecord, segment: Bytes) -> bool {
        // Count one extra page for the segment's record and the padding of its last block.
        let bytes = segment.len() + 4096;
        lock(&self.0.cache).insert(record.key, (record.clone(), segment), bytes)
    }

    pub(crate) fn cached(&self, segment: &Id) -> Option<(SegmentRecord, Bytes)> {
        lock(&self.0.cache).get(segment).cloned()
    }

    pub(crate) fn read_shard(&self, segment: Id, index: u32) -> Result<Bytes, Refusal> {
        self.read(&Item::Segment(segment), &keyspace::shard(&segment, index))
    }

    /// Those of the shards at `indices` that can be read.
    pub(crate) fn read_shards(&self, segment: Id, indices: &[u32]) -> Vec<(u32, Bytes)> {
        let keys = Vec::from_iter(indices.iter().map(|index| keyspace::shard(&segment, *index)));
        let found = self.store().get_each(&keys).into_iter().zip(&keys).zip(indices);
        let sound = found.filter_map(|((found, key), index)| {
            Some((*index, self.note_read(&Item::Segment(segment), key, found).ok()?))
        });
        sound.collect()
    }

    /// The shards of `record` that this node has, and that verify.
    pub(crate) fn own_shards(&self, record: &SegmentRecord) -> VerifiedShards {
        let indices = self.holding(&Item::Segment(record.key)).unwrap_or_default().shards;
        VerifiedShards::of(record, self.read_shards(record.key, &indices).into_iter())
    }

    fn read(&self, item: &Item, key: &[u8]) -> Result<Bytes, Refusal> {
        self.note_read(item, key, self.store().get(key))
    }

    /// The value that was `found` under `key`, which is part of `item`. If the value is corrupt, queues the
    /// item for repair.
    fn note_read(
        &self,
        item: &Item,
        key: &[u8],
        found: Result<Option<Bytes>, Error>,
    ) -> Result<Bytes, Refusal> {
        match found {
            Err(Error::Corrupt) => {
                if self.note_damage(key) {
                    tracing::warn!(?item, "stored data is damaged, and will be fetched again");
                    self.0.repair_queue.add(item.clone(), Duration::ZERO);
                }
                Err(Refusal::Disk)
            }
            other => other?.ok_or(Refusal::Missing),
        }
    }

    /// The parts of `item` that the index lists, without those that are known to be damaged.
    pub(crate) fn holding(&self, item: &Item) -> Result<Holding, Error> {
        Ok(self.sound_part(item, self.stored(item)?))
    }

    /// The parts of `item` that the index lists, damaged or not.
    pub(crate) fn stored(&self, item: &Item) -> Result<Holding, Error> {
        let is_whole = self.store().contains(&whole_key(item))?;
        let Item::Segment(segment) = item else {
            return Ok(Holding { is_whole, shards: Vec::new() });
        };
        let keys = self.store().keys(&keyspace::shards(segment), None, MAX_SHARDS as usize)?;
        let indices = keys.iter().filter_map(|key| key.last_chunk());
        Ok(Holding { is_whole, shards: indices.map(|index| u32::from_be_bytes(*index)).collect() })
    }

    /// The `stored` parts of `item`, without those that are known to be damaged.
    pub(crate) fn sound_part(&self, item: &Item, mut stored: Holding) -> Holding {
        let damaged = lock(&self.0.damaged);
        stored.is_whole &= !damaged.contains(&whole_key(item));
        stored.shards.retain(|index| !damaged.contains(&keyspace::shard(&item.position(), *index)));
        stored
    }

    /// Like [`holding`](Self::holding), but reads every part back and leaves out any that cannot be
    /// read.
    pub(crate) fn proven_holding(&self, item: &Item) -> Result<Holding, Error> {
        let mut held = self.holding(item)?;
        held.is_whole = held.is_whole && self.read_whole(item).is_ok();
        let sound = self.read_shards(item.position(), &held.shards);
        held.shards = sound.into_iter().map(|(index, _)| index).collect();
        Ok(held)
    }

    /// The record that is stored beside this node's copy or shards of `segment`, unless that record
    /// is corrupt.
    pub(crate) fn record(&self, segment: &Id) -> Option<VerifiedRecord> {
        keyspace::load_record(self.store(), &keyspace::record(segment)).ok().flatten()
    }

    /// The entries to store beside a copy or shard of a segment: the segment's record, and its
    /// entry in the index of segments by upload.
    pub(crate) fn record_entries(record: &VerifiedRecord) -> [(Vec<u8>, Bytes); 2] {
        let segment = &record.key;
        [
            (keyspace::record(segment), encoding::encode(record.signed()).into()),
            (index_key(&record.upload(), segment), Bytes::new()),
        ]
    }

    /// Deletes the `surplus` parts of `item`. If nothing of a segment is left, also deletes its
    /// record, unless `keeps_record` is set. The caller must hold the item's lock.
    pub(crate) fn release(
        &self,
        item: &Item,
        surplus: &Holding,
        keeps_record: bool,
    ) -> Result<(), Error> {
        if let Item::Segment(segment) = item
            && !keeps_record
            && self.holding(item)?.without(surplus).is_empty()
        {
            return self
                .erase(self.record(segment).as_ref().map(VerifiedRecord::upload), &[*segment]);
        }
        self.delete(keys_of(item, surplus))
    }

    /// Lists up to `limit` segments of `upload` of which this node holds anything, starting past
    /// `after`. Each comes with the upload that it belongs to. If `upload.part` is 0, the segments
    /// of every part of a multipart upload are included.
    pub(crate) fn segments_of(
        &self,
        upload: &Upload,
        after: Option<&(Upload, Id)>,
        limit: usize,
    ) -> Result<Vec<(Upload, Id)>, Error> {
        let mut prefix = keyspace::upload(upload);
        if upload.part == 0 {
            prefix.truncate(prefix.len() - size_of_val(&upload.part));
        }
        let after = after.map(|(upload, segment)| index_key(upload, segment));
        let keys = self.store().keys(&prefix, after.as_deref(), limit)?;
        Ok(keys.iter().filter_map(|key| encoding::decode(key.get(1..)?).ok()).collect())
    }

    /// Deletes every trace of these `segments` of `upload`, damaged or not.
    pub(crate) fn erase(&self, upload: Option<Upload>, segments: &[Id]) -> Result<(), Error> {
        let mut keys = Vec::new();
        for segment in segments {
            lock(&self.0.cache).remove(segment);
            keys.extend(self.store().keys(
                &keyspace::shards(segment),
                None,
                MAX_SHARDS as usize,
            )?);
            keys.extend(
                Some(keyspace::copy(segment))
                    .filter(|key| !matches!(self.store().contains(key), Ok(false))),
            );
            let mark = upload.map(|upload| keyspace::bad_encoding(&upload.owner, segment));
            keys.extend(mark.filter(|key| !matches!(self.store().contains(key), Ok(false))));
            keys.push(keyspace::record(segment));
            keys.extend(upload.map(|upload| index_key(&upload, segment)));
        }
        self.delete(keys)
    }

    fn delete(&self, keys: Vec<Vec<u8>>) -> Result<(), Error> {
        let mut batch = Batch::new();
        keys.iter().for_each(|key| _ = batch.delete(key.clone()));
        self.store().write(batch)?;
        self.0.quota.note_deletion();
        keys.iter().for_each(|key| self.note_sound(key));
        Ok(())
    }

    /// Lists up to `limit` store keys of this `kind`, starting past `after`, each with the item
    /// that it belongs to.
    pub(crate) fn items(
        &self,
        kind: u8,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Rows, Error> {
        let keys = self.store().keys(&[kind], after, limit)?.into_iter();
        Ok(keys.map(|key| (key.clone(), Vec::from_iter(keyspace::item_of(&key)))).collect())
    }
}

fn index_key(upload: &Upload, segment: &Id) -> Vec<u8> {
    [&keyspace::upload(upload)[..], &segment.0].concat()
}

fn whole_key(item: &Item) -> Vec<u8> {
    match item {
        Item::Segment(segment) => keyspace::copy(segment),
        Item::Body(key) => keyspace::body(key),
    }
}

fn keys_of(item: &Item, holding: &Holding) -> Vec<Vec<u8>> {
    let shards = holding.shards.iter().map(|&index| keyspace::shard(&item.position(), index));
    shards.chain(holding.is_whole.then(|| whole_key(item))).collect()
}

#[cfg(test)]
mod tests {
    use datacube_client::Environment;
    use datacube_storage::MemoryStore;

    use super::*;

    #[tokio::test]
    async fn an_unreadable_value_is_not_proven_even_if_the_set_of_damaged_keys_is_full() {
        let store = Arc::new(MemoryStore::new());
        let runtime = Runtime::new(Environment::system());
        let disk =
            Disk::new(store.clone(), runtime, Arc::default(), Limits::default(), Refill::Done);
        let item = Item::Segment(Id([1; 32]));
        let all = Holding { is_whole: true, shards: vec![0, 1] };
        let keys = keys_of(&item, &all);
        disk.write(keys.iter().map(|key| (key.clone(), "value".into())).collect()).unwrap();
        assert_eq!(disk.proven_holding(&item).unwrap(), all);

        assert!((0..MAX_KNOWN_DAMAGED).all(|other| disk.note_damage(&other.to_le_bytes())));
        assert!(
            store.corrupt(&whole_key(&item))
                && store.corrupt(&keyspace::shard(&item.position(), 0))
        );
        assert_eq!(
            disk.proven_holding(&item).unwrap(),
            Holding { is_whole: false, shards: vec![1] }
        );
    }
}
