//! The blocks under a segment's Merkle root, by which part of a copy is proved.

use std::ops::Range;

use datacube_codec::online::Code;
use datacube_codec::{Hash, merkle};

/// With an Online code, they are its composite blocks. Otherwise they are just the segment, cut at
/// the same places.
#[derive(Clone, Copy)]
pub struct Leaves {
    pub count: usize,
    pub block_bytes: usize,
}

impl Leaves {
    pub fn new(is_online: bool, segment_bytes: usize) -> Self {
        let code = Code::standard();
        let block_bytes = Code::standard().block_bytes(segment_bytes);
        let count =
            if is_online { code.composite_blocks() } else { segment_bytes.div_ceil(block_bytes) };
        Self { count, block_bytes }
    }

    pub(super) fn plain_tree(&self, segment: &[u8]) -> merkle::Tree {
        merkle::Tree::new(segment.chunks(self.block_bytes))
    }

    /// The first of those that cover `bytes`, and how many they are.
    pub fn covering(&self, bytes: &Range<usize>) -> (u32, u32) {
        let first = bytes.start / self.block_bytes;
        (first as u32, (bytes.end.div_ceil(self.block_bytes) - first) as u32)
    }

    /// Whether `blocks` are that run under `root`.
    pub fn verify(
        &self,
        root: &Hash,
        (first, count): (u32, u32),
        blocks: &[u8],
        proof: &[Hash],
    ) -> bool {
        let blocks = blocks.chunks(self.block_bytes);
        blocks.len() == count as usize
            && merkle::verify(root, self.count, first as usize, blocks, proof)
    }
}
