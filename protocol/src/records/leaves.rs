//! The blocks under a segment's Merkle root, which let a reader verify part of a copy.

use std::ops::Range;

use datacube_codec::online::Code;
use datacube_codec::{Hash, merkle};

/// The number and size of the leaves of a segment's Merkle tree. With an Online code, the leaves
/// are the code's composite blocks. Otherwise they are the segment itself, cut at the same
/// boundaries.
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

    /// The index of the first leaf that covers `bytes`, and the number of leaves that do.
    pub fn covering(&self, bytes: &Range<usize>) -> (u32, u32) {
        let first = bytes.start / self.block_bytes;
        (first as u32, (bytes.end.div_ceil(self.block_bytes) - first) as u32)
    }

    /// Whether `proof` shows that `blocks` are the `count` leaves from `first` on, under `root`.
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
