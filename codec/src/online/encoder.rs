//! Pre-codes data and makes check blocks from it.

use super::{Graph, stripes};
use crate::{merkle, xor};

/// The composite blocks of some data, from which any shard can be made.
#[derive(Debug)]
pub struct Encoder<'a> {
    graph: &'a Graph,
    block_bytes: usize,
    /// The input blocks that lie wholly within the caller's data.
    whole: &'a [u8],
    /// The remaining input blocks, padded.
    padded: Vec<u8>,
    auxiliary: Vec<u8>,
}

impl<'a> Encoder<'a> {
    /// Pre-codes `data`, which may have any length.
    pub fn new(graph: &'a Graph, data: &'a [u8]) -> Self {
        let code = graph.code();
        let block_bytes = code.block_bytes(data.len());
        let (whole, rest) = data.split_at(data.len() - data.len() % block_bytes);
        let mut padded = rest.to_vec();
        padded.resize(code.input_blocks() * block_bytes - whole.len(), 0);
        if code.auxiliary_blocks() == 0 {
            // An LT code is used so that too few shards do not decode, which known inputs would undo.
            let mut hasher = blake3::Hasher::new_derive_key("datacube lt padding 1");
            hasher
                .update(&data[..data.len().min(1 << 16)])
                .finalize_xof()
                .fill(&mut padded[rest.len()..]);
        }
        let mut encoder = Self { graph, block_bytes, whole, padded, auxiliary: Vec::new() };

        let mut auxiliary = vec![0; code.auxiliary_blocks() * block_bytes];
        let inputs = graph.constraints().iter().map(|blocks| &blocks[..blocks.len() - 1]);
        encoder.sum_each(inputs.zip(auxiliary.chunks_mut(block_bytes)).collect());
        encoder.auxiliary = auxiliary;
        encoder
    }

    /// The input blocks and then the auxiliary blocks.
    pub fn composite_blocks(&self) -> impl Iterator<Item = &[u8]> {
        [self.whole, &self.padded, &self.auxiliary]
            .into_iter()
            .flat_map(|blocks| blocks.chunks(self.block_bytes))
    }

    /// The Merkle tree of the composite blocks.
    pub fn merkle_tree(&self) -> merkle::Tree {
        merkle::Tree::new(self.composite_blocks())
    }

    /// Makes shard `index`.
    pub fn shard(&self, index: u32) -> Vec<u8> {
        self.shards(&[index])
    }

    /// Makes these shards, end to end. This is faster than making them one at a time, because each
    /// part of the data is brought into the processor's cache only once.
    pub fn shards(&self, indices: &[u32]) -> Vec<u8> {
        let adjacencies: Vec<Vec<usize>> =
            indices.iter().flat_map(|&index| self.graph.shard_adjacencies(index)).collect();
        let mut output = vec![0; adjacencies.len() * self.block_bytes];
        let blocks = output.chunks_mut(self.block_bytes);
        self.sum_each(adjacencies.iter().map(Vec::as_slice).zip(blocks).collect());
        output
    }

    /// Fills each output block with the XOR of the composite blocks listed beside it.
    fn sum_each(&self, mut jobs: Vec<(&[usize], &mut [u8])>) {
        let composite: Vec<&[u8]> = self.composite_blocks().collect();
        let mut sources = Vec::new();
        for stripe in stripes(self.block_bytes) {
            for (adjacency, output) in &mut jobs {
                sources.clear();
                sources.extend(adjacency.iter().map(|&block| &composite[block][stripe.clone()]));
                xor::sum(&mut output[stripe.clone()], &sources);
            }
        }
    }
}
