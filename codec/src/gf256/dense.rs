//! A dense matrix times a column of blocks.
//!
//! A kernel computes several rows at once, so that it loads each input once for all of them.

use std::ops::Range;
use std::sync::LazyLock;

use super::PRODUCTS;

/// How much of each block is worked on at a time, so that the inputs stay in cache for every row.
const STRIPE_BYTES: usize = 1024;

/// A matrix over GF(256), stored by columns.
#[derive(Debug, Clone)]
pub(crate) struct Dense {
    rows: usize,
    factors: Vec<u8>,
}

/// An implementation of [`Dense::apply`] that this processor can run.
#[derive(Debug, Clone, Copy)]
struct Kernel {
    #[cfg_attr(not(test), expect(dead_code, reason = "a test that fails names its kernel"))]
    name: &'static str,
    /// Computes a start of this range of every output, and returns where it stopped. Requires the
    /// kernel's processor features, the matrix's numbers of blocks, and that all of them reach so far.
    prefix: Prefix,
}

type Prefix = unsafe fn(&Dense, &[&[u8]], &mut [&mut [u8]], Range<usize>) -> usize;

const PORTABLE: Kernel = Kernel { name: "portable", prefix: |_, _, _, range| range.start };

static FASTEST: LazyLock<Kernel> =
    LazyLock::new(|| Kernel::available().into_iter().find(Kernel::is_sound).unwrap_or(PORTABLE));

impl Dense {
    pub(crate) fn new(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> u8) -> Self {
        Self { rows, factors: (0..rows * columns).map(|at| entry(at % rows, at / rows)).collect() }
    }

    /// Sets each output to its row's sum of multiples of the inputs.
    ///
    /// # Panics
    /// Unless there is an input for each column and an output for each row, all of one length.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        FASTEST.apply(self, inputs, outputs);
    }
}

impl Kernel {
    /// Every kernel that this processor can run, fastest first. The last is the portable one.
    fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            if is_x86_feature_detected!("gfni") && !cfg!(datacube_avx2_only) {
                if is_x86_feature_detected!("avx512bw") {
                    kernels.push(Self { name: "gfni, 512 bits", prefix: x86::wide::prefix });
                }
                kernels.push(Self { name: "gfni", prefix: x86::gfni::prefix });
            }
            kernels.push(Self { name: "avx2", prefix: x86::avx2::prefix });
        }
        kernels.push(PORTABLE);
        kernels
    }

    fn apply(&self, matrix: &Dense, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(outputs.len() == matrix.rows && inputs.len() * matrix.rows == matrix.factors.len());
        let Some(bytes) = outputs.first().map(|output| output.len()) else { return };
        let lengths = inputs.iter().map(|it| it.len()).chain(outputs.iter().map(|it| it.len()));
        assert!({ lengths }.all(|length| length == bytes), "unequal blocks");
        for start in (0..bytes).step_by(STRIPE_BYTES) {
            let end = bytes.min(start + STRIPE_BYTES);
            // SAFETY: `available` made this kernel only after detecting its features, and the
            // numbers and lengths of the blocks were checked just above.
            let done = unsafe { (self.prefix)(matrix, inputs, outputs, start..end) };
            if done < end {
                byte_by_byte(matrix, inputs, outputs, done..end);
            }
        }
    }

    /// Whether it gets every product right. A kernel that did not would write shards which no other
    /// machine could decode.
    fn is_sound(&self) -> bool {
        let bytes: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let matrix = Dense::new(256, 2, |row, column| [row as u8 ^ 1, 1][column]);
        let mut products = vec![0; 256 * 256];
        self.apply(&matrix, &[&bytes, &bytes], &mut Vec::from_iter(products.chunks_mut(256)));
        products == PRODUCTS.as_flattened()
    }
}

fn byte_by_byte(matrix: &Dense, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    for (row, output) in outputs.iter_mut().enumerate() {
        let sums = &mut output[range.clone()];
        sums.fill(0);
        for (input, factors) in inputs.iter().zip(matrix.factors.chunks(matrix.rows)) {
            let products = &PRODUCTS[usize::from(factors[row])];
            let pairs = sums.iter_mut().zip(&input[range.clone()]);
            pairs.for_each(|(sum, byte)| *sum ^= products[usize::from(*byte)]);
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Dense, Range};

    /// Each factor in four bytes, since to fill a vector from those takes only a load.
    static REPEATED: [i32; 256] = {
        let (mut repeated, mut factor) = ([0; 256], 0);
        while factor < 256 {
            repeated[factor] = i32::from_ne_bytes([factor as u8; 4]);
            factor += 1;
        }
        repeated
    };

    /// Defines `prefix` in a module that has `load`, `store`, `prepare` and `add_product` for a
    /// `$vector`. The sums of `$rows` rows and `$lanes` vectors must fit in the registers.
    macro_rules! kernel {
        ($features:literal, $vector:ty, $rows:literal, $lanes:literal) => {
            const LANE_BYTES: usize = size_of::<$vector>();

            #[target_feature(enable = $features)]
            pub(in super::super) unsafe fn prefix(
                matrix: &Dense,
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
                range: Range<usize>,
            ) -> usize {
                let end = range.end - range.len() % LANE_BYTES;
                let mut row = 0;
                while row < outputs.len() {
                    let run = match outputs.len() - row {
                        1 => rows::<1>,
                        2 => rows::<2>,
                        3 => rows::<3>,
                        left if left < $rows => rows::<4>,
                        _ => rows::<$rows>,
                    };
                    // SAFETY: `rows` needs only what this function's caller has promised.
                    row += unsafe { run(matrix, row, inputs, outputs, range.start..end) };
                }
                end
            }

            /// Computes `ROWS` rows from `first` on, and returns `ROWS`.
            #[target_feature(enable = $features)]
            unsafe fn rows<const ROWS: usize>(
                matrix: &Dense,
                first: usize,
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
                Range { start: mut at, end }: Range<usize>,
            ) -> usize {
                let outputs = &mut outputs[first..first + ROWS];
                // SAFETY: the loops keep each tile within the range, which every block reaches.
                unsafe {
                    while at + $lanes * LANE_BYTES <= end {
                        tile::<ROWS, $lanes>(matrix, first, inputs, outputs, at);
                        at += $lanes * LANE_BYTES;
                    }
                    while at < end {
                        tile::<ROWS, 1>(matrix, first, inputs, outputs, at);
                        at += LANE_BYTES;
                    }
                }
                ROWS
            }

            #[inline]
            #[target_feature(enable = $features)]
            unsafe fn tile<const ROWS: usize, const LANES: usize>(
                matrix: &Dense,
                first: usize,
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
                at: usize,
            ) {
                // SAFETY: zeros are a valid vector. The caller vouches that every block reaches to the
                // end of the tile, and that the matrix has these rows and a column for each input.
                unsafe {
                    let mut sums = [[std::mem::zeroed::<$vector>(); LANES]; ROWS];
                    let mut factors = matrix.factors.as_ptr().wrapping_add(first);
                    for input in inputs {
                        let from = input.as_ptr().wrapping_add(at);
                        let mut lanes = [load(from); LANES];
                        for lane in 1..LANES {
                            lanes[lane] = load(from.wrapping_add(lane * LANE_BYTES));
                        }
                        for row in 0..ROWS {
                            let factor = prepare(*factors.wrapping_add(row));
                            for lane in 0..LANES {
                                sums[row][lane] = add_product(sums[row][lane], factor, lanes[lane]);
                            }
                        }
                        factors = factors.wrapping_add(matrix.rows);
                    }
                    for row in 0..ROWS {
                        let to = outputs[row].as_mut_ptr().wrapping_add(at);
                        for lane in 0..LANES {
                            store(to.wrapping_add(lane * LANE_BYTES).cast(), sums[row][lane]);
                        }
                    }
                }
            }
        };
    }

    pub(super) mod wide {
        use super::_mm512_storeu_si512 as store;
        use super::*;

        kernel! { "avx512bw,gfni", __m512i, 6, 4 }

        #[inline]
        #[target_feature(enable = "avx512bw")]
        unsafe fn load(from: *const u8) -> __m512i {
            // SAFETY: the caller vouches for the bytes, and the load is the unaligned kind.
            unsafe { _mm512_loadu_si512(from.cast()) }
        }

        #[inline]
        #[target_feature(enable = "avx512bw")]
        fn prepare(factor: u8) -> __m512i {
            _mm512_set1_epi32(REPEATED[usize::from(factor)])
        }

        #[inline]
        #[target_feature(enable = "avx512bw,gfni")]
        fn add_product(sum: __m512i, factor: __m512i, bytes: __m512i) -> __m512i {
            _mm512_xor_si512(sum, _mm512_gf2p8mul_epi8(factor, bytes))
        }
    }

    pub(super) mod gfni {
        use super::_mm256_storeu_si256 as store;
        use super::*;

        kernel! { "avx2,gfni", __m256i, 6, 2 }

        #[inline]
        #[target_feature(enable = "avx2")]
        pub(super) unsafe fn load(from: *const u8) -> __m256i {
            // SAFETY: the caller vouches for the bytes, and the load is the unaligned kind.
            unsafe { _mm256_loadu_si256(from.cast()) }
        }

        #[inline]
        #[target_feature(enable = "avx2")]
        fn prepare(factor: u8) -> __m256i {
            _mm256_set1_epi32(REPEATED[usize::from(factor)])
        }

        #[inline]
        #[target_feature(enable = "avx2,gfni")]
        fn add_product(sum: __m256i, factor: __m256i, bytes: __m256i) -> __m256i {
            _mm256_xor_si256(sum, _mm256_gf2p8mul_epi8(factor, bytes))
        }
    }

    pub(super) mod avx2 {
        use super::_mm256_storeu_si256 as store;
        use super::*;
        use crate::gf256::x86::tables as prepare;

        kernel! { "avx2", __m256i, 4, 2 }

        /// The low and the high half of each byte.
        #[inline]
        #[target_feature(enable = "avx2")]
        unsafe fn load(from: *const u8) -> [__m256i; 2] {
            // SAFETY: the caller vouches for the bytes.
            let bytes = unsafe { gfni::load(from) };
            let mask = _mm256_set1_epi8(0x0f);
            [_mm256_and_si256(bytes, mask), _mm256_and_si256(_mm256_srli_epi16(bytes, 4), mask)]
        }

        #[inline]
        #[target_feature(enable = "avx2")]
        fn add_product(sum: __m256i, tables: [__m256i; 2], halves: [__m256i; 2]) -> __m256i {
            let sum = _mm256_xor_si256(sum, _mm256_shuffle_epi8(tables[0], halves[0]));
            _mm256_xor_si256(sum, _mm256_shuffle_epi8(tables[1], halves[1]))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gf256::multiply;

    #[test]
    fn every_kernel_gets_every_row_right_at_any_length_and_alignment() {
        let pool = Vec::from_iter((0..4000u32).map(|n| (n.wrapping_mul(2654435761) >> 13) as u8));
        let lengths = (0..70).chain((70..2400).step_by(61));
        let sizes = lengths.flat_map(|length| (0..14).map(move |rows| (length, rows)));
        for kernel in Kernel::available() {
            assert!(kernel.is_sound(), "{}", kernel.name);
            for (length, rows) in sizes.clone() {
                let inputs = Vec::from_iter((0..length % 7).map(|n| &pool[n * 67..][..length]));
                let entry = |row: usize, column: usize| pool[length + 7 * row + column];
                let mut outputs = vec![vec![0xAA; length + 2]; rows];
                let mut within = Vec::from_iter(outputs.iter_mut().map(|it| &mut it[1..=length]));
                kernel.apply(&Dense::new(rows, inputs.len(), entry), &inputs, &mut within);
                for (row, output) in outputs.iter().enumerate() {
                    let byte = |at: usize| {
                        let terms = inputs.iter().enumerate();
                        terms
                            .fold(0, |sum, (column, it)| sum ^ multiply(entry(row, column), it[at]))
                    };
                    let expected = [0xAA].into_iter().chain((0..length).map(byte)).chain([0xAA]);
                    assert!(expected.eq(output.iter().copied()), "{}", kernel.name);
                }
            }
        }
    }
}
