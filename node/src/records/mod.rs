//! What owners sign and nodes keep. Each record proves itself, whoever hands it over.
//!
//! These types are the stored format: fields and variants are only ever added at the end, under a
//! new format version.

mod item;
mod leaves;
mod multipart;
mod name;
mod object;
mod roster;
mod segment;
mod upload;

pub(crate) use item::{BodyKey, Holding, Item, Rows};
pub(crate) use leaves::Leaves;
pub use multipart::MAX_PARTS;
pub(crate) use multipart::{Opening, PartRecord, Slot};
pub use name::{BucketName, MAX_KEY_BYTES, ObjectName};
pub(crate) use name::{BucketRecord, Enrolment, MAX_REGION_BYTES, NameRecord, Variant, folder_of};
#[cfg(test)]
pub(crate) use object::MAX_DESCRIPTION_BYTES;
pub(crate) use object::{
    Cipher, Extent, INLINE_BYTES, Index, Layout, MAX_DIRECT_EXTENTS, MAX_INDEXES, Manifest,
    ObjectId, time_of,
};
pub use object::{Class, MAX_ATTRIBUTE_BYTES};
pub(crate) use roster::{Kind, Recipe, Roster};
pub(crate) use segment::{
    CopyReceipt, MAX_SEALED_BYTES, MAX_SHARDS, SegmentRecord, ShareReceipt, verify_segment,
};
pub(crate) use upload::{Fate, Grave, Lease, Release, Upload};
