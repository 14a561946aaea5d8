//! How much a set of check blocks says about the data, from their adjacencies alone.

use super::Graph;
use crate::Error;

/// The rank of the check blocks added so far. They decode exactly when it is full.
#[derive(Debug, Clone)]
pub struct Rank<'a> {
    graph: &'a Graph,
    row_words: usize,
    /// An echelon basis. Row `i` has `i` as its lowest set bit, or is zero. One more row follows
    /// as scratch space.
    rows: Vec<u64>,
    missing: usize,
}

impl<'a> Rank<'a> {
    /// The rank of no check blocks.
    pub fn new(graph: &'a Graph) -> Self {
        let width = graph.code().composite_blocks();
        let row_words = width.div_ceil(64);
        let rows = vec![0; (width + 1) * row_words];
        let mut rank = Self { graph, row_words, rows, missing: width };
        for constraint in graph.constraints() {
            rank.add_row(constraint);
        }
        rank
    }

    /// Adds the check blocks of a shard, and returns whether any of them said something new.
    pub fn add_shard(&mut self, shard: u32) -> bool {
        let (before, mut adjacency) = (self.missing, Vec::new());
        for block in self.graph.blocks_of(shard) {
            self.graph.draw_adjacency(block, &mut adjacency);
            self.add_row(&adjacency);
        }
        self.missing < before
    }

    /// Whether the blocks added so far decode.
    pub fn is_full(&self) -> bool {
        self.missing == 0
    }

    /// The least number of further check blocks that could complete the rank.
    pub fn missing_blocks(&self) -> usize {
        self.missing
    }

    pub(super) fn require_full(&self) -> Result<(), Error> {
        self.is_full().then_some(()).ok_or(Error::Undecodable { missing_blocks: self.missing })
    }

    /// Returns whether the row was independent of the earlier ones.
    pub(super) fn add_row(&mut self, adjacency: &[usize]) -> bool {
        if self.is_full() {
            return false;
        }
        let scratch_at = self.rows.len() - self.row_words;
        let (basis, row) = self.rows.split_at_mut(scratch_at);
        row.fill(0);
        for &block in adjacency {
            row[block / 64] ^= 1 << (block % 64);
        }
        for word in 0..self.row_words {
            while row[word] != 0 {
                let lowest = word * 64 + row[word].trailing_zeros() as usize;
                let pivot = &mut basis[lowest * self.row_words..][..self.row_words];
                if pivot[word] == 0 {
                    pivot.copy_from_slice(row);
                    self.missing -= 1;
                    return true;
                }
                row.iter_mut().zip(pivot).for_each(|(word, other)| *word ^= *other);
            }
        }
        false
    }
}
