//! Which blocks are the XOR of which.

use std::ops::Range;

use super::{Code, Rank};
use crate::Hash;
use crate::sampler::{Sampler, Stream};

/// The adjacencies of one code under one key.
///
/// They are part of the stored format: the same code and key give the same graph on every platform
/// and in every release.
#[derive(Debug, Clone)]
pub struct Graph {
    code: Code,
    key: Hash,
    constraints: Vec<Vec<usize>>,
}

impl Graph {
    /// The graph of `code` under `key`, which is usually the hash of the data.
    pub fn new(code: &Code, key: Hash) -> Self {
        let mut sampler = Sampler::new(&key, Stream::Precode, 0);
        let usual = code.input_blocks() * code.q() / code.auxiliary_blocks().max(1);
        let mut constraints =
            Vec::from_iter((0..code.auxiliary_blocks()).map(|_| Vec::with_capacity(2 * usual)));
        let mut drawn = Vec::new();
        for input in 0..code.input_blocks() {
            sampler.distinct(code.q(), code.auxiliary_blocks(), &mut drawn);
            drawn.iter().for_each(|&auxiliary| constraints[auxiliary].push(input));
        }
        for (auxiliary, constraint) in constraints.iter_mut().enumerate() {
            constraint.push(code.input_blocks() + auxiliary);
        }
        Self { code: code.clone(), key, constraints }
    }

    /// The code that this is a graph of.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// The composite blocks that check block `index` sums, ascending.
    pub fn adjacency(&self, index: u64) -> Vec<usize> {
        let mut blocks = Vec::new();
        self.draw_adjacency(index, &mut blocks);
        blocks.sort_unstable();
        blocks
    }

    /// Sets `blocks` to the [`adjacency`](Self::adjacency), in any order.
    pub(super) fn draw_adjacency(&self, index: u64, blocks: &mut Vec<usize>) {
        let mut sampler = Sampler::new(&self.key, Stream::CheckBlock, index);
        let degree = self.code.degree(sampler.word());
        sampler.distinct(degree, self.code.composite_blocks(), blocks);
    }

    /// Whether these shards together determine the data.
    pub fn decodes(&self, shards: impl IntoIterator<Item = u32>) -> bool {
        let mut rank = Rank::new(self);
        shards.into_iter().any(|shard| {
            rank.add_shard(shard);
            rank.is_full()
        })
    }

    /// The least `n` for which shards `0..n` decode.
    pub fn sufficient_shards(&self) -> u32 {
        let mut rank = Rank::new(self);
        let mut count = 0;
        while !rank.is_full() {
            rank.add_shard(count);
            count += 1;
        }
        count
    }

    /// The least `n`, no lower than `wanted`, for which shards `0..n` still decode after losing
    /// any one of them.
    ///
    /// A count alone promises nothing: about one standard graph in 25,000 does not decode even
    /// from all of its first 24 shards.
    pub fn shards_with_margin(&self, wanted: u32) -> u32 {
        let mut shards: Vec<_> = (0..wanted.max(1)).map(|n| self.shard_adjacencies(n)).collect();
        while !survives_any_loss(&Rank::new(self), &shards) {
            shards.push(self.shard_adjacencies(shards.len() as u32));
        }
        shards.len() as u32
    }

    pub(super) fn key(&self) -> &Hash {
        &self.key
    }

    /// For each auxiliary block, the inputs that it sums and then its own position. The blocks of
    /// such a list XOR to zero.
    pub fn constraints(&self) -> &[Vec<usize>] {
        &self.constraints
    }

    /// The check blocks of `shard`.
    pub(super) fn blocks_of(&self, shard: u32) -> Range<u64> {
        let width = self.code.blocks_per_shard() as u64;
        u64::from(shard) * width..(u64::from(shard) + 1) * width
    }

    pub(super) fn shard_adjacencies(&self, shard: u32) -> Vec<Vec<usize>> {
        self.blocks_of(shard).map(|block| self.adjacency(block)).collect()
    }
}

/// Whether `base` plus all but any one of `shards` decodes. Halving shares the work between the
/// cases, which would otherwise each start from nothing.
fn survives_any_loss(base: &Rank<'_>, shards: &[Vec<Vec<usize>>]) -> bool {
    if base.is_full() || shards.len() <= 1 {
        return base.is_full();
    }
    let (left, right) = shards.split_at(shards.len() / 2);
    [(left, right), (right, left)].into_iter().all(|(kept, at_risk)| {
        let mut rank = base.clone();
        for adjacency in kept.iter().flatten() {
            rank.add_row(adjacency);
        }
        survives_any_loss(&rank, at_risk)
    })
}
