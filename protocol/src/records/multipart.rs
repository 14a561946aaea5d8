//! An object that is uploaded in parts, by any of its owner's clients and over any length of time.

use bytes::Bytes;
use datacube_overlay::{Signable, Signed};
use serde::{Deserialize, Serialize};

use super::class::Class;
use super::item::MAX_SHARDS;
use super::name::ObjectName;
use super::object::{Layout, MAX_DESCRIPTION_BYTES, Manifest, ObjectId};

/// The highest number that a part may have. The lowest is 1.
pub const MAX_PARTS: u32 = 10_000;

/// Opens an upload in parts. It stands in for a lease, and never lapses.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MultipartUpload {
    pub name: ObjectName,
    pub object: ObjectId,
    pub started_millis: u64,
    /// Never `auto`, since all of an object is in one class.
    pub class: Class,
    pub copies: u8,
    pub nines: u8,
    pub shards: u32,
    /// Its attributes, encrypted.
    pub description: Bytes,
}

impl MultipartUpload {
    pub fn is_well_formed(&self) -> bool {
        self.class != Class::Auto
            && self.shards <= MAX_SHARDS
            && self.description.len() <= MAX_DESCRIPTION_BYTES
    }
}

impl Signable for MultipartUpload {
    const PURPOSE: &'static str = "opening";
}

/// One part, whose segments are stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartRecord {
    pub name: ObjectName,
    pub number: u32,
    /// Marks its segments, as [`Upload::part`](super::Upload::part).
    pub tag: u64,
    /// Its id is that of the whole.
    pub manifest: Manifest,
}

impl PartRecord {
    pub fn is_well_formed(&self) -> bool {
        (1..=MAX_PARTS).contains(&self.number)
            && self.tag != 0
            && self.manifest.is_well_formed()
            && !matches!(self.manifest.layout, Layout::Inline { .. })
    }
}

impl Signable for PartRecord {
    const PURPOSE: &'static str = "part";
}

/// What has been uploaded under one number.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub current: Signed<PartRecord>,
    /// The tags of the parts before it. They are kept until the upload ends, for someone may be
    /// about to complete it with one of them.
    pub replaced: Vec<u64>,
}
