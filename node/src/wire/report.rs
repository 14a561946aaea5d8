//! What a node says about itself and its cluster.

use std::time::Duration;

use datacube_overlay::{Id, PublicKey};
use serde::{Deserialize, Serialize};

/// What a node says about itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// How many batches of its cluster's log it has committed.
    pub height: u64,
    /// The voter that it expects to propose the next.
    pub proposer: Option<PublicKey>,
    /// The size of its store.
    pub used_bytes: u64,
    /// The most that it will store, if there is a limit.
    pub capacity_bytes: Option<u64>,
    /// Whether it may still have data to fetch or to hand over.
    pub is_moving_data: bool,
    /// Agreement messages sent since it started.
    pub agreement_messages: u64,
    /// Members that it has caught signing conflicting votes.
    pub equivocators: Vec<PublicKey>,
    /// The other clusters that it keeps track of: its routing table, and its neighbours.
    pub routes: u32,
    /// The views that it has, which include those of every cluster that it has dealt with.
    pub known_views: u32,
    /// How each of the other members of its cluster has been answering it.
    pub attendance: Vec<(Id, Attendance)>,
}

/// How one member has been answering another. Time counts only while the watcher is itself running
/// and in touch with a quorum.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attendance {
    /// For how long it has been watched.
    pub watched: Duration,
    /// For how much of that it was up.
    pub up: Duration,
    /// For how long it has been silent now.
    pub silence: Duration,
}

impl Attendance {
    /// The share of the time that it was up, if it has been watched at all.
    pub fn availability(&self) -> Option<f64> {
        (!self.watched.is_zero()).then(|| self.up.div_duration_f64(self.watched))
    }
}
