//! Random choices that every platform and every release makes alike.
//!
//! Only ChaCha's raw stream is stable across versions of its crate, so all sampling is done here.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::Hash;

/// What a stream is for. The value is part of the stored format.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Precode = 0,
    CheckBlock = 1,
    CollectOrder = 2,
}

pub(crate) struct Sampler(ChaCha8Rng);

impl Sampler {
    pub(crate) fn new(key: &Hash, stream: Stream, index: u64) -> Self {
        let mut label = [stream as u8; 9];
        label[1..].copy_from_slice(&index.to_le_bytes());
        Self(ChaCha8Rng::from_seed(*blake3::keyed_hash(key, &label).as_bytes()))
    }

    pub(crate) fn word(&mut self) -> u32 {
        self.0.next_u32()
    }

    /// A number in `0..bound`. The bias, at most `bound / 2^32`, is too small to affect a code.
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        ((u64::from(self.word()) * bound as u64) >> 32) as usize
    }

    /// Sets `drawn` to `count` different numbers in `0..bound`, in the order of their drawing.
    pub(crate) fn distinct(&mut self, count: usize, bound: usize, drawn: &mut Vec<usize>) {
        assert!(count <= bound, "cannot draw {count} different numbers below {bound}");
        drawn.clear();
        drawn.reserve(count);
        // Only a number whose bit is set can have been drawn, which spares most of the searching.
        let mut seen = [0u64; 16];
        while drawn.len() < count {
            let number = self.below(bound);
            let (word, bit) = (&mut seen[number / 64 % 16], 1 << (number % 64));
            if *word & bit == 0 || (bound > 16 * 64 && !drawn.contains(&number)) {
                *word |= bit;
                drawn.push(number);
            }
        }
    }

    pub(crate) fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
    }
}
