//! What owners sign and nodes keep. Each record proves itself, whoever hands it over.
//!
//! These types are the stored format: fields and variants are only ever added at the end, under a
//! new format version.

mod item;
mod name;
mod object;
mod segment;
mod upload;

pub(crate) use item::{BodyKey, Holding, Item, Rows};
pub use name::{BucketName, MAX_KEY_BYTES, ObjectName};
pub(crate) use name::{BucketRecord, Enrolment, NameRecord, Variant};
pub use object::Class;
pub(crate) use object::{
    Cipher, Extent, INLINE_BYTES, Index, Layout, MAX_DIRECT_EXTENTS, MAX_INDEXES, Manifest,
    ObjectId,
};
pub(crate) use segment::{
    CopyReceipt, MAX_SEALED_BYTES, MAX_SHARDS, SegmentRecord, ShardReceipt, graph_of, segment_key,
};
pub(crate) use upload::{Fate, Grave, Lease, Release, Upload};
