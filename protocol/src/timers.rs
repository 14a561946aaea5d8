//! The periods that scale with the membership timeout, so that a short one shows healing in seconds.

use std::time::Duration;

use datacube_overlay::Settings;

const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(250);
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(3);
const FASTEST_RENEWAL: Duration = Duration::from_secs(1);
/// A call can take nearly this long on a network that is merely busy.
const SHORTEST_LEASE: Duration = Duration::from_secs(15);
const LONGEST_READ_GRACE: Duration = Duration::from_secs(600);
/// Rot and flaky nodes should be noticed no later for a timeout that is longer than this.
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone, Copy)]
pub struct Timers(Duration);

impl Timers {
    pub fn of(settings: &Settings) -> Self {
        // Far beyond any use, and short of overflowing a clock.
        Self(settings.membership_timeout.min(Duration::from_secs(1 << 32)))
    }

    /// τ.
    pub fn timeout(self) -> Duration {
        self.0
    }

    /// The time between pings.
    pub fn heartbeat_interval(self) -> Duration {
        (self.0 / 10).clamp(SHORTEST_HEARTBEAT, LONGEST_HEARTBEAT)
    }

    /// The time between audits, and for which the view of a distant cluster is taken to be current.
    pub fn audit_interval(self) -> Duration {
        self.heartbeat_interval() * 10
    }

    /// The time between a writer's renewals of its lease.
    pub fn renewal(self) -> Duration {
        (self.0 / 4).max(FASTEST_RENEWAL)
    }

    /// How long a lease lasts without one.
    pub fn lease(self) -> Duration {
        (self.0 * 2).max(SHORTEST_LEASE)
    }

    /// How long a holder keeps the segments of a deleted object, for reads that have begun.
    pub fn read_grace(self) -> Duration {
        (self.0 * 6).min(LONGEST_READ_GRACE)
    }

    /// The rest between two readings of the whole store.
    pub fn scrub_pause(self) -> Duration {
        self.0.min(DAY) * 2
    }

    /// How much watching the first guess at a node's availability is worth.
    pub fn prior(self) -> Duration {
        self.0.min(DAY) * 10
    }
}
