//! What clients did to one name and saw of it, and whether that is linearizable.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

/// A name's value: the number of a write, or `None` while there is no object.
pub type Value = Option<u64>;

/// What a call turned out to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It set the value.
    Wrote(Value),
    /// It failed, and may have set the value or may yet.
    MayHaveWritten(Value),
    /// It found the value.
    Read(Value),
}

#[derive(Debug, Clone, Copy)]
struct Call {
    began: u64,
    ended: u64,
    effect: Effect,
}

/// The calls on one name, by any number of clients.
#[derive(Debug, Default)]
pub struct History {
    clock: Cell<u64>,
    calls: RefCell<Vec<Call>>,
}

impl History {
    /// Marks the start of a call. Pass the result to [`end`](Self::end).
    pub fn begin(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    /// Marks its end.
    pub fn end(&self, began: u64, effect: Effect) {
        let ended =
            if matches!(effect, Effect::MayHaveWritten(_)) { u64::MAX } else { self.begin() };
        self.calls.borrow_mut().push(Call { began, ended, effect });
    }

    /// Whether the calls can be put in one order that a single register explains, and in which each
    /// comes after all that ended before it began. It searches as Wing and Gong do, and like Lowe
    /// never visits a configuration twice.
    pub fn is_linearizable(&self) -> bool {
        let mut calls = self.calls.borrow().clone();
        // A failed write that no one saw may as well never have happened.
        let was_seen =
            |value| self.calls.borrow().iter().any(|call| call.effect == Effect::Read(value));
        calls.retain(
            |call| !matches!(call.effect, Effect::MayHaveWritten(value) if !was_seen(value)),
        );
        let (mut open, mut seen) = (vec![(vec![false; calls.len()], None)], BTreeSet::new());
        while let Some((placed, value)) = open.pop() {
            let left = || calls.iter().enumerate().filter(|(at, _)| !placed[*at]);
            let Some(horizon) =
                left().map(|(_, call)| call.ended).min().filter(|end| *end < u64::MAX)
            else {
                return true;
            };
            for (at, call) in left().filter(|(_, call)| call.began < horizon) {
                let value = match call.effect {
                    Effect::Read(read) if read != value => continue,
                    Effect::Read(value) | Effect::Wrote(value) | Effect::MayHaveWritten(value) => {
                        value
                    }
                };
                let mut next = (placed.clone(), value);
                next.0[at] = true;
                open.extend(seen.insert(next.clone()).then_some(next));
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::Effect::*;
    use super::*;

    fn check(calls: &[(u64, u64, Effect)]) -> bool {
        let calls = calls.iter().map(|&(began, ended, effect)| Call { began, ended, effect });
        History { clock: 0.into(), calls: Vec::from_iter(calls).into() }.is_linearizable()
    }

    #[test]
    fn stale_lost_and_flickering_reads_are_caught() {
        let (one, two) = ((0, 1, Wrote(Some(1))), (2, 9, Wrote(Some(2))));
        assert!(check(&[one, two, (3, 4, Read(Some(1))), (5, 6, Read(Some(2)))]));
        assert!(!check(&[one, two, (3, 4, Read(Some(2))), (5, 6, Read(Some(1)))]));
        assert!(!check(&[one, two, (10, 11, Read(Some(1)))]));
        assert!(!check(&[one, (2, 3, Read(None))]));
        assert!(!check(&[one, (2, 3, Wrote(None)), (4, 5, Read(Some(1)))]));
    }

    #[test]
    fn a_failed_write_takes_effect_at_most_once_and_not_before_it_began() {
        let (failed, two) = ((2, u64::MAX, MayHaveWritten(Some(1))), (3, 4, Wrote(Some(2))));
        assert!(check(&[failed, two, (5, 6, Read(Some(2)))]));
        assert!(check(&[failed, two, (5, 6, Read(Some(2))), (7, 8, Read(Some(1)))]));
        assert!(!check(&[failed, two, (5, 6, Read(Some(1))), (7, 8, Read(Some(2)))]));
        assert!(!check(&[(0, 1, Read(Some(1))), failed]));
    }
}
