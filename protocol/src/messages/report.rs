//! What a node says about itself and its cluster.

use std::time::Duration;

use datacube_overlay::{Id, PublicKey};
use serde::{Deserialize, Serialize};

use crate::records::MAX_SEALED_BYTES;

/// What a node says about itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// How many batches of its cluster's log it has committed.
    pub height: u64,
    /// The voter that the node expects to propose the next batch.
    pub proposer: Option<PublicKey>,
    /// The size of its store.
    pub used_bytes: u64,
    /// The most that it will store, if there is a limit.
    pub capacity_bytes: Option<u64>,
    /// How much more the node can store, given its capacity and the free space on its disk.
    pub free_bytes: Option<u64>,
    /// What its clock says, as the time since 1970.
    pub clock: Duration,
    /// How many segments and inline objects are waiting to be checked or repaired.
    pub pending_repairs: u64,
    /// How many bytes the node has fetched for repair since it started.
    pub repaired_bytes: u64,
    /// Whether it may still have data to fetch or to hand over.
    pub is_moving_data: bool,
    /// Agreement messages sent since it started.
    pub agreement_messages: u64,
    /// The misbehaviour that the node has seen from other nodes.
    pub suspicions: Vec<Suspicion>,
    /// How many segments and inline objects the node has failed to repair, and will retry.
    pub failing_repairs: u64,
    /// How many scrubs of its whole store the node has completed since it started.
    pub scrubs: u64,
    /// How many damaged values the node has found in its store since it started.
    pub damage_found: u64,
    /// How many catalogs from before a failover have records that the node has yet to see merged.
    pub unmerged_catalogs: u32,
    /// How many other clusters the node keeps current views of: its routing table and its
    /// neighbours.
    pub routes: u32,
    /// How many views the node has cached, including one for every cluster that it has dealt with.
    pub known_views: u32,
    /// The failure detector's measurements of each of the other members of the node's cluster.
    pub attendance: Vec<(Id, Attendance)>,
    /// How many `archive` shards the node has rebuilt since it started, by method.
    pub archive_repairs: RepairCounts,
    /// How many of the caller's `private` segments the node has found degraded. Only their owner
    /// can repair them.
    pub private_repairs_due: u64,
}

impl NodeReport {
    /// Whether it has no room for another segment.
    pub fn is_full(&self) -> bool {
        self.free_bytes.is_some_and(|free| free < MAX_SEALED_BYTES as u64)
    }
}

/// How many of the segments and inline objects that a node is responsible for are at risk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Risk {
    /// The number of items that were checked.
    pub items: u64,
    /// The degraded items: a holder is down or lacks its data, or the holders are in too few
    /// clusters.
    pub short: u64,
    /// The degraded items that are readable, but would not survive the loss of one more holder.
    pub critical: u64,
    /// The degraded items that cannot be read at present.
    pub unreadable: u64,
    /// How long ago the count was made.
    pub age: Duration,
}

/// The number of shards that were rebuilt, by the source of the data. The cheapest source is first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairCounts {
    /// Rebuilt from the node's own cache.
    pub own_cache: u64,
    /// Rebuilt from the cache of the last node that read the segment.
    pub last_reader: u64,
    /// Regenerated from one block from each of enough other holders.
    pub regenerated: u64,
    /// Rebuilt by fetching enough whole shards to decode the segment.
    pub reconstructed: u64,
}

/// Misbehaviour that one node has seen from another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suspicion {
    /// The suspect's public key.
    pub node: PublicKey,
    /// The suspect's latest offence.
    pub offence: Offence,
    /// How long the suspect has kept failing.
    pub lasted: Duration,
    /// Whether the reporting node would vote to expel the suspect.
    pub is_conviction: bool,
}

impl Suspicion {
    #[doc(hidden)]
    pub fn new(node: PublicKey, offence: Offence, lasted: Duration, is_conviction: bool) -> Self {
        Self { node, offence, lasted, is_conviction }
    }
}

/// A reason for a [`Suspicion`]. Its text is written to follow the suspect's name in a sentence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Offence {
    /// It signed two votes for one step.
    Equivocation,
    /// It certified a batch that conflicts with another.
    Fork,
    /// It certified a catalog that does not follow from the one before.
    Forgery,
    /// It answered a challenge with data that does not verify.
    WrongData,
    /// It answers pings, and not challenges.
    Withholding,
    /// It said that it had stored something, and could not show it.
    NotStoring,
    /// It gave an old version of a name, or none.
    StaleName,
    /// It lacks data or decisions that it could have fetched.
    Lagging,
    /// It passes challenges, but takes seconds to answer them.
    Slowness,
    /// It sent a wrong block to a node that was regenerating a shard.
    WrongHelp,
}

impl std::fmt::Display for Offence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Equivocation => "signed conflicting votes",
            Self::Fork => "certified two conflicting decisions",
            Self::Forgery => "certified a forged catalog",
            Self::WrongData => "sends data that does not verify",
            Self::Withholding => "answers pings but withholds data",
            Self::NotStoring => "acknowledges data without storing it",
            Self::StaleName => "serves stale names",
            Self::Lagging => "lacks data that it could have fetched",
            Self::Slowness => "answers slowly",
            Self::WrongHelp => "sent wrong data for a repair",
        })
    }
}

/// The failure detector's measurements of one member. Time counts only while the observing node is
/// itself running and in touch with a quorum.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attendance {
    /// How long the member has been observed.
    pub watched: Duration,
    /// How much of that time the member was up.
    pub up: Duration,
    /// How long the member's current silence has lasted.
    pub silence: Duration,
}

impl Attendance {
    /// The fraction of the observed time that the member was up, or `None` if it was never
    /// observed.
    pub fn availability(&self) -> Option<f64> {
        (!self.watched.is_zero()).then(|| self.up.div_duration_f64(self.watched))
    }
}

/// How long a node waits for a fresh [`Risk`] count before it replies with the previous count.
pub const COUNT_TIMEOUT: Duration = Duration::from_secs(4);
