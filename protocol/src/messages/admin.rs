//! The requests with which an operator runs a network. Release 0.1 refuses each as malformed.

use datacube_overlay::{PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use crate::levels::Level;
use crate::records::{BucketName, Declaration, SettingsRecord};

/// Asks which protocol levels a node supports and uses. Every later release must answer this as it is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetLevels;

/// The reply to [`GetLevels`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Levels {
    /// The version of the node's program. This is the node's own text, so check it before showing it.
    pub version: String,
    pub highest: Level,
    /// The level that the node's own cluster has committed.
    pub committed: Level,
}

/// Asks for the newest settings record that a node has seen.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetSettings;

/// Gives a node a settings record. The node saves it, and gets its cluster to commit it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PushSettings(pub Signed<SettingsRecord>);

/// Asks a voter to sign that its cluster can move to the level of this record.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignUpgrade(pub Signed<SettingsRecord>);

/// Tells a member or a guardian that nodes are dead. This cannot go through their cluster's log,
/// which may have no quorum.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PushDeclarations(pub Vec<Signed<Declaration>>);

/// Asks for the node's quota, and how much of it the caller has used. `None` if it has no quota.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetQuota;

/// The reply to [`GetQuota`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaUse {
    pub limit_bytes: u64,
    pub used_bytes: u64,
}

/// Asks what every owner has on a node, and in the catalog of the node's cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetUsage(pub Signed<Inspection>);

/// What the admission key signs to let this caller see every owner's usage.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Inspection(pub PublicKey);

impl Signable for Inspection {
    const PURPOSE: &'static str = "inspection";
}

/// One owner's row in the reply to [`GetUsage`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnerRow {
    /// The bytes that the owner's data takes on this node. The other fields are from the catalog.
    pub stored_bytes: u64,
    pub objects: u64,
    pub bytes: u64,
    /// The first [`MAX_BUCKETS`](Self::MAX_BUCKETS) of the owner's buckets.
    pub buckets: Vec<BucketName>,
    pub is_evicted: bool,
}

impl OwnerRow {
    /// These two limits keep a reply within one frame. The owners that store the most come first.
    pub const MAX_ROWS: usize = 2048;
    pub const MAX_BUCKETS: usize = 8;
}
