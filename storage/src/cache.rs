//! A cache in memory, bounded by size.

use std::hash::Hash;

use lru::LruCache;

/// About what an entry costs beyond its value, so that many small ones are bounded too.
const ENTRY_BYTES: usize = 128;

/// Keeps the values that were used most recently, up to a number of bytes.
#[derive(Debug)]
pub struct Cache<K: Hash + Eq, V> {
    entries: LruCache<K, (V, usize)>,
    free_bytes: usize,
    capacity_bytes: usize,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// An empty one. With no capacity, it stays so.
    pub fn new(capacity_bytes: usize) -> Self {
        Self { entries: LruCache::unbounded(), free_bytes: capacity_bytes, capacity_bytes }
    }

    /// The value under `key`, which counts as using it.
    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    /// Keeps a `value` of so many `bytes`, unless it could never fit. Returns whether it did.
    pub fn insert(&mut self, key: K, value: V, bytes: usize) -> bool {
        self.remove(&key);
        let bytes = bytes.saturating_add(ENTRY_BYTES);
        if bytes > self.capacity_bytes {
            return false;
        }
        while self.free_bytes < bytes
            && let Some((_, (_, freed))) = self.entries.pop_lru()
        {
            self.free_bytes += freed;
        }
        self.free_bytes -= bytes;
        self.entries.put(key, (value, bytes));
        true
    }

    /// Forgets the value under `key`.
    pub fn remove(&mut self, key: &K) {
        self.free_bytes += self.entries.pop(key).map_or(0, |(_, bytes)| bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_used_longest_ago_makes_room() {
        let mut cache = Cache::new(3 * (1000 + ENTRY_BYTES));
        assert!([1, 2, 2, 3].iter().all(|key| cache.insert(*key, (), 1000)));
        cache.get(&1);
        assert!(cache.insert(4, (), 1000) && !cache.insert(5, (), 4000));
        assert_eq!(
            [1, 2, 3, 4, 5].map(|key| cache.get(&key).is_some()),
            [true, false, true, true, false]
        );
    }
}
