//! How the other roles see one log: the states that it publishes, and a way to give it events.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_client::runtime::{Permit, Signal};
use datacube_consensus::{LogId, Message};
use datacube_overlay::PublicKey;
use datacube_protocol::catalog::{State, Tip};
use datacube_protocol::placement::Witnesses;
use datacube_protocol::records::ObjectName;
use datacube_protocol::sync::lock;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::allowance::Allowance;

const MAX_WAITING_EVENTS: usize = 1024;
/// Readers who got different answers ask again at one height, so a few old states are kept. Each
/// holds pages of the index, so not for long.
const RECENT_STATES: usize = 64;
const RECENT_AGE: Duration = Duration::from_secs(10);
/// A download that pauses this long is taken to be over.
const PIN_AGE: Duration = Duration::from_secs(60);
/// Long enough to carry a succession through. If it takes longer and the catalog has moved on, the
/// succession is not taken up.
const FREEZE: Duration = Duration::from_secs(3);
const REGISTRATION_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) enum Event {
    Submit(Bytes),
    /// They count against their sender's allowance until this is dropped.
    Messages {
        from: PublicKey,
        messages: Vec<Message>,
        _held: (Permit, Arc<Allowance>),
    },
    Height(PublicKey, u64),
    /// A snapshot download has ended, with this if it is verified and on disk.
    Downloaded(Option<Box<Snapshot>>),
    /// Time has passed.
    Tick,
    /// The node has no more use for this log.
    Retire,
    /// The node stops following this log, and keeps its catalog as a [`Former`](crate::catalog::Former).
    SetAside {
        was_failed_over: bool,
    },
}

/// A catalog that is in the store, but that no tip there names yet.
pub(crate) struct Snapshot {
    pub(crate) tip: Tip,
    /// Keeps its entries from being swept away.
    pub(crate) _reservation: Box<dyn Send + Sync>,
}

#[derive(Default)]
struct Confirmations {
    heights: BTreeMap<PublicKey, u64>,
    /// Members not worth waiting for until they next catch up.
    lagging: BTreeSet<PublicKey>,
}

/// What a peer is downloading.
struct Pin {
    used: Instant,
    height: u64,
    /// Until it has had the last page. It still needs the decisions after that.
    state: Option<Arc<State>>,
}

pub(crate) struct Log {
    pub(crate) id: LogId,
    events: mpsc::Sender<Event>,
    /// Oldest first, and never empty. Only durable states get here.
    states: Mutex<VecDeque<(Instant, Arc<State>)>>,
    confirmations: Signal<Confirmations>,
    pins: Mutex<BTreeMap<PublicKey, Pin>>,
    pub(crate) proposer: Mutex<Option<PublicKey>>,
    /// A height at which this node may have voted to end the term. See [`Self::is_closing`].
    pub(crate) closing_height: AtomicU64,
    /// The catalog is missing or has rotted, and a snapshot should replace it.
    pub(crate) is_damaged: AtomicBool,
    /// It has failed an audit, so an entry may be missing or old without any read failing.
    pub(crate) is_doubted: AtomicBool,
    /// Until then it takes no decisions, since a successor is to start from the state that it has.
    frozen_until: Mutex<Option<Instant>>,
    /// The name that was last bound, and so the first that a rollback would undo.
    pub(crate) last_name: Mutex<Option<ObjectName>>,
}

impl Log {
    pub(crate) fn new(state: Arc<State>) -> (Self, mpsc::Receiver<Event>) {
        let (events, receiver) = mpsc::channel(MAX_WAITING_EVENTS);
        let log = Self {
            id: state.tip.log_id(),
            events,
            // Until the write-ahead log has been read, it may have anything in it.
            closing_height: (state.height() + 1).into(),
            states: Mutex::new([(Instant::now(), state)].into()),
            confirmations: Signal::default(),
            pins: Mutex::default(),
            proposer: Mutex::default(),
            is_damaged: false.into(),
            is_doubted: false.into(),
            frozen_until: Mutex::default(),
            last_name: Mutex::default(),
        };
        (log, receiver)
    }

    pub(crate) async fn send(&self, event: Event) {
        // It fails only when the node is stopping.
        let _ = self.events.send(event).await;
    }

    pub(crate) fn state(&self) -> Arc<State> {
        latest(&lock(&self.states))
    }

    /// Whether the batch after `state` may have passed these keys to other voters, without this
    /// node having heard. Those may be taking writes already, so it must not speak for the keys.
    ///
    /// A quorum voted for any such batch, so a reader cannot find a quorum that does not know of
    /// it.
    pub(crate) fn is_closing(&self, state: &State) -> bool {
        self.closing_height.load(SeqCst) > state.height()
    }

    /// It is not prolonged, or followers that agreed with each other would never catch up.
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

    /// The state at exactly `height`, if that is recent.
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

    /// Lets go of states that no one can still want.
    pub(crate) fn tidy(&self) {
        lock(&self.pins).retain(|_, pin| pin.used.elapsed() < PIN_AGE);
        let states = &mut *lock(&self.states);
        while states.get(1).is_some_and(|(replaced, _)| replaced.elapsed() > RECENT_AGE) {
            states.pop_front();
        }
    }

    /// The state for `peer` to download: the latest, or the one that it began at `height`.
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

    /// Lets go of the state that `peer` has downloaded, which keeps deleted data on the disk.
    pub(crate) fn unpin(&self, peer: &PublicKey) {
        lock(&self.pins).entry(*peer).and_modify(|pin| pin.state = None);
    }

    /// The decisions after this are still needed by someone who is downloading a snapshot.
    pub(crate) fn lowest_pin(&self) -> Option<u64> {
        lock(&self.pins).values().map(|pin| pin.height).min()
    }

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

    /// Waits until enough of one group of `witnesses` have committed `height`, and returns whether
    /// they have. It gives up on those that do not keep up, and then does not wait for them again
    /// until they do.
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
    states.back().expect("there is always a state").1.clone()
}
