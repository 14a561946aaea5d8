//! Reasons to avoid a peer for a while, though it answers pings.

use std::time::Duration;

/// Why a peer is avoided. Each reason affects only the kind of work that it names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BackOff {
    /// It left a repair's request unanswered. Neither writes nor repairs wait for it.
    Stalled,
    /// It kept a writer waiting. Repair ignores this, because this peer is the one that needs it.
    SlowToWrite,
    /// It took long to fetch its share of an item. Repair leaves it for the retries.
    SlowToRepair,
    /// It had no room.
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
