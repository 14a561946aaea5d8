//! How a caller reaches the nodes that it cannot call at their listed addresses.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::traversal::looks_public;
use datacube_overlay::{Contact, Id, Member, PublicKey};
use datacube_protocol::messages::Credential;
use datacube_protocol::sync::lock;
use datacube_protocol::views::Network;
use tokio::time::Instant;

use crate::runtime::Signal;

/// How long a relay takes a node to be attached after the node last asked.
const ATTACHMENT_LEASE: Duration = Duration::from_secs(20);
/// The pause after a search has failed. For a node that is probably just down, it doubles up to the longest.
pub(super) const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(32);
/// At this many searches, doubts or attachments, old ones are forgotten.
const MAX_KEPT: usize = 4096;
/// How many of the nearest members may be a node's relays, and are asked for it.
pub(super) const LIKELY_RELAYS: usize = 8;
/// How long a relay is asked last for a node, after a path that it introduced has failed.
const DOUBT: Duration = Duration::from_secs(600);

/// An address that has led to a node.
pub(super) struct Path {
    pub(super) contact: Contact,
    /// The relay that made the introduction. It may be on a path that seems direct too, since it names the address.
    pub(super) introducer: Option<Contact>,
    pub(super) is_relayed: bool,
    /// When the last call on it ended. Each open call has a clone.
    pub(super) calls: Arc<Mutex<Instant>>,
}

impl Path {
    pub(super) fn new(
        contact: Contact,
        introducer: Option<Contact>,
        is_relayed: bool,
    ) -> Arc<Self> {
        Arc::new(Self { contact, introducer, is_relayed, calls: Arc::new(Instant::now().into()) })
    }
}

#[derive(Default)]
pub struct Paths {
    state: Signal<State>,
    /// As a relay: where each attached node is, and until when.
    attached: Mutex<BTreeMap<PublicKey, (SocketAddr, Instant)>>,
    /// For a node and a relay, when a path that the relay introduced last failed.
    doubts: Mutex<BTreeMap<[PublicKey; 2], Instant>>,
    pub(crate) credential: Mutex<Credential>,
}

#[derive(Default)]
struct State {
    paths: BTreeMap<PublicKey, Arc<Path>>,
    searches: BTreeMap<PublicKey, Search>,
}

struct Search {
    /// When the next may start. `None` while one is running.
    not_before: Option<Instant>,
    pause: Duration,
}

impl Paths {
    pub(super) fn to(&self, key: &PublicKey) -> Option<Arc<Path>> {
        self.state.read(|state| state.paths.get(key).cloned())
    }

    /// The relay that introduced the caller to this node, if one did.
    pub fn introducer_of(&self, key: &PublicKey) -> Option<Contact> {
        self.to(key)?.introducer.clone()
    }

    /// Notes that `path` has broken, or is slow.
    pub(super) fn doubt(&self, path: &Path) {
        let doubts = &mut *lock(&self.doubts);
        if doubts.len() >= MAX_KEPT {
            doubts.clear();
        }
        doubts.extend(
            path.introducer.iter().map(|relay| ([path.contact.key, relay.key], Instant::now())),
        );
    }

    /// When a path to `node` that `relay` introduced last failed, if that was lately.
    pub(super) fn doubted(&self, node: PublicKey, relay: PublicKey) -> Option<Instant> {
        lock(&self.doubts).get(&[node, relay]).copied().filter(|at| at.elapsed() < DOUBT)
    }

    pub(super) fn is_current(&self, path: &Arc<Path>) -> bool {
        self.to(&path.contact.key).is_some_and(|current| Arc::ptr_eq(&current, path))
    }

    pub(super) fn add(&self, path: Arc<Path>) {
        self.state.update(|state| state.paths.insert(path.contact.key, path));
    }

    pub(super) fn forget(&self, path: &Arc<Path>) {
        self.state.update(|state| {
            let key = &path.contact.key;
            if state.paths.get(key).is_some_and(|current| Arc::ptr_eq(current, path)) {
                state.paths.remove(key);
            }
        });
    }

    pub(super) fn take_all(&self) -> impl Iterator<Item = Arc<Path>> + use<> {
        self.state.update(|state| std::mem::take(&mut state.paths)).into_values()
    }

    /// Returns false if a search for this node is running, or has just failed.
    pub(super) fn begin_search(&self, key: &PublicKey) -> bool {
        let now = Instant::now();
        self.state.update(|State { searches, .. }| {
            if searches.len() >= MAX_KEPT {
                searches.retain(|_, search| search.not_before.is_none_or(|time| now < time));
            }
            let fresh = Search { not_before: Some(now), pause: FIRST_PAUSE };
            let search = searches.entry(*key).or_insert(fresh);
            search.not_before.take_if(|time| *time <= now).is_some()
        })
    }

    pub(super) fn end_search(&self, key: &PublicKey, backs_off: bool) {
        self.state.update(|state| {
            if state.paths.contains_key(key) {
                state.searches.remove(key);
            } else if let Some(search) = state.searches.get_mut(key) {
                search.not_before = Some(Instant::now() + search.pause);
                search.pause =
                    if backs_off { LONGEST_PAUSE.min(2 * search.pause) } else { FIRST_PAUSE };
            }
        });
    }

    /// The path to a node, once there is one or no search for it is running.
    pub(super) async fn after_search(&self, key: &PublicKey) -> Option<Arc<Path>> {
        let outcome = |state: &State| {
            let path = state.paths.get(key).cloned();
            let is_running = state.searches.get(key).is_some_and(|it| it.not_before.is_none());
            (path.is_some() || !is_running).then_some(path)
        };
        self.state.wait_for(outcome).await
    }

    /// Lets the next search for a node start at once, because the node has been heard from.
    pub fn end_pause(&self, key: &PublicKey) {
        let is_paused =
            |state: &State| state.searches.get(key).is_some_and(|it| it.not_before.is_some());
        if self.state.read(is_paused) {
            self.state.update(|state| is_paused(state).then(|| state.searches.remove(key)));
        }
    }

    /// As a relay, notes where a node is. Returns false if it has as many nodes as it can take.
    pub fn attach(&self, key: PublicKey, address: SocketAddr) -> bool {
        let now = Instant::now();
        let attached = &mut *lock(&self.attached);
        if attached.len() >= MAX_KEPT {
            attached.retain(|other, (_, until)| *other != key && now < *until);
        }
        let has_room = attached.len() < MAX_KEPT;
        attached.extend(has_room.then_some((key, (address, now + ATTACHMENT_LEASE))));
        has_room
    }

    /// Where a node that is attached to this one is.
    pub fn attached_at(&self, key: &PublicKey) -> Option<SocketAddr> {
        let (address, until) = *lock(&self.attached).get(key)?;
        (Instant::now() < until).then_some(address)
    }
}

/// The members that the node at `position` asks to be its relays, and that its callers ask for it: the nearest
/// few that seem to have public addresses, and then the nearest few others.
pub fn likely_relays<'a>(network: &'a Network, position: &Id) -> Vec<&'a Member> {
    let mut members = Vec::from_iter(network.members().filter(|member| member.id != *position));
    members.sort_by_cached_key(|member| {
        let distance: [u8; 32] = std::array::from_fn(|at| member.id.0[at] ^ position.0[at]);
        (!looks_public(&member.contact.address), distance)
    });
    let public = members.partition_point(|member| looks_public(&member.contact.address));
    members.truncate(public + LIKELY_RELAYS);
    members.drain(public.min(LIKELY_RELAYS)..public);
    members
}
