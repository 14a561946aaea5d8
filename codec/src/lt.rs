//! LT codes (Luby, 2002), with the robust soliton distribution.
//!
//! An LT code is an [Online code](crate::online) with no auxiliary blocks and other degrees, so it
//! has the same graphs, encoder and decoder. Its input blocks are its *symbols*.

use std::sync::LazyLock;

use crate::Error;
use crate::online::Code;

/// So many shards of the [`standard`] code decode, but for a chance of [`STANDARD_FAILURE`].
pub const STANDARD_NEEDED: u32 = 36;
/// An estimate for this crate's decoder, and not Luby's bound.
pub const STANDARD_FAILURE: f64 = 1e-8;

/// A code of `symbols` inputs and one check block a shard. `c` and `delta` are Luby's constants.
pub fn code(symbols: usize, c: f64, delta: f64) -> Result<Code, Error> {
    let require = |holds: bool, rule| holds.then_some(()).ok_or(Error::Parameter(rule));
    require((2..=8192).contains(&symbols), "there must be 2 to 8192 symbols")?;
    require(
        (1e-6..=1.0).contains(&c) && (1e-30..1.0).contains(&delta),
        "c and delta must be above 0 and below 1",
    )?;
    let k = symbols as f64;
    let ripple = c * ln(k / delta) * k.sqrt();
    let spike = ((k / ripple).round() as usize).clamp(1, symbols);
    let weight = |degree: usize| {
        let d = degree as f64;
        let ideal = if degree == 1 { 1.0 / k } else { 1.0 / (d * (d - 1.0)) };
        ideal
            + match degree.cmp(&spike) {
                std::cmp::Ordering::Less => ripple / (d * k),
                std::cmp::Ordering::Equal => (ripple * ln(ripple / delta) / k).max(0.0),
                std::cmp::Ordering::Greater => 0.0,
            }
    };
    let (total, mut sum): (f64, f64) = ((1..=symbols).map(weight).sum(), 0.0);
    let thresholds = (1..symbols).map(|degree| {
        sum += weight(degree);
        (sum / total * 4_294_967_296.0) as u32
    });
    Ok(Code::without_precode(symbols, thresholds.collect()))
}

/// The code of DataCube's `private` class: 1,056 symbols (c 0.00165, delta 9e-10), 32 to a shard.
/// So 33 shards are as large as the data, and fewer never decode.
pub fn standard() -> Code {
    static STANDARD: LazyLock<Code> = LazyLock::new(|| {
        let code = code(1056, 0.00165, 9e-10).and_then(|code| code.with_blocks_per_shard(32));
        code.expect("the standard parameters are valid")
    });
    STANDARD.clone()
}

/// From a series, because IEEE 754 fixes the results of arithmetic and leaves `ln` to the platform.
fn ln(mut x: f64) -> f64 {
    let mut halvings = 0.0;
    while !(1.0..2.0).contains(&x) {
        (x, halvings) = if x < 1.0 { (x * 2.0, halvings - 1.0) } else { (x / 2.0, halvings + 1.0) };
    }
    let ratio = (x - 1.0) / (x + 1.0);
    let series =
        (0..24).rev().fold(0.0, |sum, term| sum * ratio * ratio + 1.0 / f64::from(2 * term + 1));
    halvings * std::f64::consts::LN_2 + 2.0 * ratio * series
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_series_agrees_with_the_platform() {
        assert!([1e-9, 0.5, 1.0, 1.99, 1e12].iter().all(|x| (ln(*x) - x.ln()).abs() < 1e-13));
    }
}
