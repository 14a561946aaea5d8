//! Shards that have been checked against their record.

use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_overlay::{Contact, Signed, encoding};

use super::Fetcher;
use crate::keyspace;
use crate::records::SegmentRecord;
use crate::wire::{Failure, GetShards};

/// Shards that match their fingerprints, by index.
pub(crate) struct VerifiedShards(pub(super) BTreeMap<u32, Bytes>);

impl VerifiedShards {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Each shard with its key in a store, and the record, which stays with them.
    pub(crate) fn into_entries(self, record: &Signed<SegmentRecord>) -> Vec<(Vec<u8>, Bytes)> {
        let segment = &record.unverified().key;
        let shards =
            self.0.into_iter().map(|(index, shard)| (keyspace::shard(segment, index), shard));
        shards.chain([(keyspace::record(segment), encoding::encode(record).into())]).collect()
    }

    /// Those among `indices`, laid end to end in `body`, that are genuine.
    pub(crate) fn sift(record: &SegmentRecord, indices: &[u32], body: &Bytes) -> Self {
        let shards = indices.iter().zip(body.chunks(record.shard_bytes()));
        let genuine = shards.filter(|(index, shard)| record.is_shard(**index, shard));
        Self(genuine.map(|(&index, shard)| (index, body.slice_ref(shard))).collect())
    }
}

impl Fetcher {
    pub(super) async fn shards_from(
        &self,
        holder: &Contact,
        record: &SegmentRecord,
        indices: Vec<u32>,
    ) -> Result<VerifiedShards, Failure> {
        let (sent, body) =
            self.peers.call(holder, GetShards { segment: record.key, indices }).await?;
        let (record, count) = (record.clone(), sent.len());
        let shards =
            self.peers.runtime().offload(move || VerifiedShards::sift(&record, &sent, &body)).await;
        if shards.0.len() < count {
            tracing::warn!(node = %holder.address, "a node sent shards that do not verify");
            self.peers.demote(&holder.key);
        }
        Ok(shards)
    }
}
