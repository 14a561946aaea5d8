//! How long each step may take.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Step;

/// Timeouts grow with each round, up to this many times those of round 0.
const MAX_TIMEOUT_FACTOR: u32 = 60;

/// A replica's timeouts. Only speed depends on these, never safety.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timing {
    /// How long to wait for the proposer in round 0.
    pub propose: Duration,
    /// How long to wait in round 0 for the last votes, when those of a quorum do not agree.
    pub vote: Duration,
    /// How long to wait before sending something again.
    pub retry: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self { propose: ms(1000), vote: ms(200), retry: ms(300) }
    }
}

/// The deadlines of the round under way.
pub(super) struct Timers {
    timing: Timing,
    deadlines: BTreeMap<(u32, Step), Duration>,
}

impl Timers {
    pub(super) fn new(timing: Timing) -> Self {
        Self { timing, deadlines: BTreeMap::new() }
    }

    pub(super) fn start(&mut self, now: Duration, round: u32, step: Step) {
        let base = if step == Step::Propose { self.timing.propose } else { self.timing.vote };
        let wait = base + base / 2 * round.min(2 * (MAX_TIMEOUT_FACTOR - 1));
        self.deadlines.entry((round, step)).or_insert(now + wait);
    }

    pub(super) fn cancel(&mut self, round: u32, step: Step) {
        self.deadlines.remove(&(round, step));
    }

    pub(super) fn cancel_all(&mut self) {
        self.deadlines.clear();
    }

    /// The earliest deadline, with its round and step.
    pub(super) fn next(&self) -> Option<(Duration, u32, Step)> {
        self.deadlines.iter().map(|(&(round, step), &deadline)| (deadline, round, step)).min()
    }
}
