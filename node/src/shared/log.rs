//! How the other roles see agreement: the states that it publishes, and a way to give it events.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_consensus::{Certificate, Message};
use datacube_overlay::PublicKey;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use crate::callers::Allowance;
use crate::catalog::State;
use crate::network::Link;
use crate::runtime::{Share, Signal, lock};

const MAX_WAITING_EVENTS: usize = 1024;
/// Readers who got different answers ask again at one height, so a few old states are kept. Each
/// holds pages of the index, so not for long.
const RECENT_STATES: usize = 64;
const RECENT_AGE: Duration = Duration::from_secs(10);
/// A download that pauses this long is taken to be over.
const PIN_AGE: Duration = Duration::from_secs(60);
const REGISTRATION_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) enum Event {
    Submit(Bytes),
    /// They count against their sender's allowance until this is dropped.
    Messages {
        from: PublicKey,
        messages: Vec<Message>,
        _held: (Share, Arc<Allowance>),
    },
    Height(PublicKey, u64),
    /// A snapshot download has ended. If it is verified and on disk, these are its certificate and
    /// the views that lead to it.
    Downloaded(Option<(Certificate, Vec<Link>)>),
}

#[derive(Default)]
struct Confirmations {
    heights: BTreeMap<PublicKey, u64>,
    /// Members not worth waiting for until they next catch up.
    lagging: BTreeSet<PublicKey>,
}

pub(crate) struct Log {
    events: mpsc::Sender<Event>,
    /// Oldest first, and never empty. Only durable states get here.
    states: Signal<VecDeque<(Instant, Arc<State>)>>,
    confirmations: Signal<Confirmations>,
    /// The state that each peer is downloading.
    pins: Mutex<BTreeMap<PublicKey, (Instant, Arc<State>)>>,
    pub(crate) proposer: Mutex<PublicKey>,
    pub(crate) messages_sent: AtomicU64,
    /// The catalog is missing or has rotted, and a snapshot should replace it.
    pub(crate) is_damaged: AtomicBool,
    /// It has failed an audit, so an entry may be missing or old without any read failing.
    pub(crate) is_doubted: AtomicBool,
}

impl Log {
    pub(crate) fn new(state: Arc<State>, proposer: PublicKey) -> (Self, mpsc::Receiver<Event>) {
        let (events, receiver) = mpsc::channel(MAX_WAITING_EVENTS);
        let log = Self {
            events,
            states: Signal::new([(Instant::now(), state)].into()),
            confirmations: Signal::default(),
            pins: Mutex::default(),
            proposer: Mutex::new(proposer),
            messages_sent: 0.into(),
            is_damaged: false.into(),
            is_doubted: false.into(),
        };
        (log, receiver)
    }

    pub(crate) async fn send(&self, event: Event) {
        // It fails only when the node is stopping.
        let _ = self.events.send(event).await;
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.states.read(latest)
    }

    /// The first latest state that `is_wanted`.
    pub(crate) async fn state_when(&self, is_wanted: impl Fn(&State) -> bool) -> Arc<State> {
        self.states.wait_for(|states| Some(latest(states)).filter(|state| is_wanted(state))).await
    }

    /// The state at exactly `height`, if that is recent.
    pub(crate) fn state_at(&self, height: u64) -> Option<Arc<State>> {
        self.states.read(|states| {
            states
                .iter()
                .rev()
                .map(|(_, state)| state)
                .find(|state| state.height() == height)
                .cloned()
        })
    }

    pub(crate) fn publish(&self, state: Arc<State>) {
        self.states.update(|states| {
            if states.len() == RECENT_STATES {
                states.pop_front();
            }
            states.push_back((Instant::now(), state));
        });
    }

    /// Lets go of states that no one can still want.
    pub(crate) fn tidy(&self) {
        lock(&self.pins).retain(|_, (used, _)| used.elapsed() < PIN_AGE);
        self.states.update(|states| {
            while states.get(1).is_some_and(|(replaced, _)| replaced.elapsed() > RECENT_AGE) {
                states.pop_front();
            }
        });
    }

    /// The state for `peer` to download: the latest, or the one that it began at `height`.
    pub(crate) fn pin(&self, peer: PublicKey, height: Option<u64>) -> Option<Arc<State>> {
        let pins = &mut *lock(&self.pins);
        let state = match height {
            None => self.state(),
            Some(height) => {
                pins.get(&peer).filter(|(_, state)| state.height() == height)?.1.clone()
            }
        };
        pins.insert(peer, (Instant::now(), state.clone()));
        Some(state)
    }

    /// The decisions after this are still needed by someone who is downloading a snapshot.
    pub(crate) fn lowest_pin(&self) -> Option<u64> {
        lock(&self.pins).values().map(|(_, state)| state.height()).min()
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

    /// Waits until one of `members` has committed `height`, and returns whether one has. It gives
    /// up on those that do not keep up, and then does not wait for them again until they do.
    pub(crate) async fn confirmed_by_any(&self, members: &[PublicKey], height: u64) -> bool {
        let outcome = self.confirmations.wait_for(|known| {
            let has_it = |key| known.heights.get(key).is_some_and(|confirmed| *confirmed >= height);
            let is_hopeless = members.iter().all(|key| known.lagging.contains(key));
            members.iter().any(has_it).then_some(true).or(is_hopeless.then_some(false))
        });
        timeout(REGISTRATION_PATIENCE, outcome).await.unwrap_or_else(|_| {
            self.confirmations.update(|known| known.lagging.extend(members));
            false
        })
    }
}

fn latest(states: &VecDeque<(Instant, Arc<State>)>) -> Arc<State> {
    states.back().expect("there is always a state").1.clone()
}
