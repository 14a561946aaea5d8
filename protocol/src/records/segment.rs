//! A segment's record, its encoding, and the receipts that holders sign for it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use datacube_codec::online::{Code, Encoder, Graph};
use datacube_codec::{Hash, Scheme, merkle};
use datacube_overlay::{Id, PublicKey, Signable, Signed, encoding};
use datacube_planner::classes;
use serde::{Deserialize, Serialize};

use super::class::{Kind, Recipe};
use super::erasure::{self, Encoded, Roots};
use super::item::{Holding, MAX_SHARDS};
use super::leaves::Leaves;
use super::object::ObjectId;
use super::roster::{MAX_FORMER, Roster};
use super::upload::Upload;

/// The longest segment: 4 MiB, and room for the cipher's tags.
pub const MAX_SEALED_BYTES: usize = (4 << 20) + 4096;

/// Shards are made in groups of this size, so fingerprinting never has them all in memory.
const SHARDS_PER_PASS: usize = 12;

/// A segment that is recorded with its name has this many bytes of its bucket's position at the start of
/// its key. So the two always have one home cluster.
pub const SHARED_POSITION_BYTES: usize = 8;

/// A segment's metadata: what is computed from its bytes, and the upload that it is part of.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
// The derived code covers all but the roster. See `segment_encoding.rs`.
#[serde(remote = "Self")]
pub struct SegmentRecord {
    /// The segment's key: a hash of the owner's public key and the other signed fields.
    pub key: Id,
    pub bytes: u32,
    pub kind: Kind,
    /// The Merkle root of its [`Leaves`], or in the `erasure` class of its parity shards.
    pub root: Hash,
    /// One fingerprint for each shard that the segment was written with. The `erasure` class has none.
    fingerprints: Vec<Hash>,
    /// The most shards that one node may hold. Except in the `private` class, the first
    /// `sufficient` shards are enough to decode.
    sufficient: u32,
    /// The segment's hash, or `root` for a kind that is written directly. It seeds the code. In the
    /// `erasure` class, it is the Merkle root of the data shards.
    pub content: Id,
    /// The position of the bucket, whose home cluster has the upload's lease.
    bucket: Id,
    object: ObjectId,
    part: u64,
    /// The fingerprints of shards that the home cluster added later. The owner does not sign them.
    added: Vec<Hash>,
    /// The holders, in the classes that list them. The owner does not sign the roster.
    #[serde(skip)]
    pub roster: Roster,
}

impl Signable for SegmentRecord {
    const PURPOSE: &'static str = "segment";

    fn covered(&self) -> impl Serialize {
        self.as_signed()
    }
}

impl Upload {
    pub fn of_segment(signed: &Signed<SegmentRecord>) -> Self {
        let SegmentRecord { bucket, object, part, .. } = *signed.unverified();
        Self { bucket, object, owner: *signed.signer(), part }
    }
}

impl SegmentRecord {
    /// Encodes `segment` and returns its record, with no holders on the roster. For a `private`
    /// segment it also returns the shards, because no node can make those.
    pub fn new(segment: &[u8], recipe: Recipe, upload: Upload) -> (Self, Vec<Bytes>) {
        let Recipe { kind, mut shards } = recipe;
        if kind.is_reed_solomon() {
            let encoded = Encoded::new(Bytes::copy_from_slice(segment));
            return (Self::of_encoded(&encoded, kind, upload), Vec::new());
        }
        let content = if kind.is_written_directly() { Id([0; 32]) } else { Id::of(segment) };
        if kind.is_online() {
            shards = kind.scheme().shards_with_margin(&content.0, shards).min(MAX_SHARDS);
        }
        let mut record = Self { content, ..Self::blank(segment.len(), kind, upload) };
        let shards = record.encode(segment, shards);
        (record.keyed(&upload.owner), shards)
    }

    /// The record of a segment of the `erasure` class, with no holders on the roster.
    pub fn of_encoded(encoded: &Encoded, kind: Kind, upload: Upload) -> Self {
        let Roots { data, parity, segment_bytes } = encoded.roots();
        let blank = Self::blank(segment_bytes, kind, upload);
        Self { content: Id(data), root: parity, sufficient: erasure::NEEDED, ..blank }
            .keyed(&upload.owner)
    }

    fn blank(bytes: usize, kind: Kind, Upload { bucket, object, part, .. }: Upload) -> Self {
        let (root, fingerprints, sufficient, added, roster) = Default::default();
        let [key, content] = [Id([0; 32]); 2];
        let bytes = bytes as u32;
        Self {
            key,
            bytes,
            kind,
            root,
            fingerprints,
            sufficient,
            content,
            bucket,
            object,
            part,
            added,
            roster,
        }
    }

    fn keyed(mut self, owner: &PublicKey) -> Self {
        self.key = self.key_for(owner);
        self.roster.holders = vec![None; self.places()];
        self
    }

    /// What verifies its shards, in the `erasure` class.
    pub fn roots(&self) -> Option<Roots> {
        let segment_bytes = self.bytes as usize;
        self.kind.is_reed_solomon().then_some(Roots {
            data: self.content.0,
            parity: self.root,
            segment_bytes,
        })
    }

    /// The position around which its holders are chosen. The keys of a bucket's `erasure` segments all
    /// lie together, so they would not do.
    pub fn centre(&self) -> Id {
        if self.kind.lease().is_some() { Id::of(&self.key.0) } else { self.key }
    }

    /// Whether encoding `segment` gives exactly this record. False for a directly written kind.
    pub fn describes(&self, segment: &[u8]) -> bool {
        let is_same = || {
            let mut made = self.clone();
            made.encode(segment, self.shards());
            made.added = made.fingerprints.split_off(self.fingerprints.len());
            made == *self
        };
        self.is_well_formed()
            && !self.kind.is_written_directly()
            && self.is_segment(segment)
            && is_same()
    }

    pub fn is_segment(&self, segment: &[u8]) -> bool {
        if let Some(roots) = self.roots() {
            return roots.is_segment(segment);
        }
        segment.len() == self.bytes as usize
            && match self.kind.is_written_directly() {
                true => self.leaves().plain_tree(segment).root() == self.root,
                false => Id::of(segment) == self.content,
            }
    }

    /// Whether a holder of `segment` could pass a challenge against `root`. That is in doubt only for
    /// a copy on a roster that went through the home cluster, which may have vouched for a wrong root.
    pub fn can_prove(&self, segment: &[u8]) -> bool {
        if self.kind.copies() == 0 || self.kind.is_written_directly() {
            return true;
        }
        let tree = match self.kind.is_online() {
            true => Encoder::new(&self.graph(), segment).merkle_tree(),
            false => self.leaves().plain_tree(segment),
        };
        tree.root() == self.root
    }

    /// This record with `more` shards, given its `segment`.
    pub fn extended(&self, segment: &[u8], more: u32) -> Self {
        let mut whole = self.clone();
        whole.encode(segment, self.shards() + more);
        Self { added: whole.fingerprints.split_off(self.fingerprints.len()), ..self.clone() }
    }

    /// This record as it was when it had no more than `shards`.
    pub fn cut_to(&self, shards: u32) -> Self {
        let mut cut = self.clone();
        cut.added.truncate(shards.saturating_sub(self.first_shards()) as usize);
        cut
    }

    /// This record for a home cluster that lacks it: no added shards, and roster revision 0.
    pub fn afresh(&self) -> Self {
        self.cut_to(0).with_roster(Roster { revision: 0, ..self.roster.clone() })
    }

    /// What its owner's signature covers.
    fn as_signed(&self) -> Self {
        self.cut_to(0).with_roster(Roster::default())
    }

    pub fn with_roster(&self, roster: Roster) -> Self {
        Self { roster, ..self.clone() }
    }

    /// The segment key: a hash of `owner` and of every other field that the owner signs.
    ///
    /// Nodes store, challenge and erase by key, and most never see the whole segment. Hashing the
    /// owner stops anyone from claiming another's segment and releasing it. Hashing the rest stops
    /// an owner from giving a holder one thing and having the holder challenged on another.
    pub(super) fn key_for(&self, owner: &PublicKey) -> Id {
        let keyless = Self { key: Id([0; 32]), ..self.as_signed() };
        let mut key = encoding::digest("datacube segment key 1", &(owner, keyless));
        if self.kind.lease().is_some() {
            key[..SHARED_POSITION_BYTES].copy_from_slice(&self.bucket.0[..SHARED_POSITION_BYTES]);
        }
        Id(key)
    }

    /// The graph of the segment's Online code. Meaningless for other codes.
    pub fn graph(&self) -> Graph {
        Graph::new(&Code::standard(), self.content.0)
    }

    /// Sets the fields computed from `segment`, for `shards` shards. Returns the shards if private.
    fn encode(&mut self, segment: &[u8], shards: u32) -> Vec<Bytes> {
        let scheme = self.kind.scheme();
        let indices = Vec::from_iter(0..shards);
        let shard_bytes = self.shard_bytes();
        let fingerprints = |made: &[u8]| {
            Vec::from_iter(made.chunks(shard_bytes).map(|shard| scheme.fingerprint(shard)))
        };
        if self.kind.is_online() {
            let graph = self.graph();
            let encoder = Encoder::new(&graph, segment);
            // The tree comes first: building it caches the auxiliary blocks for every pass.
            (self.root, self.sufficient) =
                (encoder.merkle_tree().root(), graph.sufficient_shards());
            self.fingerprints = indices
                .chunks(SHARDS_PER_PASS)
                .flat_map(|group| fingerprints(&encoder.shards(group)))
                .collect();
            return Vec::new();
        }
        (self.root, self.sufficient) =
            (self.leaves().plain_tree(segment).root(), self.fixed_limit());
        if self.kind.is_written_directly() {
            self.content = Id(self.root);
        }
        if self.kind.is_repaired_by_owner() {
            let made = self.make_shards(segment, &indices);
            self.fingerprints = fingerprints(&made);
            return made.chunks(shard_bytes).map(|shard| made.slice_ref(shard)).collect();
        }
        self.fingerprints = indices
            .chunks(SHARDS_PER_PASS)
            .flat_map(|group| fingerprints(&self.make_shards(segment, group)))
            .collect();
        Vec::new()
    }

    /// The value of [`sufficient`](Self::sufficient) for codes where no graph determines it.
    fn fixed_limit(&self) -> u32 {
        match self.kind {
            Kind::Archive { needed } => needed.into(),
            Kind::Private { .. } => Scheme::lt().least_shards() - 1,
            Kind::Erasure { .. } => erasure::NEEDED,
            Kind::Hybrid | Kind::Lean | Kind::Replicated { .. } => 0,
        }
    }

    pub fn is_well_formed(&self) -> bool {
        let shards = self.fingerprints.len() + self.added.len();
        let limit = self.sufficient as usize;
        let has_shape = match self.kind {
            Kind::Hybrid | Kind::Lean => (1..=self.fingerprints.len()).contains(&limit),
            Kind::Replicated { copies } => {
                (1..=classes::MAX_COPIES).contains(&copies.into()) && shards == 0
            }
            Kind::Archive { .. } => {
                self.kind.regenerating().is_some()
                    && (limit..=classes::MAX_ARCHIVE_SHARDS as usize).contains(&shards)
            }
            Kind::Private { in_cloud } => usize::from(in_cloud) <= limit && limit < shards,
            Kind::Erasure { .. } => shards == 0,
        };
        (1..=MAX_SEALED_BYTES).contains(&(self.bytes as usize))
            && shards <= MAX_SHARDS as usize
            && has_shape
            && (self.kind.is_online() || self.sufficient == self.fixed_limit())
            && if self.kind.has_roster() {
                self.added.is_empty() && self.has_sound_roster()
            } else {
                self.roster == Roster::default()
            }
    }

    /// Checks the roster: no node may have two copies, a copy and shards, or too many shards.
    fn has_sound_roster(&self) -> bool {
        let Roster { holders, former, .. } = &self.roster;
        let listed = |places: usize| holders.iter().take(places).flatten().count();
        let is_fair = |share: &Holding| {
            share.shards.len() <= if share.is_whole { 0 } else { self.sufficient as usize }
        };
        holders.len() == self.places()
            && former.len() <= MAX_FORMER
            && listed(self.kind.in_cloud() as usize) == 0
            && self.shares().values().all(is_fair)
            && self.shares().values().filter(|share| share.is_whole).count()
                == listed(self.kind.copies())
    }

    /// The number of places on the roster.
    fn places(&self) -> usize {
        if self.kind.has_roster() { self.kind.copies() + self.shards() as usize } else { 0 }
    }

    /// What each node on the roster should hold.
    pub fn shares(&self) -> BTreeMap<Id, Holding> {
        self.roster.shares(self.kind.copies())
    }

    pub fn shards(&self) -> u32 {
        self.first_shards() + self.added.len() as u32
    }

    /// How many shards the owner has signed for.
    pub fn first_shards(&self) -> u32 {
        if self.kind.is_reed_solomon() { erasure::MOST } else { self.fingerprints.len() as u32 }
    }

    pub fn fingerprint(&self, index: u32) -> Option<&Hash> {
        self.fingerprints.iter().chain(&self.added).nth(index as usize)
    }

    pub fn shard_bytes(&self) -> usize {
        let plain = || self.kind.scheme().shard_bytes(self.bytes as usize);
        self.roots().map_or_else(plain, |roots| roots.shard_bytes())
    }

    /// The size of one shard, or of one copy if there are no shards.
    pub fn place_bytes(&self) -> usize {
        if self.shards() > 0 { self.shard_bytes() } else { self.bytes as usize }
    }

    /// The size of `holding` in bytes.
    pub fn bytes_of(&self, holding: &Holding) -> usize {
        if holding.is_whole {
            self.bytes as usize
        } else {
            holding.shards.len() * self.shard_bytes()
        }
    }

    pub fn is_shard(&self, index: u32, shard: &[u8]) -> bool {
        if let Some(roots) = self.roots() {
            return roots.is_shard(index, shard);
        }
        // An owner could sign a shard of the wrong length, for which no holder could give a proof.
        shard.len() == self.shard_bytes()
            && self.fingerprint(index) == Some(&self.kind.scheme().fingerprint(shard))
    }

    pub fn blocks_per_shard(&self) -> usize {
        self.roots()
            .map_or_else(|| self.kind.scheme().blocks_per_shard(), |it| it.blocks_per_shard())
    }

    /// The bytes of a shard that lie in one of its blocks.
    pub fn block_range(&self, block: usize) -> Range<usize> {
        let bytes = self.shard_bytes() / self.blocks_per_shard();
        self.roots()
            .map_or(block * bytes..(block + 1) * bytes, |it| it.bytes_in(&(block..block + 1)))
    }

    /// The proof of one block of a stored `shard`. `None` if it has no such block.
    pub fn prove_block(&self, shard: &[u8], block: usize) -> Option<Vec<Hash>> {
        match self.roots() {
            Some(roots) => roots.prove(shard, block..block + 1),
            None => self.kind.scheme().shard_tree(shard).prove(block..block + 1),
        }
    }

    /// Whether `proof` shows that `bytes` are this `block` of the shard at `index`.
    pub fn is_block(&self, index: u32, block: usize, bytes: &[u8], proof: &[Hash]) -> bool {
        match self.roots() {
            Some(roots) => roots.are_blocks(index, block..block + 1, bytes, proof),
            None => self.fingerprint(index).is_some_and(|root| {
                merkle::verify(root, self.blocks_per_shard(), block, [bytes], proof)
            }),
        }
    }

    pub fn sufficient(&self) -> u32 {
        self.sufficient
    }

    pub fn leaves(&self) -> Leaves {
        Leaves::new(self.kind.is_online(), self.bytes as usize)
    }

    /// The shards at `indices`, concatenated. Empty if any index is out of range for the code.
    pub fn make_shards(&self, segment: &[u8], indices: &[u32]) -> Bytes {
        if self.kind.is_reed_solomon() {
            return Encoded::new(Bytes::copy_from_slice(segment))
                .shards(indices)
                .unwrap_or_default();
        }
        self.kind.scheme().shards(&self.content.0, segment, indices).unwrap_or_default().into()
    }

    pub fn decodes(&self, shards: impl IntoIterator<Item = u32>) -> bool {
        self.kind.scheme().decodes(&self.content.0, shards)
    }

    /// Whether `holdings` together have a whole copy, or shards that decode.
    pub fn is_within<'a>(&self, holdings: impl Iterator<Item = &'a Holding> + Clone) -> bool {
        let shards =
            BTreeSet::from_iter(holdings.clone().flat_map(|holding| &holding.shards).copied());
        holdings.into_iter().any(|holding| holding.is_whole) || self.decodes(shards)
    }

    /// A small subset of `available` that decodes, preferring shards early in the list.
    pub fn choose(&self, available: &[u32]) -> Option<Vec<u32>> {
        self.kind.scheme().choose(&self.content.0, available)
    }

    /// The segment, if these verified `shards` decode to it.
    pub fn decode(&self, shards: &BTreeMap<u32, Bytes>) -> Option<Bytes> {
        let shards = shards.iter().map(|(index, shard)| (*index, &shard[..]));
        if let Some(roots) = self.roots() {
            return roots.decode(shards);
        }
        let segment = self.kind.scheme().decode(&self.content.0, self.bytes as usize, shards).ok();
        segment.filter(|segment| self.is_segment(segment)).map(Bytes::from)
    }

    /// The Merkle proof and the bytes of `count` of the segment's [`Leaves`], from `first` on.
    pub fn prove(&self, segment: &[u8], first: u32, count: u32) -> Option<(Vec<Hash>, Bytes)> {
        let run = first as usize..first as usize + count as usize;
        let prove = |blocks: Vec<&[u8]>| {
            let proof = merkle::Tree::new(blocks.iter().copied()).prove(run.clone())?;
            Some((proof, blocks[run].concat().into()))
        };
        match self.kind.is_online() {
            true => prove(Encoder::new(&self.graph(), segment).composite_blocks().collect()),
            false => prove(segment.chunks(self.leaves().block_bytes).collect()),
        }
    }
}

/// What a voter signs: "I have this segment on disk, and encoding it gave me this record." The
/// receipt covers the owner's signature too, so no other owner can use it. For a directly written
/// segment, or a revised roster, it says only that the record is acceptable.
#[derive(Serialize)]
pub struct CopyReceipt<'a>(pub &'a Signed<SegmentRecord>);

impl Signable for CopyReceipt<'_> {
    const PURPOSE: &'static str = "copy receipt";
}

/// What a holder signs: "I have this copy or these shards on disk, with the segment's record."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareReceipt {
    pub segment: Id,
    pub holding: Holding,
    /// The signer's id, and the epoch of its view.
    pub holder: (Id, u64),
}

impl Signable for ShareReceipt {
    const PURPOSE: &'static str = "share receipt";
}

#[cfg(test)]
mod tests;
