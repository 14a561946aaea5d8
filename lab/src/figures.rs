//! Writing numbers down.

use std::fmt::Display;

/// Enough to show seven nines, and few enough that the last bit of a logarithm, which differs between
/// platforms, all but never shows.
const DIGITS: usize = 9;

pub(crate) fn rounded(number: f64) -> String {
    format!("{number:.*e}", DIGITS - 1).parse().unwrap_or(number).to_string()
}

/// Several figures in one line.
pub(crate) fn listed(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// The least and the most of `numbers`.
pub(crate) fn extremes(numbers: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let ends = (f64::INFINITY, f64::NEG_INFINITY);
    numbers.into_iter().fold(ends, |(least, most), it| (least.min(it), most.max(it)))
}
