//! Formatting of sizes, counts and durations.

use bytesize::ByteSize;

/// Formats a size, such as "1.5 GiB".
pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Formats a count with its noun, such as "1 node" or "2 nodes".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// Formats a duration in the largest unit that fits, rounding down: 90 seconds is "1m".
pub fn period(seconds: u64) -> String {
    let units = [("d", 86_400), ("h", 3600), ("m", 60)];
    let (unit, each) = units.into_iter().find(|(_, each)| seconds >= *each).unwrap_or(("s", 1));
    format!("{}{unit}", seconds / each)
}
