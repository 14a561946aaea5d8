//! A systematic Reed-Solomon code over GF(256), with a Cauchy matrix.
//!
//! The first `k` shards are the data itself, and any `k` shards decode. A shard does not depend on how
//! many others there are, so more can be made at any time, up to [`MAX_SHARDS`].
//!
//! ```
//! use datacube_codec::reed_solomon::Code;
//!
//! let code = Code::new(4)?;
//! let data = b"any four shards will do".repeat(100);
//! let kept = [1, 3, 4, 200];
//! let shards = code.shards(&data, &kept)?;
//! let shards = kept.into_iter().zip(shards.chunks(code.shard_bytes(data.len())));
//! assert_eq!(code.decode(data.len(), shards)?, data);
//! # Ok::<(), datacube_codec::Error>(())
//! ```

use std::collections::BTreeMap;

use crate::Error;
use crate::gf256::{Dense, divide, multiply};

/// Shards are numbered below this.
pub const MAX_SHARDS: u32 = 256;

const SHARD_ALIGNMENT: usize = 64;

/// A code of which some number of shards decode.
///
/// Shard `i`, from `k` on, is the sum of each data shard `j` divided by `i + j`, in the field of AES.
/// That is part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code {
    needed: u8,
}

/// Computes some shards from some others. It works on any equal ranges of the shards' bytes.
#[derive(Debug, Clone)]
pub struct Transform {
    matrix: Dense,
    inputs: usize,
    outputs: usize,
}

impl Code {
    /// The code of which any `needed` shards decode, from 1 to 255.
    pub const fn new(needed: u32) -> Result<Self, Error> {
        match needed {
            1..MAX_SHARDS => Ok(Self { needed: needed as u8 }),
            _ => Err(Error::Parameter("from 1 to 255 shards must decode")),
        }
    }

    /// How many shards decode, which is also how many hold the data itself.
    pub fn needed(self) -> u32 {
        self.needed.into()
    }

    /// The length of each shard when `data_bytes` are encoded. The data is padded with zeros.
    pub fn shard_bytes(self, data_bytes: usize) -> usize {
        data_bytes.div_ceil(self.needed.into()).max(1).next_multiple_of(SHARD_ALIGNMENT)
    }

    /// Calls `work` with the data shards of `data`. Only those that need padding are copied.
    pub fn with_data_shards<T>(self, data: &[u8], work: impl FnOnce(&[&[u8]]) -> T) -> T {
        let bytes = self.shard_bytes(data.len());
        let (whole, rest) = data.split_at(data.len() - data.len() % bytes);
        let mut padded = vec![0; usize::from(self.needed) * bytes - whole.len()];
        padded[..rest.len()].copy_from_slice(rest);
        work(&Vec::from_iter(whole.chunks(bytes).chain(padded.chunks(bytes))))
    }

    /// Makes these shards of `data`, end to end.
    pub fn shards(self, data: &[u8], indices: &[u32]) -> Result<Vec<u8>, Error> {
        self.with_data_shards(data, |shards| {
            self.make(&(0..).zip(shards.iter().copied()).collect(), indices)
        })
    }

    /// Rebuilds `data_bytes` of data from `shards`, each with its index.
    pub fn decode<'a>(
        self,
        data_bytes: usize,
        shards: impl IntoIterator<Item = (u32, &'a [u8])>,
    ) -> Result<Vec<u8>, Error> {
        let shards = BTreeMap::from_iter(shards);
        let needed = usize::from(self.needed);
        if shards.len() < needed {
            return Err(Error::Undecodable { missing_blocks: needed - shards.len() });
        }
        require_length(shards.values().map(|shard| shard.len()), self.shard_bytes(data_bytes))?;
        let lowest = shards.into_iter().take(needed).collect();
        let mut data = self.make(&lowest, &Vec::from_iter(0..self.needed()))?;
        data.truncate(data_bytes);
        Ok(data)
    }

    /// What computes the shards at `to` from those at `from`, which must be [`needed`](Self::needed)
    /// different ones.
    pub fn transform(self, from: &[u32], to: &[u32]) -> Result<Transform, Error> {
        let (from, to) = (points(from)?, points(to)?);
        let has_repeat = (1..from.len()).any(|at| from[..at].contains(&from[at]));
        if from.len() != usize::from(self.needed) || has_repeat {
            return Err(Error::Parameter("a transform takes as many different shards as decode"));
        }
        // Shard `i` is a polynomial's value at `i`, divided by the product of `i + j` over the other
        // data shards `j`. So Lagrange's formula gives any shard, with no matrix to invert.
        let data = Vec::from_iter(0..self.needed);
        let scale = |point: &u8| divide(product(*point, &data), product(*point, &from));
        let [of_inputs, of_outputs] = [&from, &to].map(|it| Vec::from_iter(it.iter().map(scale)));
        let is_given = Vec::from_iter(to.iter().map(|point| from.contains(point)));
        let entry = |row: usize, column: usize| match to[row] ^ from[column] {
            sum if is_given[row] => u8::from(sum == 0),
            sum => divide(of_inputs[column], multiply(of_outputs[row], sum)),
        };
        let matrix = Dense::new(to.len(), from.len(), entry);
        Ok(Transform { matrix, inputs: from.len(), outputs: to.len() })
    }

    /// The shards at `indices`, end to end. Those that are `given` are copied.
    fn make(self, given: &BTreeMap<u32, &[u8]>, indices: &[u32]) -> Result<Vec<u8>, Error> {
        let (from, inputs): (Vec<u32>, Vec<&[u8]>) = given.iter().unzip();
        let mut shards = vec![0; indices.len() * inputs[0].len()];
        let mut missing = Vec::new();
        for (index, shard) in indices.iter().zip(shards.chunks_mut(inputs[0].len())) {
            match given.get(index) {
                Some(bytes) => shard.copy_from_slice(bytes),
                None => missing.push((*index, shard)),
            }
        }
        let (to, mut outputs): (Vec<_>, Vec<_>) = missing.into_iter().unzip();
        self.transform(&from, &to)?.apply(&inputs, &mut outputs)?;
        Ok(shards)
    }
}

impl Transform {
    /// Fills `outputs` from `inputs`, each in the order that [`Code::transform`] was given.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        if (inputs.len(), outputs.len()) != (self.inputs, self.outputs) {
            return Err(Error::Parameter("a transform takes the shards that it was made for"));
        }
        let lengths = inputs.iter().map(|it| it.len()).chain(outputs.iter().map(|it| it.len()));
        require_length(lengths, inputs[0].len())?;
        self.matrix.apply(inputs, outputs);
        Ok(())
    }
}

/// The elements of the field that stand for these shards.
fn points(indices: &[u32]) -> Result<Vec<u8>, Error> {
    let points: Result<_, _> = indices.iter().map(|index| u8::try_from(*index)).collect();
    points.map_err(|_| Error::Parameter("there are at most 256 shards"))
}

/// The product of the sums of `point` with each of the `others`, except itself.
fn product(point: u8, others: &[u8]) -> u8 {
    others.iter().filter(|other| **other != point).fold(1, |all, it| multiply(all, point ^ it))
}

fn require_length(mut lengths: impl Iterator<Item = usize>, expected: usize) -> Result<(), Error> {
    lengths
        .find(|it| *it != expected)
        .map_or(Ok(()), |found| Err(Error::Length { expected, found }))
}
