//! The periods that scale with the membership timeout, so that a network with a short timeout
//! repairs itself in seconds.

use std::time::Duration;

use datacube_overlay::Settings;

const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(250);
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(3);
const FASTEST_RENEWAL: Duration = Duration::from_secs(1);
/// A call can take nearly this long on a network that is merely busy.
const SHORTEST_LEASE: Duration = Duration::from_secs(15);
const LONGEST_READ_GRACE: Duration = Duration::from_secs(600);
/// Caps the periods that detect corruption and unreliable nodes, so that a membership timeout of
/// more than a day does not delay detection further.
const DAY: Duration = Duration::from_secs(24 * 3600);

/// The cap on a timeout. It is far above any useful one, and low enough that no deadline overflows.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1 << 32);

/// The periods of one network, all derived from its membership timeout.
#[derive(Debug, Clone, Copy)]
pub struct Timers {
    timeout: Duration,
    /// The timeout in the genesis. It is the only one that every client knows, so the periods that
    /// clients rely on never fall below what it gives.
    founding: Duration,
}

impl Timers {
    pub fn of(settings: &Settings) -> Self {
        let timeout = settings.membership_timeout.min(LONGEST_TIMEOUT);
        Self { timeout, founding: timeout }
    }

    /// The periods after the operator has changed the membership timeout to `timeout`.
    pub fn changed_to(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self }
    }

    /// The membership timeout, τ: how long a member may be silent before its cluster removes it.
    pub fn timeout(self) -> Duration {
        self.timeout
    }

    /// The time between pings.
    pub fn heartbeat_interval(self) -> Duration {
        (self.timeout / 10).clamp(SHORTEST_HEARTBEAT, LONGEST_HEARTBEAT)
    }

    /// The time between audits. A cached view of a distant cluster counts as current for this long.
    pub fn audit_interval(self) -> Duration {
        self.heartbeat_interval() * 10
    }

    /// The time between a writer's renewals of its lease.
    pub fn renewal(self) -> Duration {
        (self.founding / 4).max(FASTEST_RENEWAL)
    }

    /// How long a lease lasts if it is not renewed.
    pub fn lease(self) -> Duration {
        (self.timeout.max(self.founding) * 2).max(SHORTEST_LEASE)
    }

    /// How long a holder keeps a deleted object's segments, so that reads in progress can finish.
    pub fn read_grace(self) -> Duration {
        (self.timeout.max(self.founding) * 6).min(LONGEST_READ_GRACE)
    }

    /// The pause between two scrubs of the whole store.
    pub fn scrub_pause(self) -> Duration {
        self.timeout.min(DAY) * 2
    }

    /// The weight of the initial estimate of a node's availability, as a length of observation.
    pub fn prior(self) -> Duration {
        self.timeout.min(DAY) * 10
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_outlasts_the_renewals_of_a_client_that_knows_only_the_genesis() {
        let founding = Timers::of(&Settings::default());
        for seconds in [1, 600, 30 * 86_400] {
            let changed = founding.changed_to(Duration::from_secs(seconds));
            assert_eq!(changed.timeout().as_secs(), seconds);
            assert!(changed.lease() >= founding.lease() && changed.renewal() == founding.renewal());
            assert_eq!(changed.read_grace(), founding.read_grace());
        }
    }
}
