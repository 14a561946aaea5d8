//! Turns check blocks back into data.

use super::schedule::Schedule;
use super::{Graph, Rank, stripes};
use crate::{Error, xor};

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
        let schedule = Schedule::new(self.graph, adjacencies.into_iter());

        let code = self.graph.code();
        let block_bytes = code.block_bytes(self.data_bytes);
        let mut data = vec![0; code.input_blocks() * block_bytes];
        let mut scratch = vec![0; (schedule.work_blocks - code.input_blocks()) * block_bytes];
        for stripe in stripes(block_bytes) {
            let blocks = data.chunks_mut(block_bytes).chain(scratch.chunks_mut(block_bytes));
            let mut work: Vec<&mut [u8]> = blocks.map(|block| &mut block[stripe.clone()]).collect();
            for step in &schedule.steps {
                let target = std::mem::take(&mut work[step.target]);
                let check = step.check.map(|check| &checks[check][stripe.clone()]);
                let sources = step.sources.iter().map(|&source| &*work[source]).chain(check);
                xor::sum(target, &sources.collect::<Vec<_>>());
                work[step.target] = target;
            }
        }
        data.truncate(self.data_bytes);
        Ok(data)
    }
}
