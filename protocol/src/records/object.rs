//! Where an object's bytes are.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

use super::class::Class;

/// An object up to this size lives inside its name record, and needs no segment.
pub const INLINE_BYTES: usize = 4096;
/// A longer list of extents moves out of the name record, into segments of its own.
pub const MAX_DIRECT_EXTENTS: usize = 64;
pub const MAX_INDEXES: usize = 128;
/// The most that an object's attributes may add up to, counting names, values and 16 bytes for each.
pub const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
/// With a salt, a hash and the cipher's tag.
pub const MAX_DESCRIPTION_BYTES: usize = MAX_ATTRIBUTE_BYTES + 128;

/// The end of the year 9999, beyond which dates cannot be written down.
const LAST_MILLIS: u64 = 253_402_300_799_999;

/// Random, and new for every upload. The object's encryption key is derived from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectId(pub [u8; 16]);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    /// AES-256-GCM, over chunks of 64 KiB that each authenticate alone.
    Aes256Gcm,
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl ObjectId {
    /// The id that is written as `text`.
    pub fn parse(text: &str) -> Option<Self> {
        let id = Self(u128::from_str_radix(text, 16).ok()?.to_be_bytes());
        (id.to_string() == text).then_some(id)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub id: ObjectId,
    pub size: u64,
    /// By the writer's clock, in milliseconds since 1970. For people only.
    pub written_millis: u64,
    pub class: Class,
    pub cipher: Cipher,
    pub layout: Layout,
    /// Its MD5 and its attributes, encrypted.
    pub description: Bytes,
    /// An earlier record of this name had the same object, with other attributes.
    pub is_amended: bool,
}

impl Manifest {
    pub fn written(&self) -> SystemTime {
        time_of(self.written_millis)
    }

    pub fn is_well_formed(&self) -> bool {
        self.description.len() <= MAX_DESCRIPTION_BYTES
            && match &self.layout {
                Layout::Inline { .. } => true,
                Layout::Direct(extents) => extents.len() <= MAX_DIRECT_EXTENTS,
                Layout::Indexed(indexes) => indexes.len() <= MAX_INDEXES,
            }
    }
}

/// The time this many milliseconds after 1970.
pub fn time_of(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis.min(LAST_MILLIS))
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// The encrypted body travels with the record.
    Inline {
        hash: Id,
    },
    Direct(Vec<Extent>),
    Indexed(Vec<Index>),
}

/// One segment, with all that a reader needs to verify and decrypt it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub segment: Id,
    /// As in its record, against which all of it can be verified.
    pub content: Id,
    /// The root of its blocks, against which part of it can be verified.
    pub root: [u8; 32],
    /// Makes its encryption key unlike that of any other segment.
    pub salt: [u8; 16],
    pub plain_bytes: u32,
}

/// A segment that holds a list of extents.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    pub extent: Extent,
    /// How much of the object those extents cover.
    pub covered_bytes: u64,
}
