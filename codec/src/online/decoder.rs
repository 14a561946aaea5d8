//! Turns check blocks back into data.

use super::{Graph, Rank, schedule};
use crate::Error;

/// Gathers shards until they determine the data, then decodes once.
#[derive(Debug)]
pub struct Decoder<'a> {
    graph: &'a Graph,
    data_bytes: usize,
    rank: Rank<'a>,
    /// The check blocks that raised the rank, with their adjacencies.
    checks: Vec<(Vec<usize>, &'a [u8])>,
}

impl<'a> Decoder<'a> {
    /// A decoder for `data_bytes` of data that were encoded under `graph`.
    pub fn new(graph: &'a Graph, data_bytes: usize) -> Self {
        Self { graph, data_bytes, rank: Rank::new(graph), checks: Vec::new() }
    }

    /// Adds shard `index`. One that is repeated, or says nothing new, is ignored.
    pub fn add_shard(&mut self, index: u32, shard: &'a [u8]) -> Result<(), Error> {
        let code = self.graph.code();
        let expected = code.shard_bytes(self.data_bytes);
        if shard.len() != expected {
            return Err(Error::Length { expected, found: shard.len() });
        }
        let blocks = shard.chunks(code.block_bytes(self.data_bytes));
        for (adjacency, block) in self.graph.shard_adjacencies(index).into_iter().zip(blocks) {
            if self.rank.add_row(&adjacency) {
                self.checks.push((adjacency, block));
            }
        }
        Ok(())
    }

    /// Whether [`finish`](Self::finish) would succeed.
    pub fn is_ready(&self) -> bool {
        self.rank.is_full()
    }

    /// Decodes the data.
    pub fn finish(self) -> Result<Vec<u8>, Error> {
        self.rank.require_full()?;
        let (adjacencies, checks): (Vec<_>, Vec<_>) = self.checks.into_iter().unzip();
        let block_bytes = self.graph.code().block_bytes(self.data_bytes);
        let mut data = schedule::solve(self.graph, adjacencies).run(&checks, block_bytes);
        data.truncate(self.data_bytes);
        Ok(data)
    }
}
