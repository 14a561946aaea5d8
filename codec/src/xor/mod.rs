//! XOR of many blocks into one, with the widest instructions that the processor has.
//!
//! A kernel keeps its sums in registers while it walks the sources, so each output byte is written
//! once however high the degree.

#![allow(unsafe_code)]

mod program;

use std::sync::LazyLock;

pub(crate) use self::program::Program;

/// An implementation of [`sum`] that this processor can run.
#[derive(Debug, Clone, Copy)]
struct Kernel {
    #[cfg_attr(not(test), expect(dead_code, reason = "a test that fails names its kernel"))]
    name: &'static str,
    /// Sums so many bytes. Requires the kernel's processor features, that each source has that many
    /// to read, and that the output has room for them and overlaps no source.
    run: unsafe fn(*mut u8, &[*const u8], usize),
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
    fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            if is_x86_feature_detected!("avx512f") {
                kernels.push(Self { name: "avx512", run: avx512 });
            }
            if is_x86_feature_detected!("avx2") {
                kernels.push(Self { name: "avx2", run: avx2 });
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            kernels.push(Self { name: "neon", run: neon });
        }
        kernels.push(Self { name: "portable", run: portable });
        kernels
    }

    /// Like [`sum`], with this kernel.
    fn sum(&self, output: &mut [u8], sources: &[&[u8]]) {
        assert!(sources.iter().all(|source| source.len() == output.len()), "unequal blocks");
        let sources = Vec::from_iter(sources.iter().map(|source| source.as_ptr()));
        // SAFETY: `available` made this kernel only after detecting its features, the lengths were
        // checked just above, and `output` is borrowed alone.
        unsafe { (self.run)(output.as_mut_ptr(), &sources, output.len()) };
    }
}

/// Sums bytes from `at` on in runs of `LANES` values of `T`, and returns where fewer are left.
///
/// # Safety
/// As for [`Kernel::run`]. Any bytes must be a valid `T`.
#[inline(always)]
unsafe fn sum_lanes<T: Copy, const LANES: usize>(
    (output, sources, bytes): (*mut u8, &[*const u8], usize),
    mut at: usize,
    zero: T,
    xor: impl Fn(T, T) -> T,
) -> usize {
    while at + size_of::<[T; LANES]>() <= bytes {
        // SAFETY: the loop keeps every access within `bytes`, and each is the unaligned kind.
        unsafe {
            let mut sums = [zero; LANES];
            for source in sources {
                for (lane, sum) in sums.iter_mut().enumerate() {
                    *sum = xor(*sum, source.add(at).cast::<T>().add(lane).read_unaligned());
                }
            }
            for (lane, sum) in sums.into_iter().enumerate() {
                output.add(at).cast::<T>().add(lane).write_unaligned(sum);
            }
        }
        at += size_of::<[T; LANES]>();
    }
    at
}

/// Defines a kernel from one instruction set's vector operations.
macro_rules! kernel {
    ($(#[$features:meta])? $name:ident, $zero:expr, $xor:expr) => {
        $(#[$features])?
        unsafe fn $name(output: *mut u8, sources: &[*const u8], bytes: usize) {
            let (job, xor) = ((output, sources, bytes), |a, b| $xor(a, b));
            // SAFETY: these need only what this function's caller has promised.
            unsafe {
                let at = sum_lanes::<_, 8>(job, 0, $zero, xor);
                let at = sum_lanes::<_, 1>(job, at, $zero, xor);
                sum_lanes::<u8, 1>(job, at, 0, |a, b| a ^ b);
            }
        }
    };
}

#[cfg(target_arch = "aarch64")]
use std::arch::aarch64::*;
#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;

#[cfg(target_arch = "x86_64")]
kernel! { #[target_feature(enable = "avx512f")] avx512, _mm512_setzero_si512(), _mm512_xor_si512 }
#[cfg(target_arch = "x86_64")]
kernel! { #[target_feature(enable = "avx2")] avx2, _mm256_setzero_si256(), _mm256_xor_si256 }
#[cfg(target_arch = "aarch64")]
kernel! { #[target_feature(enable = "neon")] neon, vdupq_n_u8(0), veorq_u8 }
kernel! { portable, 0u64, std::ops::BitXor::bitxor }

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_matches_a_bytewise_sum_at_any_length_alignment_and_degree() {
        let pool: Vec<u8> =
            (0..4000u32).map(|n| (n.wrapping_mul(2654435761) >> 13) as u8).collect();
        let kernels = Kernel::available();
        assert_eq!(kernels.last().unwrap().name, "portable");
        for length in 0..1200 {
            for degree in [0, 1, 2, 3, 9] {
                let sources: Vec<&[u8]> = (0..degree).map(|n| &pool[n * 67..][..length]).collect();
                let expected: Vec<u8> =
                    (0..length).map(|at| sources.iter().fold(0, |sum, s| sum ^ s[at])).collect();
                for kernel in &kernels {
                    let mut output = vec![0xAA; length + 2];
                    kernel.sum(&mut output[1..=length], &sources);
                    assert_eq!(output[1..=length], expected, "{}", kernel.name);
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
