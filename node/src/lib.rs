//! DataCube's node. It also re-exports the client, which `datacube-client` has by itself.
//!
//! Start with a [`HomeDir`], which keeps keys and settings in a directory and hands out a
//! [`Client`]. In an empty one, it runs a network of one node inside your process:
//!
//! ```
#![doc = include_str!("../examples/store_and_fetch.rs")]
//! ```
//!
//! To bring your own keys, store or transport, use [`Node::start`] and [`Client::new`].
//!
//! # What holds
//!
//! A read returns the bytes that were written or an error, however many nodes are faulty. A core of
//! `3f + 1` nodes keeps names linearizable with `f` of them faulty or down. A write is acknowledged
//! once it is on disk on a quorum of a core, and [`Stored`] says if too little of it is elsewhere.
//! Redundancy restores itself, and a cluster that is lost or hostile is replaced. Meanwhile its names
//! are read [provisionally](Object::is_provisional). Nodes hold only ciphertext, but they do see bucket names, keys and sizes.
//!
//! # Departures from the paper
//!
//! Ribeiro and Anceaume agree on the composite message itself and place single check blocks. Here
//! only a record enters the log, with the voters' receipts, and blocks are placed in shards of eight.

// The modules, lowest first. Each uses only those before it.
//
// store         The copies and shards on disk, with their locks, quota and repair queue
// context       What every role needs, and the request that is being served
// replication   Following the logs, and so keeping the catalogs current
// metadata      Reading and changing a catalog for a caller
// health        Noticing which nodes are down, and which clusters have no quorum
// gc            Returning the space of deleted objects and abandoned uploads
// repair        Making what the node holds match what it should hold
// data          Taking in copies and shards, and giving them out
// failover      Replacing a core that has lost its quorum, and merging afterwards
// audit         Checking that data is still there, on this node and on others
// relays        Staying reachable behind a router, and relaying for other nodes
// membership    Joining and leaving, and splitting and merging clusters
// admin         The operator's settings and orders; reports, metrics and the status page
// server        Admitting each request, and passing it to its role
// node          Starting and stopping the roles
// home_dir      The node's directory, its settings and its process
mod admin;
mod audit;
mod context;
mod data;
mod failover;
mod gc;
mod health;
mod home_dir;
mod membership;
mod metadata;
mod node;
mod relays;
mod repair;
mod replication;
mod server;
mod store;

pub use bytes::Bytes;
pub use datacube_client::{
    Attributes, Bucket, BucketRules, BucketSettings, Client, ClientHome, CloudConfig, CustomerKey,
    DeleteOptions, Deleted, Entry, Environment, Found, LifecycleRule, MAX_RETENTION, Measurement,
    Multipart, NetworkSettings, Object, Owner, Owners, Page, Part, Past, PastPage, Prognosis,
    PutOptions, Quota, Reader, Relic, Route, SEGMENT_BYTES, Salvage, SegmentStat, ShareToken,
    Shortfall, Staged, Stat, Stored, Survival, TAG_PREFIX, Usage, Version, VersionPage, Which,
};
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

pub use self::home_dir::{AdminPort, Config, Connection, Founding, HomeDir};
pub use self::node::{Node, NodeOptions};

#[cfg(feature = "binary")]
#[doc(hidden)]
pub use self::home_dir::program;

#[doc(hidden)]
pub use self::admin::page as status_page;

/// The runtime that all of this runs on, so that a program needs no other dependency.
pub use tokio;
