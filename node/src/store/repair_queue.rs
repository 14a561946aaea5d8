//! The items that repair has yet to check.
//!
//! Repair can also be asked for a *walk*, which checks every item that the node holds or should
//! hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use datacube_client::runtime::Signal;
use datacube_overlay::Span;
use datacube_protocol::records::Item;
use datacube_protocol::sync::lock;
use tokio::time::{Instant, timeout_at};

/// Items beyond this many are not queued. A later walk finds them again.
const MAX_QUEUED: usize = 16_384;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 6;
const OVERFLOW_WALK_DELAY: Duration = Duration::from_secs(60);

/// The queue, and the roles epoch for which each distant cluster last caused a walk.
#[derive(Default)]
pub(crate) struct RepairQueue(Signal<Queue>, Mutex<BTreeMap<Span, u64>>);

/// Each lane has a worker of its own, so that a slow holder delays only the retries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    FirstTries,
    Retries,
}

#[derive(Default)]
struct Queue {
    walk_at: Option<Instant>,
    /// The queued items, in the order in which they are due. Indexed by [`Lane`], as is
    /// `is_working`.
    by_time: [BTreeSet<(Instant, Item)>; 2],
    /// How often the repair of each item in `by_time` has failed.
    failures: BTreeMap<Item, u32>,
    /// The items that a count of data at risk has found degraded: some holder lacks its copy or
    /// shards.
    degraded: BTreeSet<Item>,
    is_working: [bool; 2],
}

impl Queue {
    fn next_time(&self, lane: Lane) -> Option<Instant> {
        let item = self.by_time[lane as usize].first().map(|(at, _)| *at);
        item.into_iter().chain(self.walk_at.filter(|_| lane == Lane::FirstTries)).min()
    }

    fn walk_by(&mut self, at: Instant) {
        self.walk_at = Some(self.walk_at.map_or(at, |earlier| earlier.min(at)));
    }

    fn add(&mut self, item: Item, delay: Duration, failures: u32) {
        if self.failures.len() >= MAX_QUEUED {
            self.walk_by(Instant::now() + OVERFLOW_WALK_DELAY);
        } else if self.failures.insert(item.clone(), failures).is_none() {
            let lane = if failures == 0 { Lane::FirstTries } else { Lane::Retries };
            self.by_time[lane as usize].insert((Instant::now() + delay, item));
        }
    }
}

impl RepairQueue {
    pub(crate) fn add(&self, item: Item, delay: Duration) {
        self.0.update(|queue| queue.add(item, delay, 0));
    }

    /// Marks an item that a count has found degraded, and queues the item unless it is queued
    /// already.
    pub(crate) fn add_degraded(&self, item: Item, delay: Duration) {
        self.0.update(|queue| {
            if queue.degraded.len() < MAX_QUEUED {
                queue.degraded.insert(item.clone());
            }
            if !queue.failures.contains_key(&item) {
                queue.add(item, delay, 0);
            }
        });
    }

    /// Whether a count has found `item` degraded. Asking clears the mark.
    pub(crate) fn take_degraded(&self, item: &Item) -> bool {
        self.0.read(|queue| queue.degraded.contains(item))
            && self.0.update(|queue| queue.degraded.remove(item))
    }

    /// Queues an item again after a failed repair, with exponential backoff. `failures` is the
    /// number of failures before this one.
    pub(crate) fn retry(&self, item: Item, failures: u32) {
        let delay = FIRST_RETRY * (1 << failures.min(MAX_DOUBLINGS));
        self.0.update(|queue| {
            // The background scan tries items that are still queued, and counts from zero.
            let earlier = queue.failures.get(&item).copied().unwrap_or(0);
            queue.add(item, delay, earlier.max(failures.saturating_add(1)));
        });
    }

    /// Asks for a walk over everything that the node has or should have.
    pub(crate) fn walk(&self, delay: Duration) {
        self.0.update(|queue| queue.walk_by(Instant::now() + delay));
    }

    /// Asks for a walk because the holders of a distant cluster have changed. Each change,
    /// identified by its `roles_epoch`, causes only one walk.
    pub(crate) fn walk_for(&self, span: Span, roles_epoch: u64) {
        let reasons = &mut *lock(&self.1);
        if reasons.get(&span) != Some(&roles_epoch) {
            reasons.retain(|other, _| !other.overlaps(&span));
            reasons.insert(span, roles_epoch);
            self.walk(Duration::ZERO);
        }
    }

    /// How many of the queued items have already failed to be repaired.
    pub(crate) fn failing(&self) -> usize {
        self.0.read(|queue| queue.failures.values().filter(|failures| **failures > 0).count())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.read(|queue| queue.failures.len())
    }

    /// Whether the queue is less than half full, so that many more items can be left for a retry.
    pub(crate) fn has_room(&self) -> bool {
        self.len() < MAX_QUEUED / 2
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.read(|queue| {
            queue.walk_at.is_none() && queue.failures.is_empty() && queue.is_working == [false; 2]
        })
    }

    /// Waits until work is due. Returns up to `limit` items, each with its number of failures.
    /// Returns `None` if a walk is due. A walk empties the queue, since it covers every item.
    pub(crate) async fn next(&self, lane: Lane, limit: usize) -> Option<Vec<(Item, u32)>> {
        self.0.update(|queue| queue.is_working[lane as usize] = false);
        let mut due = self.0.wait_for(|queue| queue.next_time(lane)).await;
        loop {
            let sooner = self.0.wait_for(|queue| queue.next_time(lane).filter(|at| *at < due));
            let Ok(sooner) = timeout_at(due, sooner).await else { break };
            due = sooner;
        }
        self.0.update(|queue| {
            let now = Instant::now();
            queue.is_working[lane as usize] = true;
            if lane == Lane::FirstTries && queue.walk_at.is_some_and(|at| at <= now) {
                *queue = Queue { is_working: queue.is_working, ..Queue::default() };
                return None;
            }
            let waiting = &mut queue.by_time[lane as usize];
            let mut items = Vec::new();
            while items.len() < limit && waiting.first().is_some_and(|(at, _)| *at <= now) {
                let item = waiting.pop_first().map(|(_, item)| item);
                items.extend(item.and_then(|item| queue.failures.remove_entry(&item)));
            }
            Some(items)
        })
    }
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Id;

    use super::*;

    /// Otherwise a leaving node would wait for ever for a writer that has died.
    #[tokio::test(start_paused = true)]
    async fn a_failure_in_the_background_scan_does_not_restart_the_count() {
        let queue = RepairQueue::default();
        let item = Item::Segment(Id([1; 32]));
        queue.retry(item.clone(), 5);
        queue.retry(item.clone(), 0);
        assert_eq!(queue.next(Lane::Retries, 9).await, Some(vec![(item, 6)]));
    }
}
