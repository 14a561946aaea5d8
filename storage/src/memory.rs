//! A store in memory, with the faults of a disk on request.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use rpds::RedBlackTreeMapSync;

use crate::store::scan_start;
use crate::{Batch, Error, Reader, Store};

/// The most unsynced states that a crash can land on. Older ones are forgotten, not synced.
const MAX_UNSYNCED_STATES: usize = 1024;

/// A [`Store`] in memory, for tests and simulations.
#[derive(Debug, Default)]
pub struct MemoryStore {
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    synced: Contents,
    /// The contents after each batch since the last sync.
    unsynced: VecDeque<Contents>,
    stopped: bool,
}

/// Clones share their structure, which makes snapshots cheap. `None` stands for a rotted value.
#[derive(Debug, Clone, Default)]
struct Contents {
    values: RedBlackTreeMapSync<Vec<u8>, Option<Bytes>>,
    bytes: u64,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many batches a crash now could lose.
    pub fn unsynced_batches(&self) -> usize {
        self.state().unsynced.len()
    }

    /// Cuts the power. Returns the store as a restart would find it: with what was synced, and the
    /// first `surviving` batches after that. This one takes no more writes.
    pub fn crash(&self, surviving: usize) -> Self {
        let mut state = self.state();
        state.stopped = true;
        let synced = state.unsynced.iter().take(surviving).next_back().unwrap_or(&state.synced);
        Self { state: Mutex::new(State { synced: synced.clone(), ..State::default() }) }
    }

    /// Rots the value under `key`, so that reading it fails. Returns whether there was one.
    pub fn corrupt(&self, key: &[u8]) -> bool {
        let state = &mut *self.state();
        for contents in state.unsynced.iter_mut().chain([&mut state.synced]) {
            if contents.values.contains_key(key) {
                contents.set(key.to_vec(), Some(None));
            }
        }
        state.current().values.contains_key(key)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn running(&self) -> Result<MutexGuard<'_, State>, Error> {
        Some(self.state()).filter(|state| !state.stopped).ok_or(Error::Stopped)
    }
}

impl State {
    fn current(&self) -> &Contents {
        self.unsynced.back().unwrap_or(&self.synced)
    }
}

impl Contents {
    fn set(&mut self, key: Vec<u8>, entry: Option<Option<Bytes>>) {
        let size =
            |value: &Option<Bytes>| (key.len() + value.as_ref().map_or(0, Bytes::len)) as u64;
        self.bytes -= self.values.get(&key).map_or(0, size);
        self.bytes += entry.as_ref().map_or(0, size);
        match entry {
            Some(value) => self.values.insert_mut(key, value),
            None => drop(self.values.remove_mut(&key)),
        }
    }
}

impl Reader for Contents {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.values.get(key).map(|value| value.clone().ok_or(Error::Corrupt)).transpose()
    }

    fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        Ok(self.values.contains_key(key))
    }

    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let keys = self.values.range(scan_start(prefix, after)..).map(|(key, _)| key);
        Ok(keys.take_while(|key| key.starts_with(prefix)).take(limit).cloned().collect())
    }
}

impl Reader for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.state().current().get(key)
    }

    fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        self.state().current().contains(key)
    }

    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.state().current().keys(prefix, after, limit)
    }
}

impl Store for MemoryStore {
    fn write(&self, batch: Batch) -> Result<(), Error> {
        let changes = batch.into_changes()?;
        let mut state = self.running()?;
        let mut contents = state.current().clone();
        for (key, value) in changes {
            contents.set(key, value.map(Some));
        }
        if state.unsynced.len() == MAX_UNSYNCED_STATES {
            state.unsynced.pop_front();
        }
        state.unsynced.push_back(contents);
        Ok(())
    }

    fn sync(&self) -> Result<(), Error> {
        let mut state = self.running()?;
        state.synced = state.current().clone();
        state.unsynced.clear();
        Ok(())
    }

    fn snapshot(&self) -> Result<Arc<dyn Reader>, Error> {
        Ok(Arc::new(self.state().current().clone()))
    }

    fn used_bytes(&self) -> u64 {
        self.state().current().bytes
    }
}
