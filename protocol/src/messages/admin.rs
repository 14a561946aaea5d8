//! The requests with which an operator runs a network. Release 0.1 refuses each as malformed.

use datacube_overlay::Signed;
use serde::{Deserialize, Serialize};

use crate::levels::Level;
use crate::records::{Declaration, SettingsRecord};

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

/// Asks for the labels of the members of every cluster whose log a node follows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetLabels;
