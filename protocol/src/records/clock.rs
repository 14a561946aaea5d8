//! The time, as a cluster's voters see it. The catalog's rules read no clock, so an operation that depends
//! on the time carries the voters' signed readings.

use std::collections::BTreeSet;

use datacube_overlay::{Id, NetworkId, PublicKey, Settings, Signable, Signature};
use serde::{Deserialize, Serialize};

use crate::error::{Refusal, require};

/// What a voter signs: "I was asked about this subject when my clock showed this many milliseconds since 1970."
#[derive(Serialize)]
pub struct Timed(pub Id, pub u64);

impl Signable for Timed {
    const PURPOSE: &'static str = "clock";
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockReading {
    pub voter: PublicKey,
    pub millis: u64,
    /// The voter's signature of [`Timed`].
    pub signature: Signature,
}

/// Readings of several voters' clocks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clock {
    /// A hash of what is being dated. It keeps old readings from dating something new.
    pub subject: Id,
    pub readings: Vec<ClockReading>,
}

/// What a quorum's readings prove, in milliseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Now {
    /// A whole quorum's clocks have reached this. It decides that a lock has ended, or that an expiry is due.
    pub reached: u64,
    /// The median, which faulty voters cannot move outside the honest voters' readings. It dates a version.
    pub median: u64,
}

impl Clock {
    /// For an operation that needs no time. By it, no lock has ended.
    pub const UNREAD: Self = Self { subject: Id([0; 32]), readings: Vec::new() };

    /// `None` if fewer than `quorum` of the readings are by keys that `is_voter` accepts.
    pub fn now(&self, quorum: usize, is_voter: impl Fn(&PublicKey) -> bool) -> Option<Now> {
        let readings = self.readings.iter().filter(|it| is_voter(&it.voter));
        let mut times = Vec::from_iter(readings.map(|it| it.millis));
        times.sort_unstable();
        let reached = *times.get(times.len().checked_sub(quorum)?)?;
        Some(Now { reached, median: times[(times.len() - 1) / 2] })
    }

    pub(crate) fn verify(&self, network: &NetworkId) -> Result<(), Refusal> {
        let voters = BTreeSet::from_iter(self.readings.iter().map(|it| it.voter));
        require(
            voters.len() == self.readings.len() && voters.len() <= Settings::MAX_CORE_SIZE,
            Refusal::MALFORMED,
        )?;
        for ClockReading { voter, millis, signature } in &self.readings {
            voter.verify(network, &Timed(self.subject, *millis), signature)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{identity, network};

    fn now(quorum: usize, times: &[u64]) -> Option<(u64, u64)> {
        let subject = Id([1; 32]);
        let reading = |(who, &millis)| ClockReading {
            voter: identity(who).public_key(),
            millis,
            signature: identity(who).sign(network().id(), &Timed(subject, millis)),
        };
        let clock = Clock { subject, readings: (1..).zip(times).map(reading).collect() };
        clock.verify(network().id()).unwrap();
        clock.now(quorum, |_| true).map(|now| (now.reached, now.median))
    }

    #[test]
    fn a_minority_of_wrong_clocks_ends_no_lock_and_f_of_them_misdate_nothing() {
        assert_eq!(now(3, &[10, 11]), None);
        assert_eq!(now(3, &[10, 11, 999]), Some((10, 11)));
        assert_eq!(now(3, &[0, 10, 11]), Some((0, 10)));
        assert_eq!(now(3, &[0, 10, 11, 12]), Some((10, 10)));
        assert_eq!(now(5, &[10, 11, 999, 999, 999]).unwrap().0, 10);
        assert_eq!(now(5, &[0, 0, 10, 11, 12, 13]), Some((0, 10)));
    }
}
