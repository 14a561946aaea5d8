//! Stores objects in a DataCube network. It has no server in it.

#[doc(hidden)]
pub mod admin;
mod buckets;
mod client;
mod encryption;
#[doc(hidden)]
pub mod home_dir;
mod measurement;
mod objects;
mod options;
#[doc(hidden)]
pub mod quorum;
#[doc(hidden)]
pub mod routing;
#[doc(hidden)]
pub mod rpc;
#[doc(hidden)]
pub mod runtime;
mod salvage;
#[doc(hidden)]
pub mod transfer;

pub use bytes::Bytes;
pub use datacube_overlay as overlay;
pub use datacube_protocol::catalog::Eviction;
pub use datacube_protocol::messages::{Attendance, NodeReport, Offence, RepairCounts, Suspicion};
pub use datacube_protocol::records::{
    BucketName, Class, MAX_ATTRIBUTE_BYTES, MAX_KEY_BYTES, MAX_PARTS, ObjectName,
};
pub use datacube_protocol::views::{Cluster, Network};
pub use datacube_protocol::{Error, Refusal};
pub use datacube_storage::cloud;

pub use self::buckets::Bucket;
pub use self::client::Client;
pub use self::encryption::Attributes;
pub use self::home_dir::{ClientHome, CloudConfig};
pub use self::measurement::Measurement;
pub use self::objects::{
    Entry, Multipart, Object, Page, Part, Reader, SegmentStat, ShareToken, Shortfall, Staged, Stat,
    Stored, Survival,
};
pub use self::options::{BucketSettings, PutOptions, SEGMENT_BYTES};
pub use self::routing::Route;
pub use self::runtime::Environment;
pub use self::salvage::{Relic, Salvage};

/// The runtime that all of this runs on, so that a program needs no other dependency.
pub use tokio;
