//! How values become bytes, and bytes become text that people can paste.
//!
//! The encoding is bincode's, with fixed-width little-endian integers. This is the only module that
//! names that crate. It has no field names, so a type's fields and variants are never reordered.

use bincode::config::{self, Config};
use data_encoding::BASE32_DNSSEC;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;

/// The most that one value may take to decode. A length that claims more is refused unallocated.
const MAX_ENCODED_BYTES: usize = 4 << 20;

const MAX_TOKEN_CHARS: usize = 2 * MAX_ENCODED_BYTES;
const CHECKSUM_BYTES: usize = 4;

fn format() -> impl Config {
    config::standard().with_fixed_int_encoding().with_limit::<MAX_ENCODED_BYTES>()
}

/// The bytes of `value`. Equal values have equal bytes.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, format()).expect("plain data always encodes")
}

/// The value that `bytes` encode, with none left over.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    match bincode::serde::decode_from_slice(bytes, format()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        _ => Err(Error::Malformed),
    }
}

/// Like [`encode`], after a 16-bit format version.
pub fn encode_versioned(version: u16, value: &impl Serialize) -> Vec<u8> {
    encode(&(version, value))
}

/// Reverses [`encode_versioned`], refusing any other version before looking further.
pub fn decode_versioned<T: DeserializeOwned>(version: u16, bytes: &[u8]) -> Result<T, Error> {
    let (found, rest) = bytes.split_first_chunk().ok_or(Error::Malformed)?;
    match u16::from_le_bytes(*found) {
        found if found == version => decode(rest),
        found => Err(Error::Version(found)),
    }
}

/// The hash of `value`, as a thing of this `kind`.
pub fn digest(kind: &str, value: &impl Serialize) -> [u8; 32] {
    blake3::hash(&encode(&(kind, value))).into()
}

/// `value` as one word of letters and digits: `prefix`, then its versioned bytes and a checksum.
pub fn to_token(prefix: &str, version: u16, value: &impl Serialize) -> String {
    let mut bytes = encode_versioned(version, value);
    bytes.extend(checksum(prefix, &bytes));
    format!("{prefix}{}", BASE32_DNSSEC.encode(&bytes))
}

/// Reverses [`to_token`]. Letter case, enclosing quotes, and the white space that mail and
/// terminals put into long words make no difference.
pub fn from_token<T: DeserializeOwned>(prefix: &str, version: u16, text: &str) -> Result<T, Error> {
    let word = text.chars().filter(|&c| !c.is_whitespace() && c != '\u{feff}');
    let word = word.take(MAX_TOKEN_CHARS).collect::<String>().to_ascii_lowercase();
    let digits = word.trim_matches(['"', '\'']).strip_prefix(prefix).ok_or(Error::NotAToken)?;
    let bytes = BASE32_DNSSEC.decode(digits.as_bytes()).map_err(|_| Error::DamagedToken)?;
    match bytes.split_last_chunk() {
        Some((bytes, sum)) if *sum == checksum(prefix, bytes) => decode_versioned(version, bytes),
        _ => Err(Error::DamagedToken),
    }
}

fn checksum(prefix: &str, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let hash = digest(prefix, &bytes);
    std::array::from_fn(|at| hash[at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_bytes_pin_the_encoding() {
        let bytes = encode_versioned(1, &(7u32, Some("hi")));
        assert_eq!(bytes, b"\x01\0\x07\0\0\0\x01\x02\0\0\0\0\0\0\0hi");
        assert_eq!(to_token("dctest", 1, &7u32), "dctest0400e00003ihhfei");
    }

    #[test]
    fn huge_lengths_trailing_bytes_and_other_versions_are_refused() {
        let huge = (1u64 << 40).to_le_bytes();
        assert_eq!(decode::<String>(&huge), Err(Error::Malformed));
        assert_eq!(decode::<bytes::Bytes>(&huge), Err(Error::Malformed));
        assert_eq!(decode::<Vec<u64>>(&huge), Err(Error::Malformed));
        assert_eq!(decode::<u8>(&[1, 2]), Err(Error::Malformed));
        assert_eq!(decode_versioned::<u8>(1, &[2, 0, 9, 9]), Err(Error::Version(2)));
    }

    #[test]
    fn a_token_survives_pasting_but_not_a_typo() {
        let token = to_token("dctest", 1, &"value");
        let read = |text: &str| from_token::<String>("dctest", 1, text);
        let wrapped = format!("\u{feff}\"{}\r\n  {}\"\n", &token[..9], token[9..].to_uppercase());
        assert_eq!(read(&wrapped).unwrap(), "value");
        assert_eq!(read("dcother123"), Err(Error::NotAToken));
        for at in 6..token.len() {
            assert_eq!(read(&token[..at]), Err(Error::DamagedToken));
            let other = if &token[at..=at] == "0" { "1" } else { "0" };
            assert_eq!(
                read(&[&token[..at], other, &token[at + 1..]].concat()),
                Err(Error::DamagedToken)
            );
        }
    }
}
