//! Reasons to avoid a peer for a while, even though the peer answers pings.

use std::time::Duration;

/// Why a peer is avoided. Each reason affects only the kind of work that it names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BackOff {
    /// The peer left a repair request unanswered. Neither writes nor repairs wait for it.
    Stalled,
    /// The peer kept a writer waiting. Repair ignores this reason, because a peer that missed a
    /// write is the one that needs repair.
    SlowToWrite,
    /// The peer was slow to fetch data that repair offered to it. Repair leaves the peer to the
    /// retry queue.
    SlowToRepair,
    /// The peer refused data because it is full or the owner's quota is used up.
    Full,
}

impl BackOff {
    pub(super) fn period(self) -> Duration {
        match self {
            Self::Stalled | Self::SlowToRepair => Duration::from_secs(30),
            Self::SlowToWrite | Self::Full => Duration::from_secs(600),
        }
    }
}
