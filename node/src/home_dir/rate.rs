//! Bandwidth limits, as people type them.

use bytesize::ByteSize;
use datacube_protocol::Error;

/// 1 Mbit/s. At less, a few segments at once would not arrive within the time that a call may take.
const LEAST_BYTES_PER_SECOND: u64 = 125_000;
const MOST_BYTES_PER_SECOND: u64 = 1 << 40;

/// The bytes a second in a rate like `20Mbit/s`, `20 Mbps` or `5MB/s`.
pub(super) fn parse(text: &str) -> Result<u64, Error> {
    let rate = bytes_per_second(text.trim())
        .filter(|rate| (LEAST_BYTES_PER_SECOND..=MOST_BYTES_PER_SECOND).contains(rate));
    rate.ok_or_else(|| {
        Error::Invalid(
            "a limit is a rate of at least 1Mbit/s, in bits like 20Mbit/s or in bytes like 5MB/s"
                .into(),
        )
    })
}

fn bytes_per_second(text: &str) -> Option<u64> {
    let lower = text.to_ascii_lowercase();
    let size = |end: usize| text[..end].trim_end().parse().ok().map(|ByteSize(size)| size);
    let amount = ["/s", "ps"]
        .iter()
        .find_map(|suffix| lower.strip_suffix(suffix))
        .unwrap_or(&lower)
        .trim_end();
    if let Some(bits) = amount.strip_suffix("bit").or(amount.strip_suffix("bits")) {
        return Some(size(bits.len())? / 8);
    }
    let typed = &text[..amount.len()];
    match typed.strip_suffix('b') {
        // "mb/s" is written for both, and a wrong guess would be out by a factor of eight.
        Some(bits) if bits.ends_with(['K', 'M', 'G']) || lower.ends_with("bps") => {
            Some(size(bits.len())? / 8)
        }
        Some(_) => None,
        None => size(typed.len()).filter(|_| typed.ends_with('B')),
    }
}

/// A rate as text that [`parse`] reads back exactly.
pub(super) fn format(bytes_per_second: u64) -> String {
    match bytes_per_second % LEAST_BYTES_PER_SECOND {
        0 => format!("{}Mbit/s", bytes_per_second / LEAST_BYTES_PER_SECOND),
        _ => format!("{bytes_per_second}B/s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_and_bytes_are_told_apart_and_never_guessed() {
        for text in [
            "20Mbit/s",
            " 20 mbit ",
            "20Mbps",
            "20mbps",
            "20 Mb/s",
            "20000kbit/s",
            "0.02Gbit/s",
            "2.5MB/s",
            "2.5 MBps",
            "2500kB/s",
            "2500000B/s",
        ] {
            assert_eq!(parse(text).ok(), Some(2_500_000), "{text}");
        }
        for text in [
            "",
            "20",
            "2500000",
            "20M",
            "20mb/s",
            "0MB/s",
            "100kbit/s",
            "-5MB/s",
            "5MB/h",
            "fast",
            "9EB/s",
            "５MB/s",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
        for rate in [125_000, 2_500_000, 5 << 20] {
            assert_eq!(parse(&format(rate)).unwrap(), rate);
        }
    }
}
