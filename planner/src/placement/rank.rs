//! The rank of a slot for a key. A lower rank is better.
//!
//! This is Pareto sampling (Rosén, 1997): the odds of a uniform draw, divided by the odds with which
//! the slot should be chosen. Unlike a plain weighted draw, it stays accurate for a slot that should
//! nearly always be chosen. Ranks are logarithms, so that they can be added.

/// A rank has this many bits after the binary point.
const FRACTION_BITS: u32 = 16;
/// Odds are kept between this and its inverse.
const LEAST_ODDS: f64 = 1.0 / (1u64 << 30) as f64;

/// The logarithm of the odds of a uniform draw, which depends on nothing but its arguments.
pub(super) fn draw(key: u64, seed: u64, slot: u32) -> i64 {
    let uniform = mix(mix(key ^ mix(seed)).wrapping_add(slot.into())) >> 32;
    log2(uniform + 1) - log2((1 << 32) - uniform)
}

/// The logarithm of `odds`, to subtract from a draw.
pub(super) fn bias(odds: f64) -> i64 {
    let scaled = odds.clamp(LEAST_ODDS, 1.0 / LEAST_ODDS) * (1u64 << 33) as f64;
    log2(scaled as u64) - (33 << FRACTION_BITS)
}

pub(super) fn odds(chance: f64) -> f64 {
    chance / (1.0 - chance).max(LEAST_ODDS)
}

/// The factor on the `odds` of a group's slots with which more than `count` of them come up with
/// the chance `wanted`. A group is held to `count` or one more, so this gives it the right mean.
pub(super) fn boost(odds: &[f64], count: usize, wanted: f64) -> f64 {
    let chance_of_more = |factor: f64| {
        let mut exactly = vec![0.0; count + 1];
        exactly[0] = 1.0;
        for odds in odds {
            let miss = 1.0 / (1.0 + odds * factor);
            for hits in (0..=count).rev() {
                let one_fewer = hits.checked_sub(1).map_or(0.0, |fewer| exactly[fewer]);
                exactly[hits] = exactly[hits] * miss + one_fewer * (1.0 - miss);
            }
        }
        1.0 - exactly.iter().sum::<f64>()
    };
    let [mut low, mut high] = [1.0 / 1024.0, 1024.0];
    for _ in 0..14 {
        let middle = f64::sqrt(low * high);
        *(if chance_of_more(middle) < wanted { &mut low } else { &mut high }) = middle;
    }
    high
}

/// The binary logarithm of a positive number, found a bit at a time by squaring.
fn log2(number: u64) -> i64 {
    let mut log = i64::from(number.ilog2());
    // From 1 to 2, with 31 bits after the point.
    let mut mantissa = number << number.leading_zeros() >> 32;
    for _ in 0..FRACTION_BITS {
        mantissa = (mantissa * mantissa) >> 31;
        let bit = mantissa >> 32;
        log = 2 * log + bit as i64;
        mantissa >>= bit;
    }
    log
}

/// The finaliser of SplitMix64. Keys and seeds are hashes already, so it need only be well mixed.
fn mix(mut bits: u64) -> u64 {
    bits = bits.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_integer_logarithm_agrees_with_the_float_one() {
        for number in [1, 2, 3, 1000, 65_537, 1 << 32, u64::MAX] {
            let expected = (number as f64).log2() * f64::from(1 << FRACTION_BITS);
            assert!((log2(number) as f64 - expected).abs() <= 1.5, "{number}");
        }
    }
}
