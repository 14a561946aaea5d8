//! The other roles' handle to one log: the states that the log's replica publishes, and a channel
//! for sending events to that replica.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_client::runtime::{Permit, Signal};
use datacube_consensus::{LogId, Message};
use datacube_overlay::PublicKey;
use datacube_protocol::Level;
use datacube_protocol::catalog::{State, Tip};
use datacube_protocol::placement::Witnesses;
use datacube_protocol::records::ObjectName;
use datacube_protocol::sync::lock;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::allowance::Allowance;

const MAX_WAITING_EVENTS: usize = 1024;
/// A reader that gets different answers from the voters asks again at one fixed height, so a few
/// old states are kept. Each state pins pages of the store's index, so none is kept for long.
const RECENT_STATES: usize = 64;
const RECENT_AGE: Duration = Duration::from_secs(10);
/// A snapshot download that pauses for this long is treated as finished.
const PIN_AGE: Duration = Duration::from_secs(60);
/// How long a log stays frozen, which is long enough to complete a failover. If the failover takes
/// longer and the catalog has changed meanwhile, the failover is not adopted.
const FREEZE: Duration = Duration::from_secs(3);
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) enum Event {
    Submit(Bytes),
    /// Agreement messages from a peer. They count against the sender's allowance until this event
    /// is dropped.
    Messages {
        from: PublicKey,
        messages: Vec<Message>,
        _held: (Permit, Arc<Allowance>),
    },
    /// A peer has reported its height in this log.
    Height(PublicKey, u64),
    /// A snapshot download has ended. Carries the snapshot if it was verified and is in the store.
    Downloaded(Option<Box<Snapshot>>),
    /// A heartbeat interval has passed.
    Tick,
    /// The node has no more use for this log.
    Retire,
    /// The node stops following this log, and keeps its catalog as a
    /// [`Former`](datacube_protocol::catalog::Former).
    SetAside {
        was_failed_over: bool,
    },
}

/// A downloaded catalog whose entries are in the store, but whose tip has not been written yet.
pub(crate) struct Snapshot {
    pub(crate) tip: Tip,
    /// Keeps the sweep from deleting the snapshot's entries.
    pub(crate) _reservation: Box<dyn Send + Sync>,
}

/// The heights that the log's followers say that they have committed.
#[derive(Default)]
struct Confirmations {
    heights: BTreeMap<PublicKey, u64>,
    /// Followers that were too slow to confirm a height. They are not waited for until they catch
    /// up.
    lagging: BTreeSet<PublicKey>,
}

/// The state that a peer is downloading as a snapshot.
struct Pin {
    used: Instant,
    height: u64,
    /// `None` once the peer has had the last page. The pin itself remains, because the peer still
    /// needs the decisions after `height`.
    state: Option<Arc<State>>,
}

pub(crate) struct Log {
    pub(crate) id: LogId,
    events: mpsc::Sender<Event>,
    /// The recent states, oldest first. It is never empty, and holds only durable states.
    states: Mutex<VecDeque<(Instant, Arc<State>)>>,
    confirmations: Signal<Confirmations>,
    pins: Mutex<BTreeMap<PublicKey, Pin>>,
    /// The protocol level that the log has committed.
    level: AtomicU16,
    pub(crate) proposer: Mutex<Option<PublicKey>>,
    /// A height at which this node may have voted to end the term. See [`Self::is_closing`].
    pub(crate) closing_height: AtomicU64,
    /// The catalog is missing or corrupt, and a snapshot should replace it.
    pub(crate) is_damaged: AtomicBool,
    /// The catalog has failed a check against its certified hash. An entry may therefore be missing
    /// or stale even though every read succeeds.
    pub(crate) is_doubted: AtomicBool,
    /// Until this time the replica ignores events, and so takes no new decisions, because a
    /// failover is about to start a new log from the current state.
    frozen_until: Mutex<Option<Instant>>,
    /// The name that was bound most recently. A rollback would undo this name first, so audits ask
    /// for it.
    pub(crate) last_name: Mutex<Option<ObjectName>>,
}

impl Log {
    pub(crate) fn new(state: Arc<State>) -> (Self, mpsc::Receiver<Event>) {
        let (events, receiver) = mpsc::channel(MAX_WAITING_EVENTS);
        let log = Self {
            id: state.tip.log_id(),
            events,
            // Assume the worst until the write-ahead log has been read: it may hold a vote to end
            // the term.
            closing_height: (state.height() + 1).into(),
            states: Mutex::new([(Instant::now(), state)].into()),
            confirmations: Signal::default(),
            pins: Mutex::default(),
            level: Level::ONE.0.into(),
            proposer: Mutex::default(),
            is_damaged: false.into(),
            is_doubted: false.into(),
            frozen_until: Mutex::default(),
            last_name: Mutex::default(),
        };
        (log, receiver)
    }

    pub(crate) async fn send(&self, event: Event) {
        // Sending fails only when the log's driver has stopped, so the event no longer matters.
        let _ = self.events.send(event).await;
    }

    pub(crate) fn level(&self) -> Level {
        Level(self.level.load(SeqCst))
    }

    pub(crate) fn raise_level(&self, level: Level) {
        self.level.fetch_max(level.0, SeqCst);
    }

    pub(crate) fn state(&self) -> Arc<State> {
        latest(&lock(&self.states))
    }

    /// Whether the batch after `state` may have passed this span to other voters without this node
    /// hearing of the decision. Those voters may be accepting writes already, so this node must not
    /// answer for the span.
    ///
    /// A quorum must have voted for any such batch. So every quorum that a reader can reach
    /// includes a voter that knows of the batch.
    pub(crate) fn is_closing(&self, state: &State) -> bool {
        self.closing_height.load(SeqCst) > state.height()
    }

    /// Freezes the log for a failover. A freeze is never extended, and the next one can begin only
    /// after a pause of the same length. Otherwise followers that kept agreeing on a failover from
    /// the same stale state would never catch up.
    pub(crate) fn freeze(&self) {
        let until = &mut *lock(&self.frozen_until);
        let now = Instant::now();
        if until.is_none_or(|until| now > until + FREEZE) {
            *until = Some(now + FREEZE);
        }
    }

    pub(crate) fn is_frozen(&self) -> bool {
        lock(&self.frozen_until).is_some_and(|until| Instant::now() < until)
    }

    /// The state at exactly `height`, if that state is still kept.
    pub(crate) fn state_at(&self, height: u64) -> Option<Arc<State>> {
        lock(&self.states)
            .iter()
            .rev()
            .map(|(_, state)| state)
            .find(|state| state.height() == height)
            .cloned()
    }

    pub(super) fn publish(&self, state: Arc<State>) {
        let states = &mut *lock(&self.states);
        if let Some((_, last)) =
            states.back_mut().filter(|(_, last)| last.height() == state.height())
        {
            *last = state;
            return;
        } else if states.len() == RECENT_STATES {
            states.pop_front();
        }
        states.push_back((Instant::now(), state));
    }

    /// Drops expired pins, and old states that no reader can still want.
    pub(crate) fn tidy(&self) {
        lock(&self.pins).retain(|_, pin| pin.used.elapsed() < PIN_AGE);
        let states = &mut *lock(&self.states);
        while states.get(1).is_some_and(|(replaced, _)| replaced.elapsed() > RECENT_AGE) {
            states.pop_front();
        }
    }

    /// Pins and returns the state for `peer` to download. With no `height`, this starts a download
    /// of the latest state. With a `height`, it continues the download that `peer` began at that
    /// height.
    pub(crate) fn pin(&self, peer: PublicKey, height: Option<u64>) -> Option<Arc<State>> {
        let pins = &mut *lock(&self.pins);
        let state = match height {
            None => self.state(),
            Some(height) => pins.get(&peer).filter(|pin| pin.height == height)?.state.clone()?,
        };
        pins.insert(
            peer,
            Pin { used: Instant::now(), height: state.height(), state: Some(state.clone()) },
        );
        Some(state)
    }

    /// Releases the state that `peer` has finished downloading, because a pinned state keeps
    /// deleted data on the disk.
    pub(crate) fn unpin(&self, peer: &PublicKey) {
        lock(&self.pins).entry(*peer).and_modify(|pin| pin.state = None);
    }

    /// The lowest height that any peer is downloading as a snapshot. That peer still needs the
    /// decisions after this height.
    pub(crate) fn lowest_pin(&self) -> Option<u64> {
        lock(&self.pins).values().map(|pin| pin.height).min()
    }

    /// Records the followers' committed `heights`. A follower that has reached `own_height` no
    /// longer counts as lagging.
    pub(crate) fn confirm(&self, heights: BTreeMap<PublicKey, u64>, own_height: u64) {
        if self.confirmations.read(|known| known.heights != heights) {
            self.confirmations.update(|known| {
                known
                    .lagging
                    .retain(|key| heights.get(key).is_some_and(|height| *height < own_height));
                known.heights = heights;
            });
        }
    }

    /// The height that a follower has said it has committed.
    pub(crate) fn confirmed_height(&self, key: &PublicKey) -> u64 {
        self.confirmations.read(|known| known.heights.get(key).copied().unwrap_or(0))
    }

    /// Waits until enough nodes of one group of `witnesses` have committed `height`, and returns
    /// whether they have. After a timeout, the nodes that are behind are marked as lagging, and
    /// later calls do not wait for them until they catch up.
    pub(crate) async fn is_witnessed(&self, witnesses: &Witnesses, height: u64) -> bool {
        let has_it = |known: &Confirmations, key: &PublicKey| {
            known.heights.get(key).is_some_and(|confirmed| *confirmed >= height)
        };
        let outcome = self.confirmations.wait_for(|known| {
            let enough = |counts: &dyn Fn(&PublicKey) -> bool| {
                witnesses
                    .iter()
                    .any(|(keys, needed)| keys.iter().filter(|key| counts(key)).count() >= *needed)
            };
            let is_hopeless = !enough(&|key| !known.lagging.contains(key));
            enough(&|key| has_it(known, key)).then_some(true).or(is_hopeless.then_some(false))
        });
        timeout(REGISTRATION_TIMEOUT, outcome).await.unwrap_or_else(|_| {
            self.confirmations.update(|known| {
                let keys = witnesses.iter().flat_map(|(keys, _)| keys);
                let behind = Vec::from_iter(keys.filter(|key| !has_it(known, key)));
                known.lagging.extend(behind);
            });
            false
        })
    }
}

fn latest(states: &VecDeque<(Instant, Arc<State>)>) -> Arc<State> {
    states.back().expect("a log always has at least one state").1.clone()
}
