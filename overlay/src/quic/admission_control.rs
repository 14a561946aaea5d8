//! Which incoming connections are kept, and what each may use.
//!
//! Keys cost nothing, so a connection is a stranger's until the server says that it knows the caller.
//! Strangers are counted by where they call from, and the rest by their keys. When there are too many,
//! the group with the most loses one, so a flood pushes out only itself.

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

pub(super) struct Lobby {
    rooms: Mutex<Rooms>,
    strangers_heads: Arc<Semaphore>,
    clock: AtomicU64,
}

#[derive(Default)]
struct Rooms {
    strangers: Room<IpAddr>,
    known: Room<PublicKey>,
    /// For the sources that have a stranger here, and for those that have none.
    next_turnover: [Option<Instant>; 2],
}

/// One connection.
pub(super) struct Visit {
    lobby: Arc<Lobby>,
    source: IpAddr,
    /// By the lobby's clock: when it came, or once it is known when it was last used.
    seen: AtomicU64,
    /// The caller's key, and that key's room for large heads.
    known: SetOnce<(PublicKey, Arc<Semaphore>)>,
    evicted: SetOnce<()>,
}

impl Lobby {
    pub(super) fn new() -> Arc<Self> {
        let strangers_heads = Semaphore::new(LARGE_HEADS_BYTES).into();
        Arc::new(Self { rooms: Mutex::default(), strangers_heads, clock: 0.into() })
    }

    /// Whether a caller should first have to show that its address is not forged.
    pub(super) fn is_crowded(&self) -> bool {
        self.rooms().strangers.count >= MAX_STRANGERS / 2
    }

    /// Finds room for a stranger, unless it is part of a flood.
    pub(super) fn enter(self: &Arc<Self>, from: IpAddr) -> Option<Arc<Visit>> {
        let (rooms, source) = (&mut *self.rooms(), source_of(from));
        if rooms.strangers.count >= MAX_STRANGERS {
            let (largest, now) = (rooms.strangers.largest()?, Instant::now());
            let next =
                &mut rooms.next_turnover[usize::from(rooms.strangers.of(&source).is_empty())];
            if next.is_some_and(|next| now < next) {
                return None;
            }
            *next = Some(now + TURNOVER);
            rooms.strangers.evict_from(&largest);
        }
        let (seen, known, evicted) = (self.tick().into(), SetOnce::new(), SetOnce::new());
        let visit = Arc::new(Visit { lobby: self.clone(), source, seen, known, evicted });
        rooms.strangers.add(source, visit.clone());
        Some(visit)
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    fn rooms(&self) -> MutexGuard<'_, Rooms> {
        self.rooms.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Visit {
    /// Counts it under `key` from now on. Returns whether that is news.
    pub(super) fn recognise(self: &Arc<Self>, key: PublicKey) -> bool {
        if self.known.initialized() {
            self.seen.store(self.lobby.tick(), Relaxed);
            return false;
        }
        let Rooms { strangers, known, .. } = &mut *self.lobby.rooms();
        if !strangers.remove(&self.source, self) {
            return false;
        }
        let sibling = known.of(&key).first().and_then(|visit| visit.known.get().cloned());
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

    /// Waits until there is memory for a head of `bytes`.
    pub(super) async fn room_for_head(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        if bytes <= SMALL_HEAD_BYTES {
            return None;
        }
        let take = |room: &Arc<Semaphore>| room.clone().acquire_many_owned(bytes as u32);
        tokio::select! {
            biased;
            (_, own) = self.known.wait() => take(own).await.ok(),
            room = take(&self.lobby.strangers_heads) => room.ok(),
        }
    }

    /// Completes when its place has gone to another.
    pub(super) async fn evicted(&self) {
        self.evicted.wait().await;
    }

    /// Gives its place up.
    pub(super) fn end(self: &Arc<Self>) {
        let rooms = &mut *self.lobby.rooms();
        match self.known.get() {
            Some((key, _)) => rooms.known.remove(key, self),
            None => rooms.strangers.remove(&self.source, self),
        };
    }
}

/// Visits, in groups.
struct Room<G> {
    groups: BTreeMap<G, Vec<Arc<Visit>>>,
    count: usize,
}

impl<G> Default for Room<G> {
    fn default() -> Self {
        Self { groups: BTreeMap::new(), count: 0 }
    }
}

impl<G: Ord + Copy> Room<G> {
    fn of(&self, group: &G) -> &[Arc<Visit>] {
        self.groups.get(group).map_or(&[], Vec::as_slice)
    }

    /// Of equals, the one whose first visit is the stalest.
    fn largest(&self) -> Option<G> {
        let rank = |visits: &[Arc<Visit>]| {
            (visits.len(), visits.first().map(|visit| !visit.seen.load(Relaxed)))
        };
        self.groups.iter().max_by_key(|(_, visits)| rank(visits)).map(|(group, _)| *group)
    }

    fn add(&mut self, group: G, visit: Arc<Visit>) {
        self.groups.entry(group).or_default().push(visit);
        self.count += 1;
    }

    fn remove(&mut self, group: &G, visit: &Arc<Visit>) -> bool {
        let Some(visits) = self.groups.get_mut(group) else { return false };
        let removed = visits.extract_if(.., |other| Arc::ptr_eq(other, visit)).count();
        if visits.is_empty() {
            self.groups.remove(group);
        }
        self.count -= removed;
        removed > 0
    }

    fn evict_from(&mut self, group: &G) {
        let stalest = self.of(group).iter().min_by_key(|visit| visit.seen.load(Relaxed));
        if let Some(visit) = stalest.cloned() {
            self.remove(group, &visit);
            let _ = visit.evicted.set(());
        }
    }
}

/// One machine can have a whole /64.
fn source_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn from(lobby: &Arc<Lobby>, source: &str) -> Option<Arc<Visit>> {
        lobby.enter(source.parse().unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_pushes_out_only_itself() {
        let lobby = Lobby::new();
        let (patient, known) = (from(&lobby, "192.0.2.1").unwrap(), from(&lobby, "::1").unwrap());
        assert!(known.recognise(PublicKey([1; 32])));
        let flood = (0..1000).filter_map(|n| from(&lobby, &format!("::{n:x}")));
        let flood = Vec::from_iter(flood);
        assert_eq!(flood.len(), MAX_STRANGERS);
        assert!(flood[0].evicted.initialized() && !flood[1].evicted.initialized());

        assert!(from(&lobby, "192.0.2.2").is_some() && flood[1].evicted.initialized());
        assert!(!patient.evicted.initialized() && !known.evicted.initialized());
        tokio::time::advance(TURNOVER).await;
        assert!(from(&lobby, "::1").is_some());
    }

    #[tokio::test]
    async fn a_key_with_too_many_connections_loses_the_one_that_it_uses_least() {
        let (lobby, key) = (Lobby::new(), PublicKey([1; 32]));
        let connect = || from(&lobby, "192.0.2.1").filter(|visit| visit.recognise(key)).unwrap();
        let visits = Vec::from_iter((0..MAX_PER_KEY).map(|_| connect()));
        visits[0].recognise(key);
        let last = connect();
        let evicted = visits.iter().map(|visit| visit.evicted.initialized());
        assert!(evicted.enumerate().all(|(at, is_evicted)| is_evicted == (at == 1)));
        visits.iter().chain([&last]).for_each(Visit::end);
        assert!(lobby.rooms().known.groups.is_empty() && lobby.rooms().known.count == 0);
    }

    #[tokio::test]
    async fn strangers_large_heads_hold_up_neither_small_ones_nor_known_callers() {
        let lobby = Lobby::new();
        let [hog, honest] = ["192.0.2.1", "192.0.2.2"].map(|source| from(&lobby, source).unwrap());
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
