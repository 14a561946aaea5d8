//! An object's manifest, which says where the object's bytes are.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

use super::class::{Class, Profile, WritePath};

/// An object up to this size lives inside its name record, and needs no segment.
pub const INLINE_BYTES: usize = 4096;
/// A longer list of extents moves out of the name record, into segments of its own.
pub const MAX_DIRECT_EXTENTS: usize = 64;
pub const MAX_INDEXES: usize = 128;
/// The limit on the total size of an object's attributes. Each attribute counts as its name, its
/// value and 16 more bytes.
pub const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
/// The limit on an encrypted description: the attributes, plus a salt, a hash and the cipher's tag.
pub const MAX_DESCRIPTION_BYTES: usize = MAX_ATTRIBUTE_BYTES + 128;

/// The end of the year 9999. Later dates cannot be formatted.
const LAST_MILLIS: u64 = 253_402_300_799_999;

/// An object's id, random and new for every upload. The object's encryption key is derived from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectId(pub [u8; 16]);

/// How an object is encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    /// AES-256-GCM, over chunks of 64 KiB that are each authenticated separately.
    Aes256Gcm,
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl ObjectId {
    /// This id, changed to start with a time in milliseconds since 1970, as the id of a multipart
    /// upload does.
    pub fn begun_at(mut self, millis: u64) -> Self {
        self.0[..6].copy_from_slice(&millis.to_be_bytes()[2..]);
        self
    }

    /// When the multipart upload with this id began, as the time since 1970.
    pub fn begun(self) -> Duration {
        Duration::from_millis((u128::from_be_bytes(self.0) >> 80) as u64)
    }

    /// Parses an id, which must be exactly as it is displayed: 32 lowercase hexadecimal digits.
    pub fn parse(text: &str) -> Option<Self> {
        let id = Self(u128::from_str_radix(text, 16).ok()?.to_be_bytes());
        (id.to_string() == text).then_some(id)
    }
}

/// Describes one object: its size, class and encryption, and where its bytes are.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub id: ObjectId,
    pub size: u64,
    /// The time of writing by the writer's clock, in milliseconds since 1970. It does not order
    /// writes.
    pub written_millis: u64,
    pub class: Class,
    pub cipher: Cipher,
    pub layout: Layout,
    /// The object's MD5 and attributes, encrypted.
    pub description: Bytes,
    /// Whether this write changed only the attributes, and kept the previous record's object.
    pub is_amended: bool,
}

impl Manifest {
    pub fn written(&self) -> SystemTime {
        time_of(self.written_millis)
    }

    /// The hash of the body, if the object is inline.
    pub fn body_hash(&self) -> Option<Id> {
        let Layout::Inline { hash } = self.layout else { return None };
        Some(hash)
    }

    /// The approximate length of the inline body, or zero if the object is not inline.
    pub fn body_bytes(&self) -> usize {
        self.body_hash().map_or(0, |_| self.size.min(INLINE_BYTES as u64) as usize)
    }

    /// Whether the nodes can keep the object whatever its owner does. They cannot keep shards in the owner's cloud.
    pub fn can_be_locked(&self) -> bool {
        self.body_hash().is_some() || !Profile::of(self.class).is_some_and(Profile::uses_cloud)
    }

    /// The segment that was written last, unless the object has none.
    pub fn last_segment(&self) -> Option<Id> {
        match &self.layout {
            Layout::Inline { .. } => None,
            Layout::Direct(extents) => extents.last().map(|extent| extent.segment),
            Layout::Indexed(indexes) => indexes.last().map(|index| index.extent.segment),
        }
    }

    /// The object's only segment, if it has one whose record is in the same catalog as its name. A reader
    /// is sent that record with the name.
    pub fn enclosed_segment(&self) -> Option<Id> {
        let is_beside_name =
            Profile::of(self.class).is_some_and(|it| it.write_path == WritePath::WithName);
        match &self.layout {
            Layout::Direct(extents) if is_beside_name && extents.len() == 1 => self.last_segment(),
            _ => None,
        }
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

/// The milliseconds from 1970 to `time`, within what [`time_of`] can give back.
pub fn millis_of(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_millis().min(LAST_MILLIS.into()) as u64
}

/// Where an object's bytes are: with its name record, in segments that the record lists (`Direct`),
/// or in segments that are listed in index segments (`Indexed`).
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
    /// The segment record's `content` hash, against which the whole segment can be verified.
    pub content: Id,
    /// The Merkle root of the segment's blocks, against which a byte range can be verified.
    pub root: [u8; 32],
    /// Makes the segment's encryption key differ from that of every other segment.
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
