//! Locks, which keep a version from being deleted.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::object::{millis_of, time_of};

/// Whether a retention can be ended early.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RetentionMode {
    /// The owner can end it, by asking to bypass it. It guards against mistakes.
    Governance,
    /// No one can shorten it. It guards against a stolen key too.
    Compliance,
}

/// A date before which a version cannot be deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    mode: RetentionMode,
    until_millis: u64,
}

impl Retention {
    /// A retention that ends at `until`, by the nodes' clocks.
    pub fn new(mode: RetentionMode, until: SystemTime) -> Self {
        Self { mode, until_millis: millis_of(until) }
    }

    /// Whether it can be ended early.
    pub fn mode(self) -> RetentionMode {
        self.mode
    }

    /// When it ends.
    pub fn until(self) -> SystemTime {
        time_of(self.until_millis)
    }

    /// Whether the owner may put `next` in its place at the time `now_millis`.
    #[doc(hidden)]
    pub fn gives_way_to(self, next: Option<Self>, now_millis: u64, bypasses: bool) -> bool {
        self.until_millis <= now_millis
            || (bypasses && self.mode == RetentionMode::Governance)
            || next.is_some_and(|it| it.mode == self.mode && it.until_millis >= self.until_millis)
    }

    /// Orders retentions for a merge. Compliance that has not ended comes first, and then the later date.
    pub(crate) fn strength(self, now_millis: u64) -> (bool, u64) {
        let is_binding = self.mode == RetentionMode::Compliance && self.until_millis > now_millis;
        (is_binding, self.until_millis)
    }
}

/// What keeps a version from being deleted. The default is nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    /// The version's retention, which may have ended.
    pub retention: Option<Retention>,
    /// Whether the version has a legal hold, which lasts until the owner removes it.
    pub is_held: bool,
}

impl Lock {
    /// Whether the version may be deleted at the time `now_millis`. `bypasses` sets governance aside.
    #[doc(hidden)]
    pub fn allows_removal(self, now_millis: u64, bypasses: bool) -> bool {
        !self.is_held && self.retention.is_none_or(|it| it.gives_way_to(None, now_millis, bypasses))
    }

    /// When its retention ends, or zero if it has none.
    pub(crate) fn end_millis(self) -> u64 {
        self.retention.map_or(0, |it| it.until_millis)
    }

    /// When its compliance retention ends, or zero if it has none.
    #[doc(hidden)]
    pub fn compliance_end_millis(self) -> u64 {
        let retention = self.retention.filter(|it| it.mode == RetentionMode::Compliance);
        retention.map_or(0, |it| it.until_millis)
    }
}

/// The retention that a bucket gives each new version that does not ask for one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DefaultRetention {
    /// Whether it can be ended early.
    pub mode: RetentionMode,
    /// How long it lasts, from when the version is written.
    pub period: Duration,
    /// Whether the period is shown to S3 clients in years, and not in days.
    pub is_in_years: bool,
}

impl DefaultRetention {
    /// A retention of this length.
    pub fn new(mode: RetentionMode, period: Duration) -> Self {
        Self { mode, period, is_in_years: false }
    }

    /// The retention of a version that is written at the time `millis`.
    #[doc(hidden)]
    pub fn starting_at(self, millis: u64) -> Retention {
        let period = self.period.as_millis().try_into().unwrap_or(u64::MAX);
        Retention { mode: self.mode, until_millis: millis.saturating_add(period) }
    }
}
