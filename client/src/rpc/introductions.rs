//! Finding a path to a node that is behind a router: asking relays for an introduction, and punching.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::transport::Frame;
use datacube_overlay::traversal::{Probe, Traversal, is_unicast, looks_public};
use datacube_overlay::{Contact, Id, PublicKey};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{
    Call, Credential, Introduce, Introduction, LocalAddresses, Meeting,
};
use datacube_protocol::sync::lock;
use futures_util::future::{BoxFuture, select_ok};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::paths::{LIKELY_RELAYS, Path, likely_relays};
use super::peers::{Health, Peers};
use super::reply::Failure;

/// How long one relay is tried alone, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
/// The same, before a relay is tried whose last introduction has failed.
const LONG_HEAD_START: Duration = Duration::from_secs(2);
/// The most members that one search asks, with those that others have named.
const MAX_ASKED: usize = 2 * LIKELY_RELAYS;
/// The most addresses that one punch tries.
const MAX_ADDRESSES: usize = 8;
/// The most members that one reply may name.
pub const MAX_HINTS: usize = 3;
pub(super) const SEARCH_TIMEOUT: Duration = Duration::from_secs(5);
const PUNCH_TIMEOUT: Duration = Duration::from_secs(5);
const PROBE_POLL: Duration = Duration::from_millis(50);
/// When a node that is being called sends its far probes. The first leaves the caller time to send first.
const FAR_PROBES: [Duration; 3] =
    [Duration::from_millis(150), Duration::from_millis(700), Duration::from_secs(2)];

/// A circuit that the caller has joined.
pub(super) struct Introduced {
    pub(super) path: Arc<Path>,
    relay_at: SocketAddr,
    meeting: Meeting,
}

/// A path that works. One through a relay comes with its introduction.
pub(super) enum Found {
    Direct(Arc<Path>),
    Relayed(Introduced),
}

impl Peers {
    /// Asks the likely relays of `to` in turn, but not the one that is `passed_over`.
    pub(super) fn search<'a>(
        &'a self,
        traversal: &'a dyn Traversal,
        to: &'a Contact,
        passed_over: Option<PublicKey>,
    ) -> BoxFuture<'a, Option<Found>> {
        let search = async move {
            let mut attempts = FuturesUnordered::new();
            for contact in self.known_without_relay(traversal, to) {
                let found = self.verify(traversal, Path::new(contact, None, false));
                attempts.push(async { found.await.map(Found::Direct).ok_or(Vec::new()) }.boxed());
            }
            let mut waiting = self.members_to_ask(traversal, to);
            let mut asked = BTreeSet::from_iter(passed_over);
            asked.extend(self.member().map(|(_, own)| own).into_iter().chain([to.key]));
            let most = asked.len() + MAX_ASKED;
            let doubted = |relay: &Contact| self.paths().doubted(to.key, relay.key);
            let started = Instant::now();
            loop {
                waiting.retain(|relay| asked.len() < most && !asked.contains(&relay.key));
                waiting.sort_by_cached_key(doubted);
                let is_due = |relay: &Contact| {
                    doubted(relay).is_none()
                        || attempts.is_empty()
                        || started.elapsed() >= LONG_HEAD_START
                };
                if waiting.first().is_some_and(is_due) {
                    let relay = waiting.remove(0);
                    asked.insert(relay.key);
                    attempts.push(self.through(traversal, relay, to).boxed());
                }
                match timeout(HEAD_START, attempts.next()).await {
                    Ok(Some(Ok(found))) => return Some(found),
                    Ok(Some(Err(hints))) => {
                        waiting.extend(
                            hints
                                .into_iter()
                                .take(MAX_HINTS)
                                .filter(|it| looks_public(&it.address)),
                        );
                    }
                    Ok(None) => return None,
                    Err(_) => {}
                }
            }
        };
        Box::pin(async { timeout(SEARCH_TIMEOUT, search).await.ok().flatten() })
    }

    /// The other addresses of `to` that need no introduction: this node's own, that of a node which is attached
    /// to it, and the listed one if something has overridden that.
    fn known_without_relay(&self, traversal: &dyn Traversal, to: &Contact) -> Vec<Contact> {
        let is_own = self.member().is_some_and(|(_, own)| own == to.key);
        let own = is_own.then(|| traversal.local_addresses().first().copied()).flatten();
        let address = own.or(self.paths().attached_at(&to.key));
        let network = self.views().network();
        let listed = network.member_with(&to.key).map(|it| &it.contact).filter(|it| *it != to);
        let known = address.map(|address| Contact { key: to.key, address: address.into() });
        known.into_iter().chain(listed.cloned()).collect()
    }

    fn members_to_ask(&self, traversal: &dyn Traversal, to: &Contact) -> Vec<Contact> {
        let network = self.views().network();
        let members = likely_relays(&network, &self.position_of(&to.key));
        let mut members = Vec::from_iter(members.into_iter().map(|member| member.contact.clone()));
        if members.first().is_some_and(|first| looks_public(&first.address)) {
            members.retain(|it| looks_public(&it.address) || traversal.is_connected(it));
        }
        members.sort_by_cached_key(|member| self.health(&member.key) == Health::Down);
        members
    }

    fn position_of(&self, key: &PublicKey) -> Id {
        self.views().network().member_with(key).map_or(Id(key.0), |member| member.id)
    }

    /// Takes whichever works first: a punch, or the circuit. The error has the members that `relay` named.
    async fn through(
        &self,
        traversal: &dyn Traversal,
        relay: Contact,
        to: &Contact,
    ) -> Result<Found, Vec<Contact>> {
        let introduced = self.introduction(traversal, &relay, &to.key).await?;
        tokio::select! {
            biased;
            Some(path) = self.punch(traversal, &introduced) => Ok(Found::Direct(path)),
            Some(_) = self.verify(traversal, introduced.path.clone()) => Ok(Found::Relayed(introduced)),
            else => Err(Vec::new()),
        }
    }

    /// Has `relay` make or renew a circuit to `callee`, and joins that circuit.
    pub(super) async fn introduction(
        &self,
        traversal: &dyn Traversal,
        relay: &Contact,
        callee: &PublicKey,
    ) -> Result<Introduced, Vec<Contact>> {
        let request = Introduce {
            callee: *callee,
            position: self.position_of(callee),
            local: LocalAddresses::of(&traversal.local_addresses()),
            credential: match self.member() {
                Some((id, _)) => Credential::Node(id),
                None => lock(&self.paths().credential).clone(),
            },
        };
        match self.ask_relay(traversal, relay, request).await {
            Ok((Introduction::Made(meeting), relay_at)) => {
                let stand_in = traversal.join(meeting.circuit, relay_at, meeting.seen_at.ip());
                let path = Path::new(
                    Contact { key: *callee, address: stand_in.into() },
                    Some(relay.clone()),
                    true,
                );
                Ok(Introduced { path, relay_at, meeting })
            }
            Ok((Introduction::Elsewhere(hints), _)) => Err(hints),
            Err(failure) => {
                tracing::trace!(relay = %relay.address, "no introduction: {failure}");
                Err(Vec::new())
            }
        }
    }

    /// Calls `relay` at its own address, and never through another. Also returns that address.
    pub async fn ask_relay<C: Call>(
        &self,
        traversal: &dyn Traversal,
        relay: &Contact,
        request: C,
    ) -> Result<(C::Reply, SocketAddr), Failure> {
        let located = &self.located(relay);
        let connect =
            |contact| traversal.connect(contact).map_ok(move |address| (contact, address));
        let mut may_redial = true;
        loop {
            // An override may be out of date, or a lie.
            let ((relay, address), _) = select_ok([connect(located), connect(relay)]).await?;
            match self.call_directly(relay, request.clone()).await {
                // This end has a new address, which only a new handshake can prove.
                Err(Failure::Refused(Refusal::OutOfStep)) if std::mem::take(&mut may_redial) => {
                    traversal.disconnect(relay);
                }
                reply => return Ok((reply?, address)),
            }
        }
    }

    /// Calls the other end of a circuit at every address that it may have, while that end sends its probes.
    pub(super) async fn punch(
        &self,
        traversal: &dyn Traversal,
        introduced: &Introduced,
    ) -> Option<Arc<Path>> {
        let Introduced { path, relay_at, meeting: Meeting { circuit, seen_at, local } } =
            introduced;
        // Its router may forward the port that it listens on.
        let forwarded = local.iter().map(|it| SocketAddr::new(seen_at.ip(), it.port()));
        let mut addresses = Vec::from_iter(local.iter().chain([*seen_at]).chain(forwarded));
        let mut tried = BTreeSet::new();
        let mut attempts = FuturesUnordered::new();
        let deadline = Instant::now() + PUNCH_TIMEOUT;
        while Instant::now() < deadline {
            let untried = addresses.drain(..).filter(|it| is_unicast(it) && tried.insert(*it));
            let contacts = untried.map(|it| Contact { key: path.contact.key, address: it.into() });
            let paths = contacts.map(|contact| Path::new(contact, path.introducer.clone(), false));
            attempts.extend(paths.map(|path| self.verify(traversal, path)));
            tokio::select! {
                biased;
                Some(Some(path)) = attempts.next() => return Some(path),
                () = sleep(PROBE_POLL) => {}
            }
            let probed_from = traversal.probed_from(*circuit, *relay_at);
            addresses.extend(probed_from.filter(|_| tried.len() < MAX_ADDRESSES));
        }
        None
    }

    /// Returns `path` if its node answers there now.
    pub(super) async fn verify(
        &self,
        traversal: &dyn Traversal,
        path: Arc<Path>,
    ) -> Option<Arc<Path>> {
        let answers = match traversal.is_connected(&path.contact) {
            // Any node refuses this at once.
            true => self.transport().call(&path.contact, Frame::default()).await.is_ok(),
            false => traversal.connect(&path.contact).await.is_ok(),
        };
        answers.then_some(path)
    }

    /// Whether this node can call itself through `relay`, as its callers would.
    pub async fn is_reached_through(&self, traversal: &dyn Traversal, relay: &Contact) -> bool {
        let Some((_, own)) = self.member() else { return false };
        let Ok(introduced) = self.introduction(traversal, relay, &own).await else { return false };
        self.verify(traversal, introduced.path).await.is_some()
    }
}

/// The callee's half of a punch: opens its router to the caller of `meeting`. The first probe is sent before
/// this returns, and the others by the future.
pub fn open_router(peers: Peers, meeting: Meeting) -> impl Future<Output = ()> {
    let Meeting { circuit, seen_at, local } = meeting;
    // IPv6 has firewalls but no NAT, so there the caller's own address is the one to let in.
    let ipv6 = local.iter().find(|it| it.is_ipv6() && *it != seen_at);
    let addresses = Vec::from_iter([seen_at].into_iter().filter(is_unicast).chain(ipv6));
    let probe = move |probe| {
        let Some(traversal) = peers.transport().traversal() else { return };
        addresses.iter().for_each(|to| traversal.probe(circuit, *to, probe));
    };
    let started = Instant::now();
    probe(Probe::Near);
    async move {
        for after in FAR_PROBES {
            sleep_until(started + after).await;
            probe(Probe::Far);
        }
    }
}
