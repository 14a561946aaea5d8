//! Protocol levels, which let a network of mixed releases take new features without a restart.
//!
//! A level is a set of operations, rules and replies. Release 0.1 has level 1 only. A log is at
//! level 1 until it commits a [`SettingsRecord`](crate::records::SettingsRecord) with a higher one.
//!
//! A request, an operation and a store's format mark each begin with the level that is needed to
//! understand them. A program refuses a level above its own without reading further, so an old
//! program is never shown anything that it could mistake for a forgery.

use std::fmt;

use datacube_overlay::{Error, encoding};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u16);

impl Level {
    pub const ONE: Self = Self(1);
    pub const TWO: Self = Self(2);
    /// The highest level that this program supports.
    pub const HIGHEST: Self = Self::TWO;

    /// The level at which `bytes` were [encoded](Self::encode).
    pub fn of_encoded(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().map(|level| Self(u16::from_le_bytes(*level)))
    }

    pub fn encode(self, value: &impl Serialize) -> Vec<u8> {
        encoding::encode_versioned(self.0, value)
    }

    /// Decodes a value that was encoded at this level or a lower one, and returns that level too.
    pub fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<(Self, T), Error> {
        let level = Self::of_encoded(bytes).ok_or(Error::Malformed)?.clamp(Self::ONE, self);
        Ok((level, encoding::decode_versioned(level.0, bytes)?))
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_decodes_its_own_level_and_those_below_and_names_any_other() {
        assert_eq!(Level::TWO.decode(&Level::ONE.encode(&7u8)), Ok((Level::ONE, 7u8)));
        assert_eq!(Level::TWO.decode(&Level::TWO.encode(&7u8)), Ok((Level::TWO, 7u8)));
        assert_eq!(Level::ONE.decode::<u8>(&Level::TWO.encode(&7u8)), Err(Error::Version(2)));
        assert_eq!(Level::TWO.decode::<u8>(&Level(0).encode(&7u8)), Err(Error::Version(0)));
        assert_eq!(Level::TWO.decode::<u8>(&[1]), Err(Error::Malformed));
    }
}
