//! Pre-codes data and makes check blocks from it.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::Graph;
use crate::merkle;
use crate::xor::Program;

/// The composite blocks of some data, from which any shard can be made.
#[derive(Debug)]
pub struct Encoder<'a> {
    graph: &'a Graph,
    block_bytes: usize,
    /// The input blocks that lie wholly within the caller's data.
    whole: &'a [u8],
    /// The remaining input blocks, padded.
    padded: Vec<u8>,
    /// Made only for a caller that asks for them. Shards need just a stripe of them at a time.
    auxiliary: OnceLock<Vec<u8>>,
}

impl<'a> Encoder<'a> {
    /// An encoder of `data`, which may have any length.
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
        Self { graph, block_bytes, whole, padded, auxiliary: OnceLock::new() }
    }

    /// The input blocks and then the auxiliary blocks.
    pub fn composite_blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.auxiliary.get_or_init(|| {
            let (code, inputs) = (self.graph.code(), Vec::from_iter(self.blocks_in_hand()));
            let mut program = Program::new(inputs.len(), code.auxiliary_blocks(), 0);
            self.precode(&mut program, inputs.len());
            program.run(&inputs, self.block_bytes)
        });
        self.blocks_in_hand()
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
    /// part of the data is brought into the processor's cache only once. One that is repeated is copied.
    pub fn shards(&self, indices: &[u32]) -> Vec<u8> {
        let (code, inputs) = (self.graph.code(), Vec::from_iter(self.blocks_in_hand()));
        let (given, outputs) = (inputs.len(), indices.len() * code.blocks_per_shard());
        let mut program = Program::new(given, outputs, code.composite_blocks() - given);
        if given < code.composite_blocks() {
            self.precode(&mut program, given + outputs);
        }
        let (width, mut first_made, mut sources) =
            (code.blocks_per_shard(), BTreeMap::new(), Vec::new());
        for (at, &index) in indices.iter().enumerate() {
            let first = *first_made.entry(index).or_insert(at);
            for (target, check) in (given + at * width..).zip(self.graph.blocks_of(index)) {
                if first < at {
                    program.sum(target, [target - (at - first) * width]);
                } else {
                    self.graph.draw_adjacency(check, &mut sources);
                    program.sum(
                        target,
                        sources.iter().map(|&it| if it < given { it } else { it + outputs }),
                    );
                }
            }
        }
        program.run(&inputs, self.block_bytes)
    }

    fn blocks_in_hand(&self) -> impl Iterator<Item = &[u8]> {
        [self.whole, &self.padded, self.auxiliary.get().map_or(&[], Vec::as_slice)]
            .into_iter()
            .flat_map(|blocks| blocks.chunks(self.block_bytes))
    }

    /// Adds the steps that put the auxiliary blocks at `first` and on.
    fn precode(&self, program: &mut Program, first: usize) {
        for (target, blocks) in (first..).zip(self.graph.constraints()) {
            program.sum(target, blocks[..blocks.len() - 1].iter().copied());
        }
    }
}
