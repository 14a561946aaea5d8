//! Positions in the id space, and the prefixes that divide it among clusters.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Span;

/// Shows a 32-byte newtype in hex. A precision, as in `{:.8}`, shortens it.
macro_rules! display_as_hex {
    ($name:ty) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&data_encoding::HEXLOWER.encode(&self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{self:.8}")
            }
        }
    };
}
pub(crate) use display_as_hex;

/// A position in the id space: a node's id, or the key of something stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id(pub [u8; 32]);
display_as_hex!(Id);

impl Id {
    /// The position of `bytes`: their BLAKE3 hash.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// The bits that decide which cluster owns it.
    pub(crate) fn prefix(&self) -> u64 {
        u64::from_be_bytes(self.0.as_chunks().0[0])
    }

    pub(crate) fn with_prefix(prefix: u64, rest: u8) -> Self {
        let mut id = [rest; 32];
        id[..8].copy_from_slice(&prefix.to_be_bytes());
        Self(id)
    }
}

/// The hash of a network's [`Genesis`](crate::Genesis).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NetworkId(pub [u8; 32]);
display_as_hex!(NetworkId);

/// The prefix that the ids of a cluster share. Shown as its bits, like `01`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(u64, u8)")]
pub struct Label {
    /// The prefix in the high bits, and zeros after it.
    bits: u64,
    length: u8,
}

impl Label {
    /// The empty prefix, which covers every id.
    pub const ROOT: Self = Self { bits: 0, length: 0 };

    /// The first `length` bits of `id`, or the first 64 if that is fewer.
    pub fn of(id: &Id, length: u8) -> Self {
        let length = length.min(64);
        Self { bits: id.prefix() & mask(length), length }
    }

    /// Whether `id` starts with this prefix.
    pub fn contains(&self, id: &Id) -> bool {
        Self::of(id, self.length) == *self
    }

    /// Its length.
    pub fn bits(&self) -> u8 {
        self.length
    }

    /// The ids that start with it.
    pub fn span(&self) -> Span {
        Span::between(self.bits, self.bits | !mask(self.length))
    }
}

fn mask(length: u8) -> u64 {
    !u64::MAX.checked_shr(length.into()).unwrap_or(0)
}

impl TryFrom<(u64, u8)> for Label {
    type Error = crate::Error;

    fn try_from((bits, length): (u64, u8)) -> Result<Self, Self::Error> {
        let is_canonical = length <= 64 && bits & !mask(length) == 0;
        is_canonical.then_some(Self { bits, length }).ok_or(crate::Error::Malformed)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:064b}", self.bits)[..self.length.into()])
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::{decode, encode};

    #[test]
    fn a_label_covers_exactly_the_ids_with_its_prefix() {
        let label = Label::of(&Id([0b0110_1111; 32]), 3);
        assert_eq!((label.to_string(), Label::ROOT.to_string()), ("011".into(), String::new()));
        for byte in 0..=255 {
            assert_eq!(label.contains(&Id([byte; 32])), byte >> 5 == 0b011);
            assert!(Label::ROOT.contains(&Id([byte; 32])));
        }
        assert_eq!(decode(&encode(&label)), Ok(label));
        assert!(decode::<Label>(&encode(&(0u64, 65u8))).is_err());
        assert!(decode::<Label>(&encode(&(1u64, 3u8))).is_err());
    }
}
