//! The records that owners sign and nodes store. Each can be verified whichever node supplies it.
//!
//! These types are the stored format: fields and variants are only ever added at the end, under a
//! new format version.

mod admin;
mod class;
pub mod erasure;
mod item;
mod leaves;
mod multipart;
mod name;
mod object;
mod roster;
mod segment;
mod segment_encoding;
mod upload;
mod verified;
mod weight;
mod write;

pub use self::admin::{AdminRecords, Declaration, SettingsRecord, Supported, by_admission_key};
pub use self::class::{
    Class, Coding, Kind, Placement, Profile, ReadPath, Recipe, Repairer, Sizing, WritePath,
};
pub use self::item::{Holding, Item, MAX_SHARDS, Rows};
pub use self::leaves::Leaves;
pub use self::multipart::{MAX_PARTS, MultipartUpload, PartRecord, Slot};
pub(crate) use self::name::Conflict;
pub use self::name::{
    BodyKey, BucketName, BucketRecord, Discard, Enrolment, MAX_KEY_BYTES, MAX_REGION_BYTES,
    NameRecord, ObjectName, folder_of,
};
pub use self::object::{
    Cipher, Extent, INLINE_BYTES, Index, Layout, MAX_ATTRIBUTE_BYTES, MAX_DESCRIPTION_BYTES,
    MAX_DIRECT_EXTENTS, MAX_INDEXES, Manifest, ObjectId, time_of,
};
pub use self::roster::Roster;
pub use self::segment::{
    CopyReceipt, MAX_SEALED_BYTES, SHARED_POSITION_BYTES, SegmentRecord, ShareReceipt,
};
pub use self::upload::{Lease, PendingDeletion, Release, Upload, UploadOutcome};
pub use self::verified::VerifiedRecord;
pub use self::weight::{DiskSize, Weight};
pub use self::write::{End, Write};
