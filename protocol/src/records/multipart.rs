//! Multipart uploads. Any of the owner's clients may add parts, over any length of time.

use bytes::Bytes;
use datacube_overlay::{Signable, Signed};
use serde::{Deserialize, Serialize};

use super::class::Class;
use super::item::MAX_SHARDS;
use super::name::ObjectName;
use super::object::{Layout, MAX_DESCRIPTION_BYTES, Manifest, ObjectId};

/// The highest number that a part may have. The lowest is 1.
pub const MAX_PARTS: u32 = 10_000;

/// Opens a multipart upload. It takes the place of a lease, and never expires.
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
    /// The object's attributes, encrypted.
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

/// One part of a multipart upload, recorded after its segments have been stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartRecord {
    pub name: ObjectName,
    pub number: u32,
    /// Identifies the part's segments. See [`Upload::part`](super::Upload::part).
    pub tag: u64,
    /// The part's manifest. The id in it is that of the whole object.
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

/// What has been uploaded under one part number.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub current: Signed<PartRecord>,
    /// The tags of earlier parts with this number. Those parts are kept until the upload ends,
    /// because a client may be about to complete the upload with one of them.
    pub replaced: Vec<u64>,
}
