//! The shards of the `erasure` class, each of which can be verified alone.
//!
//! A shard's *fingerprint* is the Merkle root of its blocks. The owner signs two roots over
//! fingerprints: one for the 24 data shards, and one for 48 parity shards. Most of those are never
//! stored, but any node can make one later, and anyone can check it against the owner's signature. A shard
//! is stored and sent with its *path* to the root, so the record need not list fingerprints.

use std::ops::Range;

use bytes::Bytes;
use datacube_codec::reed_solomon::Code;
use datacube_codec::{Hash, merkle};
pub use datacube_planner::placement::erasure::{MOST, NEEDED};

pub const CODE: Code = match Code::new(NEEDED) {
    Ok(code) => code,
    Err(_) => panic!("the code exists"),
};

/// The length of a block, except a shard's last. It is the least at which BLAKE3 has its full speed.
pub const BLOCK_BYTES: usize = 16 << 10;
/// A path is padded with zeros to the length of the longest.
const PATH_HASHES: usize = 6;
const PATH_BYTES: usize = PATH_HASHES * size_of::<Hash>();
/// Parity is computed this many shards at a time, so that it is still in cache when it is hashed. The
/// first group is kept, since most fleets store exactly that.
const GROUP: u32 = 12;

/// What the owner signs of a segment's shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Roots {
    pub data: Hash,
    pub parity: Hash,
    pub segment_bytes: usize,
}

impl Roots {
    /// The length of a shard without its path.
    pub fn coded_bytes(&self) -> usize {
        CODE.shard_bytes(self.segment_bytes)
    }

    /// The length of a shard as it is stored and sent.
    pub fn shard_bytes(&self) -> usize {
        self.coded_bytes() + PATH_BYTES
    }

    pub fn blocks_per_shard(&self) -> usize {
        self.coded_bytes().div_ceil(BLOCK_BYTES)
    }

    /// The bytes of a shard that lie in these `blocks`.
    pub fn bytes_in(&self, blocks: &Range<usize>) -> Range<usize> {
        let at = |block: usize| block.saturating_mul(BLOCK_BYTES).min(self.coded_bytes());
        at(blocks.start)..at(blocks.end)
    }

    pub fn is_shard(&self, index: u32, shard: &[u8]) -> bool {
        shard.len() == self.shard_bytes() && {
            let (coded, path) = shard.split_at(self.coded_bytes());
            self.are_blocks(index, 0..self.blocks_per_shard(), coded, path.as_chunks().0)
        }
    }

    /// The proof of some `blocks` of a stored `shard`. `None` if it has no such blocks.
    pub fn prove(&self, shard: &[u8], blocks: Range<usize>) -> Option<Vec<Hash>> {
        let (coded, path) = shard.split_at_checked(self.coded_bytes())?;
        let mut proof = tree_of(coded).prove(blocks)?;
        proof.extend(path.as_chunks().0);
        Some(proof)
    }

    /// Whether `proof` shows that `bytes` are these `blocks` of the shard at `index`.
    pub fn are_blocks(
        &self,
        index: u32,
        blocks: Range<usize>,
        bytes: &[u8],
        proof: &[Hash],
    ) -> bool {
        let (root, count, at) = match index.checked_sub(NEEDED) {
            None => (self.data, NEEDED, index),
            Some(at) => (self.parity, MOST - NEEDED, at),
        };
        let climb = || {
            let leaves = bytes.chunks(BLOCK_BYTES);
            let (fingerprint, path) =
                merkle::climb(self.blocks_per_shard(), blocks.start, leaves, proof)?;
            let (found, padding) =
                merkle::climb(count as usize, at as usize, [&fingerprint[..]], path)?;
            Some(
                found == root
                    && path.len() == PATH_HASHES
                    && padding.iter().all(|it| *it == [0; 32]),
            )
        };
        bytes.len() == self.bytes_in(&blocks).len() && climb() == Some(true)
    }

    /// Whether `segment` is what the data shards hold.
    pub fn is_segment(&self, segment: &[u8]) -> bool {
        segment.len() == self.segment_bytes
            && CODE.with_data_shards(segment, data_tree).root() == self.data
    }

    /// The segment, from enough verified `shards`. If those are enough, `None` proves that the writer's
    /// encoding is bad.
    pub fn decode<'a>(
        &self,
        shards: impl Iterator<Item = (u32, &'a [u8])> + Clone,
    ) -> Option<Bytes> {
        let has_all_data =
            shards.clone().filter(|(index, _)| *index < NEEDED).count() == NEEDED as usize;
        let coded =
            shards.filter_map(|(index, shard)| Some((index, shard.get(..self.coded_bytes())?)));
        let segment = CODE.decode(self.segment_bytes, coded).ok()?;
        (has_all_data || self.is_segment(&segment)).then(|| segment.into())
    }
}

/// A segment with the paths of all its shards, from which any shard can be made.
pub struct Encoded {
    segment: Bytes,
    /// The first [`GROUP`] parity shards, without their paths.
    first_parity: Vec<u8>,
    data: merkle::Tree,
    parity: merkle::Tree,
}

impl Encoded {
    pub fn new(segment: Bytes) -> Self {
        let bytes = CODE.shard_bytes(segment.len());
        let transform = |first: u32| {
            let [from, to] = [0..NEEDED, first..first + GROUP].map(Vec::from_iter);
            CODE.transform(&from, &to).expect("the code has these shards")
        };
        let groups = Vec::from_iter((NEEDED..MOST).step_by(GROUP as usize).map(transform));
        let mut first_parity = vec![0; GROUP as usize * bytes];
        let mut scratch = vec![0; GROUP as usize * bytes.min(BLOCK_BYTES)];
        let mut leaves = vec![Vec::new(); MOST as usize];
        CODE.with_data_shards(&segment, |shards| {
            for start in (0..bytes).step_by(BLOCK_BYTES) {
                let block = start..bytes.min(start + BLOCK_BYTES);
                let inputs = Vec::from_iter(shards.iter().map(|shard| &shard[block.clone()]));
                let mut hashes = Vec::from_iter(inputs.iter().copied().map(merkle::leaf));
                for (number, group) in groups.iter().enumerate() {
                    let mut outputs: Vec<&mut [u8]> = match number {
                        0 => first_parity
                            .chunks_mut(bytes)
                            .map(|it| &mut it[block.clone()])
                            .collect(),
                        _ => scratch.chunks_mut(block.len()).take(GROUP as usize).collect(),
                    };
                    group.apply(&inputs, &mut outputs).expect("the blocks are of one length");
                    hashes.extend(outputs.iter().map(|output| merkle::leaf(output)));
                }
                leaves.iter_mut().zip(hashes).for_each(|(leaves, hash)| leaves.push(hash));
            }
        });
        let fingerprints =
            Vec::from_iter(leaves.into_iter().map(|it| merkle::Tree::of_leaves(it).root()));
        let (data, parity) = fingerprints.split_at(NEEDED as usize);
        Self { segment, first_parity, data: tree_over(data), parity: tree_over(parity) }
    }

    pub fn segment(&self) -> &Bytes {
        &self.segment
    }

    pub fn roots(&self) -> Roots {
        Roots {
            data: self.data.root(),
            parity: self.parity.root(),
            segment_bytes: self.segment.len(),
        }
    }

    /// The shards at `indices`, each with its path, end to end. `None` if an index is out of range.
    pub fn shards(&self, indices: &[u32]) -> Option<Bytes> {
        let bytes = CODE.shard_bytes(self.segment.len());
        let later = Vec::from_iter(indices.iter().copied().filter(|it| *it >= NEEDED + GROUP));
        let made =
            if later.is_empty() { Vec::new() } else { CODE.shards(&self.segment, &later).ok()? };
        let mut made = made.chunks(bytes);
        let mut body = Vec::with_capacity(indices.len() * (bytes + PATH_BYTES));
        for index in indices {
            let start = body.len();
            let (tree, at, coded) = match index.checked_sub(NEEDED).map(|at| at as usize) {
                None => {
                    let at = *index as usize;
                    (&self.data, at, self.segment.chunks(bytes).nth(at).unwrap_or_default())
                }
                Some(at) => {
                    let kept = self.first_parity.chunks(bytes).nth(at);
                    (&self.parity, at, kept.or_else(|| made.next())?)
                }
            };
            body.extend_from_slice(coded);
            body.resize(start + bytes, 0);
            body.extend_from_slice(tree.prove(at..at + 1)?.as_flattened());
            body.resize(start + bytes + PATH_BYTES, 0);
        }
        Some(body.into())
    }

    /// Makes the first parity shard wrong, and the roots agree with it, as a faulty writer might.
    #[doc(hidden)]
    pub fn spoiled(mut self) -> Self {
        let bytes = CODE.shard_bytes(self.segment.len());
        self.first_parity[0] ^= 1;
        let later = CODE.shards(&self.segment, &Vec::from_iter(NEEDED + GROUP..MOST));
        let parity = [&self.first_parity[..], &later.expect("the code has these shards")].concat();
        self.parity = data_tree(&Vec::from_iter(parity.chunks(bytes)));
        self
    }
}

fn tree_of(coded: &[u8]) -> merkle::Tree {
    merkle::Tree::new(coded.chunks(BLOCK_BYTES))
}

fn tree_over(fingerprints: &[Hash]) -> merkle::Tree {
    merkle::Tree::new(fingerprints.iter().map(Hash::as_slice))
}

fn data_tree(shards: &[&[u8]]) -> merkle::Tree {
    tree_over(&Vec::from_iter(shards.iter().map(|shard| tree_of(shard).root())))
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Id;

    use super::*;

    fn encoded(bytes: usize) -> Encoded {
        Encoded::new((0..bytes).map(|at| (at * at % 251) as u8).collect())
    }

    fn decode(encoded: &Encoded, indices: Range<u32>) -> Option<Bytes> {
        let shards = encoded.shards(&Vec::from_iter(indices.clone())).unwrap();
        encoded.roots().decode(indices.zip(shards.chunks(encoded.roots().shard_bytes())))
    }

    #[test]
    fn every_shard_verifies_alone_and_any_24_decode() {
        for bytes in [1, 4113, 24 * BLOCK_BYTES, 24 * BLOCK_BYTES + 1, 900_000] {
            let encoded = encoded(bytes);
            let roots = encoded.roots();
            assert!(roots.is_segment(encoded.segment()) && encoded.shards(&[MOST]).is_none());
            for index in 0..MOST {
                let shard = encoded.shards(&[index]).unwrap();
                assert!(roots.is_shard(index, &shard) && !roots.is_shard(index, &shard[1..]));
                assert!(bytes == 1 || !roots.is_shard(index + 1, &shard) || index < NEEDED);
                for at in [0, roots.coded_bytes() - 1, roots.coded_bytes(), shard.len() - 1] {
                    let mut damaged = shard.to_vec();
                    damaged[at] ^= 1;
                    assert!(!roots.is_shard(index, &damaged));
                }
            }
            for first in [0, 12, 48] {
                assert_eq!(
                    decode(&encoded, first..first + NEEDED).as_ref(),
                    Some(encoded.segment())
                );
            }
        }
    }

    #[test]
    fn a_run_of_blocks_is_proved_and_nothing_else_is() {
        let encoded = encoded(1_000_000);
        let roots = encoded.roots();
        let shard = encoded.shards(&[30]).unwrap();
        assert_eq!((roots.blocks_per_shard(), roots.prove(&shard, 2..4)), (3, None));
        for blocks in [0..1, 1..3, 2..3, 0..3] {
            let proof = roots.prove(&shard, blocks.clone()).unwrap();
            let bytes = &shard[roots.bytes_in(&blocks)];
            assert!(roots.are_blocks(30, blocks.clone(), bytes, &proof));
            assert!(!roots.are_blocks(31, blocks.clone(), bytes, &proof));
            assert!(!roots.are_blocks(30, blocks.start + 1..blocks.end + 1, bytes, &proof));
            assert!(!roots.are_blocks(30, blocks, bytes, &proof[1..]));
        }
    }

    #[test]
    fn a_bad_encoding_decodes_to_the_data_or_to_nothing() {
        let spoiled = encoded(50_000).spoiled();
        assert!(spoiled.roots().is_shard(NEEDED, &spoiled.shards(&[NEEDED]).unwrap()));
        assert_eq!(decode(&spoiled, 0..NEEDED).as_ref(), Some(spoiled.segment()));
        assert_eq!(decode(&spoiled, 1..NEEDED + 1), None);
        assert_ne!(Encoded::new(spoiled.segment().clone()).roots(), spoiled.roots());
    }

    /// Stored shards stop verifying if these ever change.
    #[test]
    fn golden_bytes_pin_the_shards_and_their_paths() {
        let shards = encoded(500_000).shards(&[0, 23, 24, 71]).unwrap();
        assert_eq!(format!("{:.16}", Id::of(&shards)), "1ab97d66aaf16ded");
    }
}
