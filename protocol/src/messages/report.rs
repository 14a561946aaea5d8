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
    /// The voter that it expects to propose the next.
    pub proposer: Option<PublicKey>,
    /// The size of its store.
    pub used_bytes: u64,
    /// The most that it will store, if there is a limit.
    pub capacity_bytes: Option<u64>,
    /// How much more it can take, within that and its disk.
    pub free_bytes: Option<u64>,
    /// What its clock says, as the time since 1970.
    pub clock: Duration,
    /// The segments and small objects that are waiting for it to look at them.
    pub pending_repairs: u64,
    /// What it has fetched to make up its share, since it started.
    pub repaired_bytes: u64,
    /// Whether it may still have data to fetch or to hand over.
    pub is_moving_data: bool,
    /// Agreement messages sent since it started.
    pub agreement_messages: u64,
    /// What it holds against other nodes.
    pub suspicions: Vec<Suspicion>,
    /// The segments and small objects that it has failed to bring into line, and will try again.
    pub failing_repairs: u64,
    /// How often it has read its whole store back, since it started.
    pub scrubs: u64,
    /// The values that it has found damaged, since it started.
    pub damage_found: u64,
    /// The catalogs from before a succession whose records it has yet to see merged.
    pub unmerged_catalogs: u32,
    /// The other clusters that it keeps track of: its routing table, and its neighbours.
    pub routes: u32,
    /// The views that it has, which include those of every cluster that it has dealt with.
    pub known_views: u32,
    /// How each of the other members of its cluster has been answering it.
    pub attendance: Vec<(Id, Attendance)>,
    /// How it has made `archive` shards again, since it started.
    pub archive_repairs: RepairCounts,
    /// The asker's `private` segments that it has found short, which only the asker can repair.
    pub private_repairs_due: u64,
}

impl NodeReport {
    /// Whether it has no room for another segment.
    pub fn is_full(&self) -> bool {
        self.free_bytes.is_some_and(|free| free < MAX_SEALED_BYTES as u64)
    }
}

/// How the segments and small objects that a node answers for stand.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Risk {
    pub items: u64,
    /// Some holder is down, or lacks its share.
    pub short: u64,
    /// Of those, the ones that would not outlive one more holder, and the ones that cannot be read now.
    pub critical: u64,
    pub unreadable: u64,
    /// Of the count.
    pub age: Duration,
}

/// Shards that were made again, by where from. The cheapest way is first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairCounts {
    /// The node's own cache.
    pub own_cache: u64,
    /// That of the last node to read the segment.
    pub last_reader: u64,
    /// A block from each of enough helpers.
    pub regenerated: u64,
    /// Enough whole shards to decode.
    pub reconstructed: u64,
}

/// What one node has seen another do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suspicion {
    /// The suspect's key.
    pub node: PublicKey,
    /// What it last did.
    pub offence: Offence,
    /// For how long it has kept doing so.
    pub lasted: Duration,
    /// Whether the watcher would have it put out.
    pub is_conviction: bool,
}

impl Suspicion {
    #[doc(hidden)]
    pub fn new(node: PublicKey, offence: Offence, lasted: Duration, is_conviction: bool) -> Self {
        Self { node, offence, lasted, is_conviction }
    }
}

/// A reason for a [`Suspicion`]. As text, it follows the name of the suspect.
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
    /// It passes challenges, but takes seconds over them.
    Slowness,
    /// It sent a wrong block toward regenerating a shard.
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

/// An asker waits this long for a new count, and then gets the last.
pub const COUNT_TIMEOUT: Duration = Duration::from_secs(4);
