//! The records that owners sign and nodes store. Each can be verified whichever node supplies it.
//!
//! These types are the stored format: fields and variants are only ever added at the end, under a
//! new format version.

mod admin;
mod class;
mod clock;
pub mod erasure;
mod item;
mod kept;
mod leaves;
mod lock;
mod multipart;
mod name;
mod object;
mod roster;
mod rules;
mod segment;
mod segment_encoding;
mod upload;
mod verified;
mod version;
mod weight;
mod write;

pub use self::admin::{AdminRecords, Declaration, SettingsRecord, Supported, by_admission_key};
pub use self::class::{
    Class, Coding, Kind, Placement, Profile, ReadPath, Recipe, Repairer, Sizing, WritePath,
};
pub use self::clock::{Clock, ClockReading, Now, Timed};
pub use self::item::{Holding, Item, MAX_SHARDS, Rows};
pub use self::kept::{Expiring, KeptVersion, Origin, Seen};
pub use self::leaves::Leaves;
pub use self::lock::{DefaultRetention, Lock, Retention, RetentionMode};
pub use self::multipart::{MAX_PARTS, MultipartUpload, PartRecord, Slot};
pub(crate) use self::name::Conflict;
pub use self::name::{
    BodyKey, BucketName, BucketRecord, Discard, Enrolment, MAX_KEY_BYTES, MAX_REGION_BYTES,
    NameRecord, ObjectName, folder_of,
};
pub use self::object::{
    Cipher, Extent, INLINE_BYTES, Index, Layout, MAX_ATTRIBUTE_BYTES, MAX_DESCRIPTION_BYTES,
    MAX_DIRECT_EXTENTS, MAX_INDEXES, Manifest, ObjectId, millis_of, time_of,
};
pub use self::roster::Roster;
pub use self::rules::due;
pub use self::rules::{ExpiryRule, RulesRecord, TagHash, VersionSettings, Versioning};
pub use self::segment::{
    CopyReceipt, MAX_SEALED_BYTES, SHARED_POSITION_BYTES, SegmentRecord, ShareReceipt,
};
pub use self::upload::{Lease, PendingDeletion, Release, Upload, UploadOutcome};
pub use self::verified::VerifiedRecord;
pub use self::version::{
    Amendment, Aspect, Change, MAX_SPARE_PARTS, MAX_TAGS, NewVersion, Removal, VersionId,
    VersionRecord,
};
pub use self::weight::{DiskSize, Weight};
pub use self::write::{End, Write};
