//! Retry state for one request, which sets how long the next attempt may wait.

use std::time::Duration;

use datacube_overlay::Id;
use tokio::time::Instant;

const FIRST_GRACE: Duration = Duration::from_millis(250);
pub(super) const MAX_DOUBLINGS: u32 = 7;

/// The attempts at one request to the cluster that owns one position.
pub struct Attempts {
    pub(super) position: Id,
    pub(super) started: Instant,
    pub(super) failed: u32,
    pub(super) changes: u32,
    pub(super) reconnections: u32,
    pub(super) has_heard: bool,
}

impl Attempts {
    pub fn new(position: Id) -> Self {
        Self {
            position,
            started: Instant::now(),
            failed: 0,
            changes: 0,
            reconnections: 0,
            has_heard: false,
        }
    }

    /// How long to wait for the slower voters. The grace doubles with each failed attempt, so that
    /// a malicious voter that replies first cannot keep cutting off the honest ones.
    pub fn grace(&self) -> Duration {
        FIRST_GRACE * (1 << self.failed.min(MAX_DOUBLINGS))
    }
}
