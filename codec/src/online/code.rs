//! The shape of a code: its block counts and its degree distribution.

use std::sync::{Arc, LazyLock};

use crate::Error;

const MAX_INPUT_BLOCKS: usize = 8192;
const MAX_BLOCKS_PER_SHARD: usize = 1024;
/// Blocks are a whole number of the widest vector.
const BLOCK_ALIGNMENT: usize = 64;

/// The parameters of an Online code, or of an [LT code](crate::lt). Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Code {
    input_blocks: usize,
    auxiliary_blocks: usize,
    q: usize,
    blocks_per_shard: usize,
    /// Entry `i` is the chance, out of 2^32, of a degree of at most `i + 1`. The highest degree
    /// takes what is left and has no entry.
    degree_thresholds: Arc<[u32]>,
}

impl Code {
    /// A code of `input_blocks` inputs and one check block a shard.
    ///
    /// `eps` sets the degree distribution: the smaller it is, the higher the degrees. Each input
    /// joins `q` of the `ceil(delta * q * eps * input_blocks)` auxiliary blocks, or all of them if
    /// there are fewer. The published values are 0.01, 3 and 0.55.
    pub fn new(input_blocks: usize, eps: f64, q: usize, delta: f64) -> Result<Self, Error> {
        let require = |holds: bool, rule| holds.then_some(()).ok_or(Error::Parameter(rule));
        require((1..=MAX_INPUT_BLOCKS).contains(&input_blocks), "input blocks must be 1 to 8192")?;
        require((0.001..1.0).contains(&eps), "eps must be at least 0.001 and below 1")?;
        require((1..=16).contains(&q), "q must be 1 to 16")?;
        let auxiliary = (delta * q as f64 * eps * input_blocks as f64).ceil();
        require(
            (1.0..=MAX_INPUT_BLOCKS as f64).contains(&auxiliary),
            "delta must give 1 to 8192 auxiliary blocks",
        )?;
        let auxiliary_blocks = auxiliary as usize;
        Ok(Self {
            input_blocks,
            auxiliary_blocks,
            q: q.min(auxiliary_blocks),
            blocks_per_shard: 1,
            degree_thresholds: degree_thresholds(eps, (input_blocks + auxiliary_blocks) / 2),
        })
    }

    /// An LT code.
    pub(crate) fn without_precode(input_blocks: usize, degree_thresholds: Arc<[u32]>) -> Self {
        Self { input_blocks, auxiliary_blocks: 0, q: 0, blocks_per_shard: 1, degree_thresholds }
    }

    /// The same code with `blocks` check blocks in each shard.
    pub fn with_blocks_per_shard(self, blocks: usize) -> Result<Self, Error> {
        if !(1..=MAX_BLOCKS_PER_SHARD).contains(&blocks) {
            return Err(Error::Parameter("a shard must hold 1 to 1024 blocks"));
        }
        Ok(Self { blocks_per_shard: blocks, ..self })
    }

    /// The code that DataCube stores with: 128 input and 16 auxiliary blocks (eps 0.01, q 3,
    /// delta 4.16), and 8 check blocks a shard.
    pub fn standard() -> Self {
        static STANDARD: LazyLock<Code> = LazyLock::new(|| {
            Code::new(128, 0.01, 3, 4.16)
                .and_then(|code| code.with_blocks_per_shard(8))
                .expect("the standard parameters are valid")
        });
        STANDARD.clone()
    }

    /// How many blocks the data is cut into.
    pub fn input_blocks(&self) -> usize {
        self.input_blocks
    }

    /// How many blocks pre-coding adds.
    pub(crate) fn auxiliary_blocks(&self) -> usize {
        self.auxiliary_blocks
    }

    /// Input and auxiliary blocks together.
    pub fn composite_blocks(&self) -> usize {
        self.input_blocks + self.auxiliary_blocks
    }

    /// How many check blocks make a shard.
    pub fn blocks_per_shard(&self) -> usize {
        self.blocks_per_shard
    }

    /// The number of shards that hold as many bytes as the data. Fewer never decode.
    pub fn least_shards(&self) -> u32 {
        self.input_blocks.div_ceil(self.blocks_per_shard) as u32
    }

    /// The length of each block when `data_bytes` are encoded. Padding fills the last inputs.
    pub fn block_bytes(&self, data_bytes: usize) -> usize {
        let least = data_bytes.div_ceil(self.input_blocks).max(1);
        // An LT code has so many blocks that aligning short ones would multiply the data.
        let is_aligned = self.auxiliary_blocks > 0 || least > 16 * BLOCK_ALIGNMENT;
        if is_aligned { least.next_multiple_of(BLOCK_ALIGNMENT) } else { least }
    }

    /// The length of each shard when `data_bytes` are encoded.
    pub fn shard_bytes(&self, data_bytes: usize) -> usize {
        self.block_bytes(data_bytes) * self.blocks_per_shard
    }

    pub(super) fn q(&self) -> usize {
        self.q
    }

    /// The degree that a uniform 32-bit draw stands for.
    pub(super) fn degree(&self, draw: u32) -> usize {
        1 + self.degree_thresholds.partition_point(|&threshold| threshold <= draw)
    }
}

/// Maymounkov's F: the least power of `1 - eps/2` that is at most `eps²/4`.
///
/// Found by multiplying, because IEEE 754 fixes the result of `*` and leaves `ln` to the platform.
fn highest_degree(eps: f64) -> usize {
    let (mut power, mut exponent) = (1.0, 0);
    while power > eps * eps / 4.0 {
        power *= 1.0 - eps / 2.0;
        exponent += 1;
    }
    exponent
}

fn degree_thresholds(eps: f64, cap: usize) -> Arc<[u32]> {
    let highest = highest_degree(eps);
    let f = highest as f64;
    let p1 = 1.0 - (1.0 + 1.0 / f) / (1.0 + eps);
    // The chances of degrees 2 to d telescope, being proportional to 1 / (i (i - 1)).
    let at_most = |degree: usize| p1 + (1.0 - p1) * f / (f - 1.0) * (1.0 - 1.0 / degree as f64);
    (1..highest.min(cap)).map(|degree| (at_most(degree) * 4_294_967_296.0) as u32).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The figures follow from the formulas in Maymounkov's "Online codes" (2002).
    #[test]
    fn the_distribution_at_the_published_eps_has_the_published_shape() {
        assert_eq!(highest_degree(0.01), 2115);
        let thresholds = degree_thresholds(0.01, usize::MAX);
        let chance = |threshold: &u32| f64::from(*threshold) / 4_294_967_296.0;
        assert!((chance(&thresholds[0]) - 0.009433).abs() < 1e-6);
        let mean = 1.0 + thresholds.iter().map(|t| 1.0 - chance(t)).sum::<f64>();
        assert!((mean - 8.17).abs() < 0.005, "{mean}");
    }

    #[test]
    fn the_standard_code_has_sixteen_auxiliary_blocks_and_capped_degrees() {
        let code = Code::standard();
        assert_eq!((code.auxiliary_blocks(), code.least_shards()), (16, 16));
        assert_eq!((code.degree(0), code.degree(u32::MAX)), (1, 72));
        assert_eq!(Code::new(100, 0.01, 3, 0.55).unwrap().auxiliary_blocks(), 2);
    }

    #[test]
    fn impossible_parameters_are_refused() {
        for (n, eps, q, delta) in [
            (0, 0.01, 3, 0.55),
            (100, f64::NAN, 3, 0.55),
            (100, 1.0, 3, 0.55),
            (100, 0.01, 0, 0.55),
            (100, 0.01, 3, 0.0),
            (100, 0.01, 3, f64::INFINITY),
        ] {
            assert!(matches!(Code::new(n, eps, q, delta), Err(Error::Parameter(_))));
        }
        assert!(Code::standard().with_blocks_per_shard(0).is_err());
    }
}
