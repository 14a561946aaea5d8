//! Merkle trees over blocks, with one proof for any run of neighbouring leaves.
//!
//! Leaves and inner nodes are hashed under different keys, so neither can pass for the other. A
//! node without a sibling moves up unchanged, and the root covers the number of leaves.

use std::ops::Range;

use crate::Hash;

const LEAF_KEY: &Hash = b"datacube merkle tree 1: a leaf  ";
const NODE_KEY: &Hash = b"datacube merkle tree 1: a node  ";
const ROOT_KEY: &Hash = b"datacube merkle tree 1: the root";

/// Every level of a tree, leaves first.
#[derive(Debug, Clone)]
pub struct Tree {
    levels: Vec<Vec<Hash>>,
}

impl Tree {
    /// Builds the tree of `blocks`.
    pub fn new<'a>(blocks: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self::of_leaves(blocks.into_iter().map(leaf).collect())
    }

    /// Builds the tree of the blocks with these [`leaf`] hashes.
    pub fn of_leaves(leaves: Vec<Hash>) -> Self {
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            levels.push(parents(level));
        }
        Self { levels }
    }

    /// The hash that commits to every block, and to their order and number.
    pub fn root(&self) -> Hash {
        seal(self.levels.last().and_then(|top| top.first()), self.levels[0].len())
    }

    /// The hashes that [`verify`] needs beside the blocks in `leaves`, or `None` if that range is
    /// empty or runs past the end.
    pub fn prove(&self, mut leaves: Range<usize>) -> Option<Vec<Hash>> {
        if leaves.is_empty() || leaves.end > self.levels[0].len() {
            return None;
        }
        let mut proof = Vec::new();
        for level in &self.levels {
            if leaves.start % 2 == 1 {
                proof.push(level[leaves.start - 1]);
            }
            if leaves.end % 2 == 1 {
                proof.extend(level.get(leaves.end));
            }
            leaves = leaves.start / 2..leaves.end.div_ceil(2);
        }
        Some(proof)
    }
}

/// Whether `blocks` are the leaves from `first` on in the tree of `leaf_count` leaves under `root`.
#[must_use]
pub fn verify<'a>(
    root: &Hash,
    leaf_count: usize,
    first: usize,
    blocks: impl IntoIterator<Item = &'a [u8]>,
    proof: &[Hash],
) -> bool {
    climb(leaf_count, first, blocks, proof)
        .is_some_and(|(found, rest)| found == *root && rest.is_empty())
}

/// The root that follows from the start of `proof`, if `blocks` are the leaves from `first` on in a tree
/// of `leaf_count` leaves. Also returns the rest of `proof`.
pub fn climb<'a, 'b>(
    leaf_count: usize,
    first: usize,
    blocks: impl IntoIterator<Item = &'a [u8]>,
    proof: &'b [Hash],
) -> Option<(Hash, &'b [Hash])> {
    let mut run: Vec<Hash> = blocks.into_iter().map(leaf).collect();
    if run.is_empty() || first.checked_add(run.len())? > leaf_count {
        return None;
    }
    let (mut start, mut width, mut proof) = (first, leaf_count, proof.iter());
    while width > 1 {
        if start % 2 == 1 {
            run.insert(0, *proof.next()?);
            start -= 1;
        }
        if run.len() % 2 == 1 && start + run.len() < width {
            run.push(*proof.next()?);
        }
        (run, start, width) = (parents(&run), start / 2, width.div_ceil(2));
    }
    Some((seal(run.first(), leaf_count), proof.as_slice()))
}

/// The hash of a block, as a leaf.
pub fn leaf(block: &[u8]) -> Hash {
    blake3::keyed_hash(LEAF_KEY, block).into()
}

fn parents(level: &[Hash]) -> Vec<Hash> {
    let parent = |pair: &[Hash]| match pair {
        [only] => *only,
        both => blake3::keyed_hash(NODE_KEY, both.as_flattened()).into(),
    };
    level.chunks(2).map(parent).collect()
}

fn seal(top: Option<&Hash>, leaf_count: usize) -> Hash {
    let mut hasher = blake3::Hasher::new_keyed(ROOT_KEY);
    hasher.update(&(leaf_count as u64).to_le_bytes()).update(top.unwrap_or(&[0; 32]));
    hasher.finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_run_of_every_small_tree_is_proved_and_nothing_else_is() {
        let data: Vec<u8> = (0..19).collect();
        for count in 1..=data.len() {
            let tree = Tree::new(data[..count].chunks(1));
            let root = tree.root();
            for (first, end) in (0..count).flat_map(|a| (a + 1..=count).map(move |b| (a, b))) {
                let proof = tree.prove(first..end).unwrap();
                let blocks = || data[first..end].chunks(1);
                assert!(verify(&root, count, first, blocks(), &proof));
                assert!(!verify(&root, count, first + 1, blocks(), &proof));
                assert!(!verify(&root, count + 1, first, blocks(), &proof));
                assert!(!verify(&root, count, first, blocks().skip(1).chain([&[99][..]]), &proof));
                assert!(!verify(&root, count, first, blocks(), &[&proof[..], &[root]].concat()));
                for at in 0..proof.len() {
                    let mut forged = proof.clone();
                    forged[at][0] ^= 1;
                    assert!(!verify(&root, count, first, blocks(), &forged));
                    assert!(!verify(&root, count, first, blocks(), &proof[..at]));
                }
            }
        }
    }

    #[test]
    fn impossible_runs_are_refused() {
        let tree = Tree::new([&b"a"[..], b"b"]);
        assert_eq!(tree.prove(1..1), None);
        assert_eq!(tree.prove(1..3), None);
        assert!(!verify(&tree.root(), 2, usize::MAX, [&b"a"[..]], &[]));
        assert!(!verify(&Tree::new([]).root(), 0, 0, [], &[]));
    }
}
