//! The codes that DataCube stores with, behind one set of methods.

use std::collections::BTreeSet;

use crate::online::{self, Decoder, Encoder, Graph, Strategy};
use crate::{Error, Hash, lt, merkle, reed_solomon, regenerating};

/// A code. The rateless ones derive their graphs from a `key`, which is usually the data's hash.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Scheme {
    /// An Online code or an LT code.
    Rateless(online::Code),
    /// A regenerating code.
    Regenerating(regenerating::Code),
    /// A Reed-Solomon code.
    ReedSolomon(reed_solomon::Code),
}

impl Scheme {
    /// The [standard Online code](online::Code::standard).
    pub fn online() -> Self {
        Self::Rateless(online::Code::standard())
    }

    /// The [standard LT code](lt::standard).
    pub fn lt() -> Self {
        Self::Rateless(lt::standard())
    }

    /// The number of shards that hold as many bytes as the data. Fewer never decode.
    pub fn least_shards(&self) -> u32 {
        match self {
            Self::Rateless(code) => code.least_shards(),
            Self::Regenerating(code) => code.needed(),
            Self::ReedSolomon(code) => code.needed(),
        }
    }

    /// How many blocks make a shard.
    pub fn blocks_per_shard(&self) -> usize {
        match self {
            Self::Rateless(code) => code.blocks_per_shard(),
            Self::Regenerating(code) => code.needed() as usize,
            Self::ReedSolomon(_) => 1,
        }
    }

    /// The length of each shard when `data_bytes` are encoded.
    pub fn shard_bytes(&self, data_bytes: usize) -> usize {
        match self {
            Self::Rateless(code) => code.shard_bytes(data_bytes),
            Self::Regenerating(code) => code.shard_bytes(data_bytes),
            Self::ReedSolomon(code) => code.shard_bytes(data_bytes),
        }
    }

    /// The Merkle tree of the blocks in `shard`, by which a holder can prove any one.
    pub fn shard_tree(&self, shard: &[u8]) -> merkle::Tree {
        merkle::Tree::new(shard.chunks(shard.len().div_ceil(self.blocks_per_shard()).max(1)))
    }

    /// The hash by which `shard` is recognised: the root of its tree.
    pub fn fingerprint(&self, shard: &[u8]) -> Hash {
        self.shard_tree(shard).root()
    }

    /// The least `n`, no lower than `wanted`, for which shards `0..n` decode without any one.
    pub fn shards_with_margin(&self, key: &Hash, wanted: u32) -> u32 {
        match self {
            Self::Rateless(code) => Graph::new(code, *key).shards_with_margin(wanted),
            Self::Regenerating(_) | Self::ReedSolomon(_) => wanted.max(self.least_shards() + 1),
        }
    }

    /// Whether these shards together determine the data.
    pub fn decodes(&self, key: &Hash, shards: impl IntoIterator<Item = u32>) -> bool {
        let shards = BTreeSet::from_iter(shards);
        shards.len() >= self.least_shards() as usize
            && match self {
                Self::Rateless(code) => Graph::new(code, *key).decodes(shards),
                Self::Regenerating(_) | Self::ReedSolomon(_) => true,
            }
    }

    /// Few of the different shards that are `available`, which decode. It favours the early ones.
    pub fn choose(&self, key: &Hash, available: &[u32]) -> Option<Vec<u32>> {
        match self {
            // Finding one to leave out of a long code takes longer than fetching it.
            Self::Rateless(code) if code.auxiliary_blocks() == 0 => {
                Strategy::InOrder.collect(&Graph::new(code, *key), available, 0).ok()
            }
            Self::Rateless(code) => {
                Strategy::Minimal.collect(&Graph::new(code, *key), available, 0).ok()
            }
            Self::Regenerating(_) | Self::ReedSolomon(_) => {
                available.get(..self.least_shards() as usize).map(Vec::from)
            }
        }
    }

    /// Makes these shards of `data`, end to end.
    pub fn shards(&self, key: &Hash, data: &[u8], indices: &[u32]) -> Result<Vec<u8>, Error> {
        match self {
            Self::Rateless(code) => Ok(Encoder::new(&Graph::new(code, *key), data).shards(indices)),
            Self::Regenerating(code) => code.shards(data, indices),
            Self::ReedSolomon(code) => code.shards(data, indices),
        }
    }

    /// Rebuilds `data_bytes` of data from `shards`, each with its index.
    pub fn decode<'a>(
        &self,
        key: &Hash,
        data_bytes: usize,
        shards: impl IntoIterator<Item = (u32, &'a [u8])>,
    ) -> Result<Vec<u8>, Error> {
        match self {
            Self::Rateless(code) => {
                let graph = Graph::new(code, *key);
                let mut decoder = Decoder::new(&graph, data_bytes);
                shards
                    .into_iter()
                    .try_for_each(|(index, shard)| decoder.add_shard(index, shard))?;
                decoder.finish()
            }
            Self::Regenerating(code) => code.decode(data_bytes, shards),
            Self::ReedSolomon(code) => code.decode(data_bytes, shards),
        }
    }
}
