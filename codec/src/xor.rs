//! XOR of many blocks into one, with the widest instructions that the processor has.
//!
//! A kernel keeps its sums in registers while it walks the sources, so each output byte is written
//! once however high the degree.

#![allow(unsafe_code)]

use std::sync::LazyLock;

/// An implementation of [`sum`] that this processor can run.
#[derive(Debug, Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    /// Sums a prefix and returns its length. Requires the kernel's processor features, and sources
    /// as long as the output.
    prefix: unsafe fn(&mut [u8], &[&[u8]]) -> usize,
}

static FASTEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);

/// Sets `output` to the XOR of `sources`, or to zeros if there are none.
///
/// # Panics
/// If a source differs in length from `output`.
pub fn sum(output: &mut [u8], sources: &[&[u8]]) {
    FASTEST.sum(output, sources);
}

impl Kernel {
    /// Every kernel that this processor can run, fastest first. The last is the portable one.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            if is_x86_feature_detected!("avx512f") {
                kernels.push(Self { name: "avx512", prefix: avx512 });
            }
            if is_x86_feature_detected!("avx2") {
                kernels.push(Self { name: "avx2", prefix: avx2 });
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            kernels.push(Self { name: "neon", prefix: neon });
        }
        kernels.push(Self { name: "portable", prefix: |_, _| 0 });
        kernels
    }

    /// `avx512`, `avx2`, `neon` or `portable`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Like [`sum`], with this kernel.
    pub fn sum(&self, output: &mut [u8], sources: &[&[u8]]) {
        assert!(sources.iter().all(|source| source.len() == output.len()), "unequal blocks");
        // SAFETY: `available` made this kernel only after detecting its features, and the lengths
        // were checked just above.
        let done = unsafe { (self.prefix)(output, sources) };
        portable(output, sources, done);
    }
}

/// Sums everything from `start` on.
fn portable(output: &mut [u8], sources: &[&[u8]], start: usize) {
    let output = &mut output[start..];
    if output.is_empty() {
        return;
    }
    output.fill(0);
    for source in sources {
        for (byte, other) in output.iter_mut().zip(&source[start..]) {
            *byte ^= other;
        }
    }
}

/// Defines a kernel from one instruction set's vector operations.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! kernel {
    ($name:ident, $feature:literal, $lane_bytes:literal, $zero:expr, $load:ident, $xor:ident, $store:ident) => {
        #[target_feature(enable = $feature)]
        unsafe fn $name(output: &mut [u8], sources: &[&[u8]]) -> usize {
            #[target_feature(enable = $feature)]
            unsafe fn run<const LANES: usize>(
                output: &mut [u8],
                sources: &[&[u8]],
                mut at: usize,
            ) -> usize {
                while at + LANES * $lane_bytes <= output.len() {
                    // SAFETY: every access lies below `at + LANES * lane_bytes`, which the loop
                    // keeps within `output`, and the caller vouches that each source is as long.
                    // The loads and stores are the unaligned kind.
                    unsafe {
                        let mut sums = [$zero; LANES];
                        for source in sources {
                            for (lane, sum) in sums.iter_mut().enumerate() {
                                let from = source.as_ptr().add(at + lane * $lane_bytes);
                                *sum = $xor(*sum, $load(from.cast()));
                            }
                        }
                        for (lane, sum) in sums.into_iter().enumerate() {
                            $store(output.as_mut_ptr().add(at + lane * $lane_bytes).cast(), sum);
                        }
                    }
                    at += LANES * $lane_bytes;
                }
                at
            }
            // SAFETY: `run` needs only what this function's caller has promised.
            unsafe {
                let at = run::<8>(output, sources, 0);
                run::<1>(output, sources, at)
            }
        }
    };
}

#[cfg(target_arch = "aarch64")]
use std::arch::aarch64::*;
#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;

#[cfg(target_arch = "x86_64")]
kernel! { avx512, "avx512f", 64, _mm512_setzero_si512(), _mm512_loadu_si512, _mm512_xor_si512, _mm512_storeu_si512 }
#[cfg(target_arch = "x86_64")]
kernel! { avx2, "avx2", 32, _mm256_setzero_si256(), _mm256_loadu_si256, _mm256_xor_si256, _mm256_storeu_si256 }
#[cfg(target_arch = "aarch64")]
kernel! { neon, "neon", 16, vdupq_n_u8(0), vld1q_u8, veorq_u8, vst1q_u8 }

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_matches_a_bytewise_sum_at_any_length_alignment_and_degree() {
        let pool: Vec<u8> =
            (0..4000u32).map(|n| (n.wrapping_mul(2654435761) >> 13) as u8).collect();
        let kernels = Kernel::available();
        assert_eq!(kernels.last().unwrap().name(), "portable");
        for length in 0..1200 {
            for degree in [0, 1, 2, 3, 9] {
                let sources: Vec<&[u8]> = (0..degree).map(|n| &pool[n * 67..][..length]).collect();
                let expected: Vec<u8> =
                    (0..length).map(|at| sources.iter().fold(0, |sum, s| sum ^ s[at])).collect();
                for kernel in &kernels {
                    let mut output = vec![0xAA; length + 2];
                    kernel.sum(&mut output[1..=length], &sources);
                    assert_eq!(output[1..=length], expected, "{}", kernel.name());
                    assert_eq!((output[0], output[length + 1]), (0xAA, 0xAA));
                }
            }
        }
    }

    #[test]
    #[should_panic(expected = "unequal blocks")]
    fn a_short_source_is_never_read() {
        sum(&mut [0; 64], &[&[0; 63]]);
    }
}
