//! What a segment is, how it is coded, and who has said that they hold it.

use datacube_codec::Hash;
use datacube_codec::online::{Code, Encoder, Graph, fingerprint};
use datacube_overlay::{Id, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use super::{ObjectId, Upload};

/// The longest segment: 4 MiB, and room for the cipher's tags.
pub(crate) const MAX_SEALED_BYTES: usize = (4 << 20) + 4096;
pub(crate) const MAX_SHARDS: u32 = 96;

/// Made in groups this size, so that fingerprinting never holds a whole stretch of shards.
const SHARDS_PER_PASS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Coding {
    StandardOnline,
}

/// Everything that follows from a segment's bytes, and the upload that it is part of.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentRecord {
    /// See [`segment_key`].
    pub(crate) key: Id,
    pub(crate) bytes: u32,
    coding: Coding,
    /// The Merkle root of its composite blocks.
    pub(crate) root: Hash,
    /// One for each shard.
    fingerprints: Vec<Hash>,
    /// This many shards, from the first, decode.
    sufficient: u32,
    /// The position of the bucket whose home has the upload's lease.
    bucket: Id,
    object: ObjectId,
    /// The fingerprints of shards that its home has added since. The owner has not signed these.
    added: Vec<Hash>,
}

impl Signable for SegmentRecord {
    const PURPOSE: &'static str = "segment";

    fn covered(&self) -> impl Serialize {
        self.cut_to(self.first_shards())
    }
}

impl Upload {
    pub(crate) fn of_segment(signed: &Signed<SegmentRecord>) -> Self {
        let SegmentRecord { bucket, object, .. } = *signed.unverified();
        Self { bucket, object, owner: *signed.signer() }
    }
}

/// The hash of a segment, keyed by its owner. With a plain hash, a node that had seen the bytes
/// could record them as its own first, and so make the owner's write fail.
pub(crate) fn segment_key(owner: &PublicKey, segment: &[u8]) -> Id {
    Id(blake3::keyed_hash(&owner.0, segment).into())
}

/// The code graph of the segment with this key.
pub(crate) fn graph_of(key: &Id) -> Graph {
    Graph::new(&Code::standard(), key.0)
}

impl SegmentRecord {
    /// Encodes `segment` into `wanted_shards`, or more if those would have no margin.
    pub(crate) fn new(
        owner: &PublicKey,
        segment: &[u8],
        wanted_shards: u32,
        bucket: Id,
        object: ObjectId,
    ) -> Self {
        let key = segment_key(owner, segment);
        let graph = graph_of(&key);
        let shards = graph.shards_with_margin(wanted_shards).min(MAX_SHARDS);
        Self::encode(key, &graph, segment, shards, bucket, object)
    }

    /// Whether encoding `segment` gives exactly this record.
    pub(crate) fn describes(&self, owner: &PublicKey, segment: &[u8]) -> bool {
        self.is_well_formed()
            && segment_key(owner, segment) == self.key
            && self.all_fingerprints()
                == Self::encode(
                    self.key,
                    &graph_of(&self.key),
                    segment,
                    self.shards(),
                    self.bucket,
                    self.object,
                )
    }

    /// This record with `more` shards, given its `segment`.
    pub(crate) fn extended(&self, segment: &[u8], more: u32) -> Self {
        let mut whole = Self::encode(
            self.key,
            &graph_of(&self.key),
            segment,
            self.shards() + more,
            self.bucket,
            self.object,
        );
        Self { added: whole.fingerprints.split_off(self.fingerprints.len()), ..self.clone() }
    }

    /// This record as it was when it had no more than `shards`.
    pub(crate) fn cut_to(&self, shards: u32) -> Self {
        let mut cut = self.clone();
        cut.added.truncate(shards.saturating_sub(self.first_shards()) as usize);
        cut
    }

    fn all_fingerprints(&self) -> Self {
        let fingerprints = [&self.fingerprints[..], &self.added].concat();
        Self { fingerprints, added: Vec::new(), ..self.clone() }
    }

    fn encode(
        key: Id,
        graph: &Graph,
        segment: &[u8],
        shards: u32,
        bucket: Id,
        object: ObjectId,
    ) -> Self {
        let encoder = Encoder::new(graph, segment);
        let shard_bytes = graph.code().shard_bytes(segment.len());
        let mut fingerprints = Vec::new();
        for group in Vec::from_iter(0..shards).chunks(SHARDS_PER_PASS) {
            fingerprints.extend(
                encoder
                    .shards(group)
                    .chunks(shard_bytes)
                    .map(|shard| fingerprint(graph.code(), shard)),
            );
        }
        Self {
            key,
            bytes: segment.len() as u32,
            coding: Coding::StandardOnline,
            root: encoder.merkle_tree().root(),
            fingerprints,
            sufficient: graph.sufficient_shards(),
            bucket,
            object,
            added: Vec::new(),
        }
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        (1..=MAX_SEALED_BYTES).contains(&(self.bytes as usize))
            && self.fingerprints.len() + self.added.len() <= MAX_SHARDS as usize
            && (1..=self.first_shards()).contains(&self.sufficient)
    }

    pub(crate) fn shards(&self) -> u32 {
        self.first_shards() + self.added.len() as u32
    }

    /// How many shards it was written with.
    pub(crate) fn first_shards(&self) -> u32 {
        self.fingerprints.len() as u32
    }

    pub(crate) fn fingerprint(&self, index: u32) -> Option<&Hash> {
        self.fingerprints.iter().chain(&self.added).nth(index as usize)
    }

    pub(crate) fn shard_bytes(&self) -> usize {
        Code::standard().shard_bytes(self.bytes as usize)
    }

    pub(crate) fn is_shard(&self, index: u32, shard: &[u8]) -> bool {
        self.fingerprint(index) == Some(&fingerprint(&Code::standard(), shard))
    }

    pub(crate) fn sufficient(&self) -> u32 {
        self.sufficient
    }
}

/// "I have this segment on disk, and encoding it gave me this record." It covers the owner's
/// signature too, so that no one else can use it.
#[derive(Serialize)]
pub(crate) struct CopyReceipt<'a>(pub(crate) &'a Signed<SegmentRecord>);

impl Signable for CopyReceipt<'_> {
    const PURPOSE: &'static str = "copy receipt";
}

/// "I have these shards on disk, and the record of their segment."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ShardReceipt {
    pub(crate) segment: Id,
    pub(crate) indices: Vec<u32>,
    /// The signer's id, and the epoch of its view.
    pub(crate) holder: (Id, u64),
}

impl Signable for ShardReceipt {
    const PURPOSE: &'static str = "shard receipt";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_cannot_plant_a_bad_encoding() {
        let (segment, owner) = ([7; 10_000], PublicKey([1; 32]));
        let honest = SegmentRecord::new(&owner, &segment, 24, Id([0; 32]), ObjectId([0; 16]));
        assert!(honest.describes(&owner, &segment) && !honest.describes(&owner, &segment[1..]));
        assert!(!honest.describes(&PublicKey([2; 32]), &segment));
        let edits: [fn(&mut SegmentRecord); 5] = [
            |record| record.fingerprints[23][0] ^= 1,
            |record| record.root[0] ^= 1,
            |record| record.bytes += 1,
            |record| record.sufficient -= 1,
            |record| record.fingerprints.truncate(record.sufficient as usize - 1),
        ];
        for edit in edits {
            let mut planted = honest.clone();
            edit(&mut planted);
            assert!(!planted.describes(&owner, &segment));
        }
    }
}
