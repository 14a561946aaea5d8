//! Admission control: which incoming connections are kept, and how much memory each may use.
//!
//! Anyone can make a key, so a caller counts as a stranger until the server says that it knows the
//! caller. Strangers' connections are grouped by source address, and known callers' by key. At the
//! limit, the largest group loses a connection, so a flood evicts only its own connections.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce};
use tokio::time::Instant;

use crate::PublicKey;
use crate::transport::MAX_HEAD_BYTES;

/// Handshakes count too.
const MAX_STRANGERS: usize = 256;
const MAX_KNOWN: usize = 4096;
/// Each of an owner's commands has a connection of its own.
const MAX_PER_KEY: usize = 64;
/// A closed connection keeps its memory for a while, so strangers are not replaced any faster.
const TURNOVER: Duration = Duration::from_millis(2);
/// A head up to this long is read at once. Longer ones wait for room.
const SMALL_HEAD_BYTES: usize = 4 << 10;
/// For each known key, and for all strangers together.
const LARGE_HEADS_BYTES: usize = 4 * MAX_HEAD_BYTES;

pub(super) struct AdmissionControl {
    pools: Mutex<Pools>,
    strangers_heads: Arc<Semaphore>,
    clock: AtomicU64,
}

#[derive(Default)]
struct Pools {
    strangers: Pool<IpAddr>,
    known: Pool<PublicKey>,
    /// When a newcomer may next evict a stranger: first for sources that already have a stranger's
    /// connection, then for sources that have none.
    next_turnover: [Option<Instant>; 2],
}

/// The place that one admitted connection holds.
pub(super) struct Slot {
    admission: Arc<AdmissionControl>,
    source: IpAddr,
    /// When the connection arrived or, for a known caller, was last used. It is a tick of
    /// `AdmissionControl::clock`.
    seen: AtomicU64,
    /// The caller's key, and that key's room for large heads.
    known: SetOnce<(PublicKey, Arc<Semaphore>)>,
    evicted: SetOnce<()>,
}

impl AdmissionControl {
    pub(super) fn new() -> Arc<Self> {
        let strangers_heads = Semaphore::new(LARGE_HEADS_BYTES).into();
        Arc::new(Self { pools: Mutex::default(), strangers_heads, clock: 0.into() })
    }

    /// Whether a caller should first have to show that its address is not forged.
    pub(super) fn is_crowded(&self) -> bool {
        self.pools().strangers.count >= MAX_STRANGERS / 2
    }

    /// Admits a stranger's connection, unless it is part of a flood.
    pub(super) fn admit(self: &Arc<Self>, from: IpAddr) -> Option<Arc<Slot>> {
        let (pools, source) = (&mut *self.pools(), source_of(from));
        if pools.strangers.count >= MAX_STRANGERS {
            let (largest, now) = (pools.strangers.largest()?, Instant::now());
            let next =
                &mut pools.next_turnover[usize::from(pools.strangers.of(&source).is_empty())];
            if next.is_some_and(|next| now < next) {
                return None;
            }
            *next = Some(now + TURNOVER);
            pools.strangers.evict_from(&largest);
        }
        let (seen, known, evicted) = (self.tick().into(), SetOnce::new(), SetOnce::new());
        let slot = Arc::new(Slot { admission: self.clone(), source, seen, known, evicted });
        pools.strangers.add(source, slot.clone());
        Some(slot)
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    fn pools(&self) -> MutexGuard<'_, Pools> {
        self.pools.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Slot {
    /// Counts the connection under `key` from now on. Returns whether it was a stranger's until
    /// now.
    pub(super) fn recognise(self: &Arc<Self>, key: PublicKey) -> bool {
        if self.known.initialized() {
            self.seen.store(self.admission.tick(), Relaxed);
            return false;
        }
        let Pools { strangers, known, .. } = &mut *self.admission.pools();
        if !strangers.remove(&self.source, self) {
            return false;
        }
        let sibling = known.of(&key).first().and_then(|slot| slot.known.get().cloned());
        let _ = self.known.set(sibling.unwrap_or((key, Semaphore::new(LARGE_HEADS_BYTES).into())));
        if known.of(&key).len() >= MAX_PER_KEY {
            known.evict_from(&key);
        } else if known.count >= MAX_KNOWN
            && let Some(largest) = known.largest()
        {
            known.evict_from(&largest);
        }
        known.add(key, self.clone());
        true
    }

    pub(super) fn is_known(&self) -> bool {
        self.known.initialized()
    }

    /// Waits until there is memory for a head of `bytes`.
    pub(super) async fn room_for_head(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        if bytes <= SMALL_HEAD_BYTES {
            return None;
        }
        let take = |room: &Arc<Semaphore>| room.clone().acquire_many_owned(bytes as u32);
        tokio::select! {
            biased;
            (_, own) = self.known.wait() => take(own).await.ok(),
            room = take(&self.admission.strangers_heads) => room.ok(),
        }
    }

    /// Completes when the slot has been given to another connection.
    pub(super) async fn evicted(&self) {
        self.evicted.wait().await;
    }

    /// Releases the slot.
    pub(super) fn end(self: &Arc<Self>) {
        let pools = &mut *self.admission.pools();
        match self.known.get() {
            Some((key, _)) => pools.known.remove(key, self),
            None => pools.strangers.remove(&self.source, self),
        };
    }
}

/// Slots, grouped by source address or by key.
struct Pool<G> {
    groups: BTreeMap<G, Vec<Arc<Slot>>>,
    count: usize,
}

impl<G> Default for Pool<G> {
    fn default() -> Self {
        Self { groups: BTreeMap::new(), count: 0 }
    }
}

impl<G: Ord + Copy> Pool<G> {
    fn of(&self, group: &G) -> &[Arc<Slot>] {
        self.groups.get(group).map_or(&[], Vec::as_slice)
    }

    /// The group with the most slots. A tie goes to the group whose first slot is the stalest.
    fn largest(&self) -> Option<G> {
        let rank =
            |slots: &[Arc<Slot>]| (slots.len(), slots.first().map(|slot| !slot.seen.load(Relaxed)));
        self.groups.iter().max_by_key(|(_, slots)| rank(slots)).map(|(group, _)| *group)
    }

    fn add(&mut self, group: G, slot: Arc<Slot>) {
        self.groups.entry(group).or_default().push(slot);
        self.count += 1;
    }

    fn remove(&mut self, group: &G, slot: &Arc<Slot>) -> bool {
        let Some(slots) = self.groups.get_mut(group) else { return false };
        let removed = slots.extract_if(.., |other| Arc::ptr_eq(other, slot)).count();
        if slots.is_empty() {
            self.groups.remove(group);
        }
        self.count -= removed;
        removed > 0
    }

    fn evict_from(&mut self, group: &G) {
        let stalest = self.of(group).iter().min_by_key(|slot| slot.seen.load(Relaxed));
        if let Some(slot) = stalest.cloned() {
            self.remove(group, &slot);
            let _ = slot.evicted.set(());
        }
    }
}

/// One machine can have a whole /64.
pub(super) fn source_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn from(admission: &Arc<AdmissionControl>, source: &str) -> Option<Arc<Slot>> {
        admission.admit(source.parse().unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_pushes_out_only_itself() {
        let admission = AdmissionControl::new();
        let (bystander, known) =
            (from(&admission, "192.0.2.1").unwrap(), from(&admission, "::1").unwrap());
        assert!(known.recognise(PublicKey([1; 32])));
        let flood = (0..1000).filter_map(|n| from(&admission, &format!("::{n:x}")));
        let flood = Vec::from_iter(flood);
        assert_eq!(flood.len(), MAX_STRANGERS);
        assert!(flood[0].evicted.initialized() && !flood[1].evicted.initialized());

        assert!(from(&admission, "192.0.2.2").is_some() && flood[1].evicted.initialized());
        assert!(!bystander.evicted.initialized() && !known.evicted.initialized());
        tokio::time::advance(TURNOVER).await;
        assert!(from(&admission, "::1").is_some());
    }

    #[tokio::test]
    async fn a_key_with_too_many_connections_loses_the_one_that_it_uses_least() {
        let (admission, key) = (AdmissionControl::new(), PublicKey([1; 32]));
        let connect = || from(&admission, "192.0.2.1").filter(|slot| slot.recognise(key)).unwrap();
        let slots = Vec::from_iter((0..MAX_PER_KEY).map(|_| connect()));
        slots[0].recognise(key);
        let last = connect();
        let evicted = slots.iter().map(|slot| slot.evicted.initialized());
        assert!(evicted.enumerate().all(|(at, is_evicted)| is_evicted == (at == 1)));
        slots.iter().chain([&last]).for_each(Slot::end);
        assert!(admission.pools().known.groups.is_empty() && admission.pools().known.count == 0);
    }

    #[tokio::test]
    async fn strangers_large_heads_hold_up_neither_small_ones_nor_known_callers() {
        let admission = AdmissionControl::new();
        let [hog, honest] =
            ["192.0.2.1", "192.0.2.2"].map(|source| from(&admission, source).unwrap());
        let held = (0..9).map_while(|_| hog.room_for_head(MAX_HEAD_BYTES).now_or_never());
        let held = Vec::from_iter(held);
        assert_eq!(held.len(), LARGE_HEADS_BYTES / MAX_HEAD_BYTES);
        assert!(honest.room_for_head(SMALL_HEAD_BYTES).now_or_never().is_some());
        let mut waiting = Box::pin(honest.room_for_head(MAX_HEAD_BYTES));
        assert!(waiting.as_mut().now_or_never().is_none());
        honest.recognise(PublicKey([1; 32]));
        assert!(waiting.now_or_never().is_some());
    }
}
