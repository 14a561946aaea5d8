//! An exact-repair, minimum-storage regenerating code.
//!
//! Any `k` shards decode, and each is a `k`th of the data. A lost shard is made again, byte for
//! byte, from one block of each of `2k - 1` others, where a shard has `k` blocks. So at `k = 7` a
//! repair moves 13/49 of the data, and not all of it. The first `k` shards are the data itself.
//!
//! This is the product-matrix code of Rashmi, Shah and Kumar (2011). Node `i` stores
//! `φᵢS₁ + λᵢφᵢS₂`, for symmetric `S₁` and `S₂`. That gives `d = 2k - 2`, so it is built one size
//! larger, with a first node that stores only zeros and need not exist.

mod matrix;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use self::matrix::Matrix;
use crate::Error;
use crate::gf256::multiply;

/// The most shards that a code has.
pub const MAX_SHARDS: u32 = 48;

const MAX_NEEDED: usize = 7;
const BLOCK_ALIGNMENT: usize = 64;

/// A code of which some number of shards decode. Cheap to clone.
///
/// Its matrices are part of the stored format.
#[derive(Debug, Clone)]
pub struct Code(Arc<Matrices>);

#[derive(Debug)]
struct Matrices {
    needed: usize,
    /// φ and λ, for the node of zeros and then for each shard.
    nodes: Vec<(Vec<u8>, u8)>,
    /// For each block of each shard, as a sum of the data's blocks.
    generator: Matrix,
}

impl Code {
    /// The code of which any `needed` shards decode, from 2 to 7.
    pub fn new(needed: u32) -> Result<Self, Error> {
        static CODES: [OnceLock<Code>; MAX_NEEDED + 1] =
            [const { OnceLock::new() }; MAX_NEEDED + 1];
        let code = CODES.get(needed as usize).filter(|_| needed >= 2);
        let code = code.ok_or(Error::Parameter("from 2 to 7 shards must decode"))?;
        Ok(code.get_or_init(|| Self(Arc::new(Matrices::new(needed as usize)))).clone())
    }

    /// How many shards decode, which is also how many blocks each has.
    pub fn needed(&self) -> u32 {
        self.0.needed as u32
    }

    /// How many others it takes to [regenerate](Self::regenerate) a shard.
    pub fn helpers(&self) -> u32 {
        2 * self.needed() - 1
    }

    /// The length of each block when `data_bytes` are encoded.
    pub fn block_bytes(&self, data_bytes: usize) -> usize {
        data_bytes.div_ceil(self.0.needed.pow(2)).max(1).next_multiple_of(BLOCK_ALIGNMENT)
    }

    /// The length of each shard when `data_bytes` are encoded.
    pub fn shard_bytes(&self, data_bytes: usize) -> usize {
        self.block_bytes(data_bytes) * self.0.needed
    }

    /// Makes these shards of `data`, end to end.
    pub fn shards(&self, data: &[u8], indices: &[u32]) -> Result<Vec<u8>, Error> {
        let block_bytes = self.block_bytes(data.len());
        let (whole, rest) = data.split_at(data.len() - data.len() % block_bytes);
        let mut padded = rest.to_vec();
        padded.resize(self.0.needed.pow(2) * block_bytes - whole.len(), 0);
        let blocks = Vec::from_iter(whole.chunks(block_bytes).chain(padded.chunks(block_bytes)));
        Ok(self.rows(indices.iter().copied())?.apply(&blocks))
    }

    /// Rebuilds `data_bytes` of data from `shards`, each with its index.
    pub fn decode<'a>(
        &self,
        data_bytes: usize,
        shards: impl IntoIterator<Item = (u32, &'a [u8])>,
    ) -> Result<Vec<u8>, Error> {
        let (needed, block_bytes) = (self.0.needed, self.block_bytes(data_bytes));
        let shards = first(shards, needed, needed * block_bytes, needed)?;
        let blocks = Vec::from_iter(shards.values().flat_map(|shard| shard.chunks(block_bytes)));
        let mut data = self.rows(shards.keys().copied())?.inverse().apply(&blocks);
        data.truncate(data_bytes);
        Ok(data)
    }

    /// The block that the holder of `shard` gives toward making shard `lost` again.
    pub fn help(&self, shard: &[u8], lost: u32) -> Result<Vec<u8>, Error> {
        let block_bytes = (shard.len() / self.0.needed).max(1);
        require_length(shard, block_bytes * self.0.needed)?;
        Ok(Matrix(vec![self.node(lost)?.0.clone()])
            .apply(&Vec::from_iter(shard.chunks(block_bytes))))
    }

    /// Makes shard `lost` of `data_bytes` of data, from the [`help`](Self::help) of enough others,
    /// each with its own shard's index. One wrong block spoils it, so check its fingerprint.
    pub fn regenerate<'a>(
        &self,
        data_bytes: usize,
        lost: u32,
        help: impl IntoIterator<Item = (u32, &'a [u8])>,
    ) -> Result<Vec<u8>, Error> {
        let (needed, help) = (self.0.needed, help.into_iter().filter(|(index, _)| *index != lost));
        let help = first(help, self.helpers() as usize, self.block_bytes(data_bytes), 1)?;
        let helpers: Vec<_> =
            help.keys().map(|index| self.node(*index)).collect::<Result<_, _>>()?;
        // Solving for what they sent gives S₁φ and S₂φ of the lost node, whose shard is their sum.
        let psi = |(phi, lambda): &(Vec<u8>, u8)| [phi.clone(), scaled(phi, *lambda)].concat();
        let solution =
            Matrix(helpers.into_iter().chain([&self.0.nodes[0]]).map(psi).collect()).inverse();
        let lambda = self.node(lost)?.1;
        let sum = |block: usize| {
            psi(&(Vec::from_iter((0..needed).map(|at| u8::from(at == block))), lambda))
        };
        Ok(Matrix((0..needed).map(sum).collect())
            .times(&solution)
            .apply(&Vec::from_iter(help.into_values())))
    }

    fn node(&self, index: u32) -> Result<&(Vec<u8>, u8), Error> {
        self.0.nodes[1..].get(index as usize).ok_or(Error::Parameter("there are at most 48 shards"))
    }

    fn rows(&self, indices: impl Iterator<Item = u32>) -> Result<Matrix, Error> {
        let (needed, mut rows) = (self.0.needed, Vec::new());
        for index in indices {
            self.node(index)?;
            rows.extend_from_slice(&self.0.generator.0[index as usize * needed..][..needed]);
        }
        Ok(Matrix(rows))
    }
}

impl Matrices {
    fn new(needed: usize) -> Self {
        let mut nodes: Vec<(Vec<u8>, u8)> = Vec::new();
        for point in 1..=255 {
            let mut powers = std::iter::successors(Some(1), |power| Some(multiply(*power, point)));
            let (phi, lambda) =
                (powers.by_ref().take(needed).collect(), powers.next().unwrap_or(0));
            if nodes.len() <= MAX_SHARDS as usize && nodes.iter().all(|(_, other)| *other != lambda)
            {
                nodes.push((phi, lambda));
            }
        }
        // In a basis that makes the first φs unit vectors, most of the generator is zeros.
        let phis = |count| Matrix(nodes.iter().take(count).map(|(phi, _)| phi.clone()).collect());
        let rebased = phis(usize::MAX).times(&phis(needed).inverse());
        nodes.iter_mut().zip(rebased.0).for_each(|(node, phi)| node.0 = phi);

        // Each block as a sum of the entries on and below the diagonals of S₁ and S₂.
        let block = |(phi, lambda): &(Vec<u8>, u8), column: usize| {
            let mut entries = vec![0; needed * (needed + 1) / 2];
            for (row, factor) in phi.iter().enumerate() {
                let (low, high) = (row.min(column), row.max(column));
                entries[high * (high + 1) / 2 + low] = *factor;
            }
            [entries.clone(), scaled(&entries, *lambda)].concat()
        };
        let blocks = Matrix(
            nodes.iter().flat_map(|node| (0..needed).map(|column| block(node, column))).collect(),
        );
        let systematic =
            blocks.times(&Matrix(blocks.0[..needed * (needed + 1)].to_vec()).inverse());
        let generator =
            Matrix(systematic.0[needed..].iter().map(|row| row[needed..].to_vec()).collect());
        Self { needed, nodes, generator }
    }
}

fn scaled(row: &[u8], factor: u8) -> Vec<u8> {
    row.iter().map(|entry| multiply(*entry, factor)).collect()
}

/// The `count` different `parts` with the lowest indices. Each has `bytes`, and is so many `blocks`.
fn first<'a>(
    parts: impl IntoIterator<Item = (u32, &'a [u8])>,
    count: usize,
    bytes: usize,
    blocks: usize,
) -> Result<BTreeMap<u32, &'a [u8]>, Error> {
    let parts = BTreeMap::from_iter(BTreeMap::from_iter(parts).into_iter().take(count));
    parts.values().try_for_each(|part| require_length(part, bytes))?;
    match count - parts.len() {
        0 => Ok(parts),
        missing => Err(Error::Undecodable { missing_blocks: missing * blocks }),
    }
}

fn require_length(bytes: &[u8], expected: usize) -> Result<(), Error> {
    (bytes.len() == expected).then_some(()).ok_or(Error::Length { expected, found: bytes.len() })
}
