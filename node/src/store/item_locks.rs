//! One piece of work at a time on each item, so that it is not fetched twice or dropped just as it
//! is being promised.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use datacube_protocol::records::{Holding, Item};
use datacube_protocol::sync::lock;

type Turn = tokio::sync::Mutex<Promises>;

/// When this node last told another that it has each part of an item.
#[derive(Default)]
pub(crate) struct Promises {
    made: u64,
    /// By shard, or `None` for the whole.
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

    /// Whether any of `holding` has been promised since there were `count` promises.
    pub(crate) fn touch(&self, holding: &Holding, count: u64) -> bool {
        parts(holding).any(|part| self.latest.get(&part).is_some_and(|made| *made > count))
    }
}

fn parts(holding: &Holding) -> impl Iterator<Item = Option<u32>> {
    holding.shards.iter().copied().map(Some).chain(holding.is_whole.then_some(None))
}

/// An item is remembered only while someone has its turn in hand.
#[derive(Default)]
pub(crate) struct Turns(Mutex<BTreeMap<Item, Weak<Turn>>>);

impl Turns {
    pub(crate) fn of(&self, item: &Item) -> Arc<Turn> {
        let turns = &mut *lock(&self.0);
        turns.get(item).and_then(Weak::upgrade).unwrap_or_else(|| {
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = Arc::default();
            turns.insert(item.clone(), Arc::downgrade(&turn));
            turn
        })
    }
}
