//! What owners sign and nodes keep. Each record proves itself, whoever hands it over.
//!
//! These types are the stored format: fields and variants are only ever added at the end, under a
//! new format version.

mod item;
mod leaves;
mod name;
mod object;
mod roster;
mod segment;
mod upload;

pub(crate) use item::{BodyKey, Holding, Item, Rows};
pub(crate) use leaves::Leaves;
pub use name::{BucketName, MAX_KEY_BYTES, ObjectName};
pub(crate) use name::{BucketRecord, Enrolment, NameRecord, Variant};
pub use object::Class;
pub(crate) use object::{
    Cipher, Extent, INLINE_BYTES, Index, Layout, MAX_DIRECT_EXTENTS, MAX_INDEXES, Manifest,
    ObjectId,
};
pub(crate) use roster::{Kind, Recipe, Roster};
pub(crate) use segment::{
    CopyReceipt, MAX_SEALED_BYTES, MAX_SHARDS, SegmentRecord, ShareReceipt, segment_key,
    verify_segment,
};
pub(crate) use upload::{Fate, Grave, Lease, Release, Upload};
