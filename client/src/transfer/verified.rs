//! Shards that have been checked against their record.

use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_overlay::Id;
use datacube_protocol::keyspace;
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::records::erasure::Encoded;

/// Shards that match their fingerprints, by index.
#[derive(Default, Clone)]
pub struct VerifiedShards(pub(super) BTreeMap<u32, Bytes>);

impl VerifiedShards {
    /// Keeps the `shards` that match their fingerprints in `record`.
    pub fn of(record: &SegmentRecord, shards: impl Iterator<Item = (u32, Bytes)>) -> Self {
        Self(shards.filter(|(index, shard)| record.is_shard(*index, shard)).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn has(&self, index: u32) -> bool {
        self.0.contains_key(&index)
    }

    pub fn indices(&self) -> impl Iterator<Item = u32> {
        self.0.keys().copied()
    }

    pub fn add(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// The segment, if the shards decode to it. This may block.
    pub fn decode(&self, record: &SegmentRecord) -> Option<Bytes> {
        record.decode(&self.0)
    }

    /// Decodes an `erasure` segment, and encodes it again. If the shards are enough to decode, `None` proves
    /// that the writer's encoding is bad. This may block.
    pub fn encode_again(&self, record: &SegmentRecord) -> Option<Encoded> {
        self.decode(record).map(Encoded::new).filter(|it| Some(it.roots()) == record.roots())
    }

    /// Those of the shards that are `wanted`.
    pub fn only(mut self, wanted: &[u32]) -> Self {
        self.0.retain(|index, _| wanted.contains(index));
        self
    }

    /// Each shard, with the key under which a node stores it.
    pub fn into_entries(self, segment: &Id) -> Vec<(Vec<u8>, Bytes)> {
        self.0.into_iter().map(|(index, shard)| (keyspace::shard(segment, index), shard)).collect()
    }

    /// Splits `body` into the shards with these `indices`, and keeps the ones that match their
    /// fingerprints.
    pub fn sift(record: &SegmentRecord, indices: &[u32], body: &Bytes) -> Self {
        let shards = indices.iter().zip(body.chunks(record.shard_bytes()));
        Self::of(record, shards.map(|(&index, shard)| (index, body.slice_ref(shard))))
    }
}
