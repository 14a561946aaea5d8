//! Stores objects in a DataCube network. This crate has no server in it.
//!
//! Start with a [`ClientHome`], the directory in which `datacube init` or `datacube join` has put
//! your keys. It hands out a [`Client`]:
//!
//! ```no_run
#![doc = include_str!("../examples/put_and_get.rs")]
//! ```
//!
//! To bring your own keys or transport, use [`Client::new`]. To run a node in the same process, import
//! `datacube-node`, which has all of this too.
//!
//! The client encrypts, signs and verifies everything, so it need trust no node. A read returns the
//! bytes that were written or an error. A write returns once it is on disk, and [`Stored`] says if it
//! has less redundancy than its class asks for. Nodes do see bucket names, object keys and sizes.

// The hidden modules are shared with the node, and may change in any release.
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
mod rules;
#[doc(hidden)]
pub mod runtime;
mod salvage;
mod settings_bucket;
#[doc(hidden)]
pub mod shared_settings;
#[doc(hidden)]
pub mod simple_rules;
#[doc(hidden)]
pub mod transfer;

pub use bytes::Bytes;
pub use datacube_overlay as overlay;
pub use datacube_protocol::catalog::Eviction;
pub use datacube_protocol::messages::{Attendance, NodeReport, Offence, RepairCounts, Suspicion};
pub use datacube_protocol::records::{
    BucketName, Class, DefaultRetention, Lock, MAX_ATTRIBUTE_BYTES, MAX_KEY_BYTES, MAX_PARTS,
    ObjectName, Retention, RetentionMode, Versioning,
};
pub use datacube_protocol::views::{Cluster, Network};
pub use datacube_protocol::{Error, Refusal};
pub use datacube_storage::cloud;

pub use self::admin::{NetworkSettings, Owner, Owners, Prognosis, Quota, Usage};
pub use self::buckets::Bucket;
pub use self::client::Client;
pub use self::encryption::{ACL_ATTRIBUTE, Attributes, CustomerKey, TAG_PREFIX};
pub use self::home_dir::{ClientHome, CloudConfig};
pub use self::measurement::Measurement;
pub use self::objects::{
    DeleteOptions, Deleted, Entry, Found, Multipart, Object, Page, Part, Past, PastPage, Reader,
    SegmentStat, ShareToken, Shortfall, Staged, Stat, Stored, Survival, Version, VersionPage,
    Which,
};
pub use self::options::{BucketSettings, PutOptions, SEGMENT_BYTES};
pub use self::routing::Route;
pub use self::rules::{BucketRules, LifecycleRule, MAX_RETENTION};
pub use self::runtime::Environment;
pub use self::salvage::{Relic, Salvage};

/// The runtime that all of this runs on, so that a program needs no other dependency.
pub use tokio;
