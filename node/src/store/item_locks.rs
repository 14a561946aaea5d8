//! Allows one piece of work at a time on each item. So an item is not fetched twice, and is not
//! dropped just as this node *promises* it, that is, tells another node that it holds the item.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use datacube_protocol::records::{Holding, Item};
use datacube_protocol::sync::lock;

pub(crate) type ItemLock = tokio::sync::Mutex<Promises>;

/// When this node last promised each part of an item. Promises are numbered in order, and those
/// numbers serve as the clock.
#[derive(Default)]
pub(crate) struct Promises {
    made: u64,
    /// The number of the latest promise of each part. A part is a shard's index, or `None` for the
    /// whole item.
    latest: BTreeMap<Option<u32>, u64>,
}

impl Promises {
    pub(crate) fn make(&mut self, holding: &Holding) {
        self.made += 1;
        self.latest.extend(parts(holding).map(|part| (part, self.made)));
    }

    pub(crate) fn count(&self) -> u64 {
        self.made
    }

    /// Whether any part of `holding` has been promised since [`count`](Self::count) returned
    /// `count`.
    pub(crate) fn touch(&self, holding: &Holding, count: u64) -> bool {
        parts(holding).any(|part| self.latest.get(&part).is_some_and(|made| *made > count))
    }
}

fn parts(holding: &Holding) -> impl Iterator<Item = Option<u32>> {
    holding.shards.iter().copied().map(Some).chain(holding.is_whole.then_some(None))
}

/// The lock of each item. An item is remembered only while some task has a reference to its lock.
#[derive(Default)]
pub(crate) struct ItemLocks(Mutex<BTreeMap<Item, Weak<ItemLock>>>);

impl ItemLocks {
    pub(crate) fn of(&self, item: &Item) -> Arc<ItemLock> {
        let item_locks = &mut *lock(&self.0);
        item_locks.get(item).and_then(Weak::upgrade).unwrap_or_else(|| {
            item_locks.retain(|_, item_lock| item_lock.strong_count() > 0);
            let item_lock = Arc::default();
            item_locks.insert(item.clone(), Arc::downgrade(&item_lock));
            item_lock
        })
    }
}
