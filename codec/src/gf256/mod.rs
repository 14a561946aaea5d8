//! Sums of multiples of blocks in GF(256), with the best instructions that the processor has.
//!
//! The field is that of AES, modulo x⁸ + x⁴ + x³ + x + 1, which GFNI multiplies in directly.

#![allow(unsafe_code)]

mod dense;

use std::ops::Range;
use std::sync::LazyLock;

pub(crate) use self::dense::Dense;

/// A block, and what to multiply it by.
pub(crate) type Term<'a> = (u8, &'a [u8]);

/// An implementation of [`sum`] that this processor can run.
#[derive(Debug, Clone, Copy)]
struct Kernel {
    #[cfg_attr(not(test), expect(dead_code, reason = "a test that fails names its kernel"))]
    name: &'static str,
    /// Sums a start of this range of the blocks into the same range of the output, and returns where it
    /// stopped. Requires the kernel's processor features, and that all of them reach so far.
    prefix: unsafe fn(*mut u8, &[Term<'_>], Range<usize>) -> usize,
}

static FASTEST: LazyLock<Kernel> =
    LazyLock::new(|| Kernel::available().into_iter().find(Kernel::is_sound).unwrap_or(PORTABLE));

const PORTABLE: Kernel = Kernel { name: "portable", prefix: |_, _, range| range.start };

/// How much of each block is worked on at a time. That of 49 blocks fits in a level-1 cache.
const STRIPE_BYTES: usize = 512;

static PRODUCTS: [[u8; 256]; 256] = {
    let (mut products, mut at) = ([[0; 256]; 256], 0);
    while at < 256 * 256 {
        let (mut a, mut b) = ((at / 256) as u8, at % 256);
        while b > 0 {
            products[at / 256][at % 256] ^= a * (b & 1) as u8;
            (a, b) = (a << 1 ^ ((a >> 7) * 0x1b), b >> 1);
        }
        at += 1;
    }
    products
};

/// Zero stands in for the inverse of zero.
static INVERSES: [u8; 256] = {
    let (mut inverses, mut at) = ([0; 256], 0);
    while at < 256 * 256 {
        if PRODUCTS[at / 256][at % 256] == 1 {
            inverses[at / 256] = (at % 256) as u8;
        }
        at += 1;
    }
    inverses
};

/// The product of `a` and `b`.
pub(crate) fn multiply(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

/// The inverse of `a`, unless it is zero.
pub(crate) fn invert(a: u8) -> Option<u8> {
    (a != 0).then(|| INVERSES[usize::from(a)])
}

/// The quotient of `a` and `b`, or zero if `b` is zero.
pub(crate) fn divide(a: u8, b: u8) -> u8 {
    multiply(a, INVERSES[usize::from(b)])
}

/// Sets `output` to the sum of `terms`, or to zeros if there are none.
///
/// # Panics
/// If a block differs in length from `output`.
pub(crate) fn sum(output: &mut [u8], terms: &[Term<'_>]) {
    FASTEST.sum(output, terms);
}

/// The [`sum`] of each row, end to end.
///
/// # Panics
/// If a block is not `block_bytes` long.
pub(crate) fn sum_each(rows: &[Vec<Term<'_>>], block_bytes: usize) -> Vec<u8> {
    assert!(rows.iter().flatten().all(|(_, block)| block.len() == block_bytes), "unequal blocks");
    let bytes = rows.len().checked_mul(block_bytes).expect("the output fits in memory");
    let (kernel, mut output) = (*FASTEST, Vec::<u8>::with_capacity(bytes));
    for start in (0..block_bytes).step_by(STRIPE_BYTES) {
        for (row, terms) in rows.iter().enumerate() {
            let stripe = start..block_bytes.min(start + STRIPE_BYTES);
            // SAFETY: the stripe lies within each block, and within this row of the output.
            unsafe { kernel.run(output.as_mut_ptr().add(row * block_bytes), terms, stripe) };
        }
    }
    // SAFETY: each stripe of each row has been written.
    unsafe { output.set_len(bytes) };
    output
}

impl Kernel {
    /// Every kernel that this processor can run, fastest first. The last is the portable one.
    fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            if is_x86_feature_detected!("gfni") {
                kernels.push(Self { name: "gfni", prefix: x86::gfni });
            }
            kernels.push(Self { name: "avx2", prefix: x86::avx2 });
        }
        kernels.push(PORTABLE);
        kernels
    }

    /// Like [`sum`], with this kernel.
    fn sum(&self, output: &mut [u8], terms: &[Term<'_>]) {
        assert!(terms.iter().all(|(_, block)| block.len() == output.len()), "unequal blocks");
        // SAFETY: the lengths were checked just above.
        unsafe { self.run(output.as_mut_ptr(), terms, 0..output.len()) };
    }

    /// # Safety
    /// `output` and every block must reach to the end of `range`.
    unsafe fn run(&self, output: *mut u8, terms: &[Term<'_>], range: Range<usize>) {
        // SAFETY: `available` made this kernel only after detecting its features.
        let done = unsafe { (self.prefix)(output, terms, range.clone()) };
        if done == range.end {
            return;
        }
        // SAFETY: this lies within `range`, and is written before it is borrowed.
        let rest = unsafe {
            output.add(done).write_bytes(0, range.end - done);
            std::slice::from_raw_parts_mut(output.add(done), range.end - done)
        };
        for (factor, block) in terms {
            let products = &PRODUCTS[usize::from(*factor)];
            rest.iter_mut()
                .zip(&block[done..])
                .for_each(|(sum, byte)| *sum ^= products[usize::from(*byte)]);
        }
    }

    /// Whether it gets every product right. A kernel that did not would write shards which no other
    /// machine could decode.
    fn is_sound(&self) -> bool {
        let (bytes, mut output): ([u8; 256], _) =
            (std::array::from_fn(|byte| byte as u8), [0; 256]);
        (0..=255).all(|factor| {
            self.sum(&mut output, &[(factor, &bytes), (1, &bytes)]);
            output == PRODUCTS[usize::from(factor ^ 1)]
        })
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{PRODUCTS, Range, Term};

    const LANE_BYTES: usize = 32;

    /// For each factor, its products with every low half of a byte and with every high half.
    static HALVES: [[[u8; 16]; 2]; 256] = {
        let (mut halves, mut at) = ([[[0; 16]; 2]; 256], 0);
        while at < 256 * 16 {
            let (factor, half) = (at / 16, at % 16);
            halves[factor][0][half] = PRODUCTS[factor][half];
            halves[factor][1][half] = PRODUCTS[factor][half << 4];
            at += 1;
        }
        halves
    };

    /// Defines a kernel from what it works out once for a factor, and how it then multiplies.
    macro_rules! kernel {
        ($name:ident, $features:literal, $prepare:ident, $multiply:ident) => {
            #[target_feature(enable = $features)]
            pub(super) unsafe fn $name(
                output: *mut u8,
                terms: &[Term<'_>],
                range: Range<usize>,
            ) -> usize {
                #[target_feature(enable = $features)]
                unsafe fn run<const LANES: usize>(
                    output: *mut u8,
                    terms: &[Term<'_>],
                    Range { start: mut at, end }: Range<usize>,
                ) -> usize {
                    while at + LANES * LANE_BYTES <= end {
                        // SAFETY: every access lies below `at + LANES * LANE_BYTES`, which the loop
                        // keeps within the range, and the caller vouches that all reach so far.
                        // The loads and stores are the unaligned kind.
                        unsafe {
                            let mut sums = [_mm256_setzero_si256(); LANES];
                            for (factor, block) in terms {
                                let factor = $prepare(*factor);
                                for (lane, sum) in sums.iter_mut().enumerate() {
                                    let from = block.as_ptr().add(at + lane * LANE_BYTES);
                                    *sum = _mm256_xor_si256(
                                        *sum,
                                        $multiply(factor, _mm256_loadu_si256(from.cast())),
                                    );
                                }
                            }
                            for (lane, sum) in sums.into_iter().enumerate() {
                                _mm256_storeu_si256(output.add(at + lane * LANE_BYTES).cast(), sum);
                            }
                        }
                        at += LANES * LANE_BYTES;
                    }
                    at
                }
                // SAFETY: `run` needs only what this function's caller has promised.
                unsafe {
                    let at = run::<8>(output, terms, range.clone());
                    run::<1>(output, terms, at..range.end)
                }
            }
        };
    }

    kernel! { gfni, "avx2,gfni", broadcast, _mm256_gf2p8mul_epi8 }
    kernel! { avx2, "avx2", tables, look_up }

    #[target_feature(enable = "avx2")]
    fn broadcast(factor: u8) -> __m256i {
        _mm256_set1_epi8(factor as i8)
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn tables(factor: u8) -> [__m256i; 2] {
        let [low, high] = &HALVES[usize::from(factor)];
        // SAFETY: each table is sixteen bytes, and the load is the unaligned kind.
        let (low, high) = unsafe {
            (_mm_loadu_si128(low.as_ptr().cast()), _mm_loadu_si128(high.as_ptr().cast()))
        };
        [_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high)]
    }

    #[target_feature(enable = "avx2")]
    fn look_up([low, high]: [__m256i; 2], bytes: __m256i) -> __m256i {
        let mask = _mm256_set1_epi8(0x0f);
        let low = _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, mask));
        _mm256_xor_si256(
            low,
            _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16(bytes, 4), mask)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The products are the examples in FIPS 197.
    #[test]
    fn it_is_the_field_of_aes() {
        assert_eq!((multiply(0x57, 0x83), multiply(0x57, 0x13)), (0xc1, 0xfe));
        assert!((1..=255).all(|a| multiply(a, invert(a).unwrap()) == 1) && invert(0).is_none());
    }

    #[test]
    fn every_kernel_gets_every_product_right_at_any_length_and_alignment() {
        let pool: Vec<u8> =
            (0..2000u32).map(|n| (n.wrapping_mul(2654435761) >> 13) as u8).collect();
        for kernel in Kernel::available() {
            assert!(kernel.is_sound(), "{}", kernel.name);
            for (length, count) in
                (0..600).flat_map(|length| [0, 1, 13].map(|count| (length, count)))
            {
                let terms = Vec::from_iter(
                    (0..count).map(|n| (pool[length + n], &pool[n * 67..][..length])),
                );
                let byte = |at: usize| {
                    terms.iter().fold(0, |sum, (factor, block)| sum ^ multiply(*factor, block[at]))
                };
                let mut output = vec![0xAA; length + 2];
                kernel.sum(&mut output[1..=length], &terms);
                assert_eq!(
                    output[1..=length],
                    Vec::from_iter((0..length).map(byte)),
                    "{}",
                    kernel.name
                );
                assert_eq!((output[0], output[length + 1]), (0xAA, 0xAA));
            }
        }
    }
}
