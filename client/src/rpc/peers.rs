//! Calls to other nodes, and what those calls have shown about each node's health.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::Error::Version;
use datacube_overlay::transport::{self, Frame};
use datacube_overlay::{
    Address, Contact, Genesis, Id, Member, NetworkId, PublicKey, Settings, Transport, placement,
};
use datacube_protocol::messages::{Call, Envelope, Ping, Request, Stamp};
use datacube_protocol::sync::lock;
use datacube_protocol::timers::Timers;
use datacube_protocol::views::{Cluster, Network};
use datacube_protocol::{Level, Refusal};
use futures_util::future::{BoxFuture, join};
use tokio::time::error::Elapsed;
use tokio::time::{Instant, timeout};
use tracing::{Instrument, debug_span};

use super::admin_cache::AdminCache;
use super::back_off::BackOff;
use super::outage::Outages;
use super::paths::Paths;
use super::reply::{Failure, Reply};
use super::trace::RequestId;
use super::view_cache::ViewCache;
use crate::runtime::Runtime;

/// Round trips that differ by less than this count as equally near, which spreads the load.
const NEARNESS_STEP: Duration = Duration::from_millis(20);
/// The most peers to keep state for. At this limit, all peers are forgotten except those that are
/// up and have an address override.
const MAX_PEERS: usize = 65_536;
const LEARNING_TIMEOUT: Duration = Duration::from_secs(5);

/// How a peer last behaved, from best to worst. Health only decides which peer to try first and how
/// long to wait. It never decides whether a reply is believed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Up,
    #[default]
    Unknown,
    /// The peer missed a deadline, answered later than a peer that was called after it, or sent
    /// data that does not verify.
    Slow,
    Down,
}

fn timed_out(_: Elapsed) -> Result<Frame, transport::Error> {
    Err(transport::Error::Unreachable("timed out".into()))
}

#[derive(Default)]
struct Peer {
    health: Health,
    fastest_reply: Option<Duration>,
    first_called: Option<Instant>,
    /// An address that overrides the one in the view.
    address: Option<Address>,
    is_being_probed: bool,
    /// When the back-off for each reason ends.
    back_offs: BTreeMap<BackOff, Instant>,
    /// When the peer's history of views was last compared with ours.
    contested: Option<Instant>,
}

#[derive(Clone)]
pub struct Peers(Arc<Inner>);

struct Inner {
    runtime: Runtime,
    transport: Arc<dyn Transport>,
    network: NetworkId,
    views: ViewCache,
    /// The id and the key of the caller, if it is a node.
    member: Option<(Id, PublicKey)>,
    /// The highest protocol level that the caller supports.
    highest: Level,
    peers: Mutex<BTreeMap<PublicKey, Peer>>,
    /// Tracks losses of the caller's own connection. Only a client records replies here.
    outages: Outages,
    paths: Paths,
}

impl Peers {
    pub fn new(
        runtime: Runtime,
        transport: Arc<dyn Transport>,
        views: ViewCache,
        member: Option<(Id, PublicKey)>,
        highest: Level,
    ) -> Self {
        let network = *views.network().id();
        Self::in_network(network, runtime, transport, views, member, highest)
    }

    /// For a caller that is joining, and knows only the id of the `network` and a `first` node to
    /// ask. The view cache starts from a placeholder genesis, so no view that the caller receives
    /// can be verified against that cache.
    pub fn uninformed(
        runtime: Runtime,
        transport: Arc<dyn Transport>,
        network: NetworkId,
        first: &Contact,
    ) -> Self {
        let blank = Genesis::new(
            first.key,
            (Id([0; 32]), first.clone()),
            first.key,
            Settings::default(),
            0,
        );
        let views = ViewCache::new(Network::new(blank), None);
        Self::in_network(network, runtime, transport, views, None, Level::HIGHEST)
    }

    fn in_network(
        network: NetworkId,
        runtime: Runtime,
        transport: Arc<dyn Transport>,
        views: ViewCache,
        member: Option<(Id, PublicKey)>,
        highest: Level,
    ) -> Self {
        let (peers, outages, paths) = Default::default();
        Self(Arc::new(Inner {
            runtime,
            transport,
            network,
            views,
            member,
            highest,
            peers,
            outages,
            paths,
        }))
    }

    pub fn paths(&self) -> &Paths {
        &self.0.paths
    }

    pub fn views(&self) -> &ViewCache {
        &self.0.views
    }

    pub(super) fn outages(&self) -> &Outages {
        &self.0.outages
    }

    pub fn member(&self) -> Option<(Id, PublicKey)> {
        self.0.member
    }

    pub fn highest_level(&self) -> Level {
        self.0.highest
    }

    pub fn timers(&self) -> Timers {
        self.admin().timers()
    }

    pub fn admin(&self) -> &AdminCache {
        &self.views().admin
    }

    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    pub fn transport(&self) -> &dyn Transport {
        &*self.0.transport
    }

    /// Makes a call, and returns a refusal as a [`Failure`], like a missing reply.
    pub async fn call<C: Call>(
        &self,
        to: &Contact,
        request: C,
    ) -> Result<(C::Reply, Bytes), Failure> {
        let reply = self.exchange(to, request, Bytes::new()).await?;
        Ok((reply.result?, reply.body))
    }

    /// Makes a call. If the reply shows that the peer has a later view, fetches that view too.
    pub async fn exchange<C: Call>(
        &self,
        to: &Contact,
        request: C,
        body: Bytes,
    ) -> Result<Reply<C::Reply>, Failure> {
        let reply = self.exchange_only(to, request, body).await?;
        self.learn_from_reply(to, &reply).await;
        Ok(reply)
    }

    /// Fetches the peer's view, if `reply` shows that it has a later one.
    pub fn learn_from_reply<'a, T>(
        &'a self,
        peer: &'a Contact,
        reply: &Reply<T>,
    ) -> impl Future<Output = ()> + use<'a, T> {
        let Stamp { position, epoch, .. } = reply.stamp;
        let is_later = epoch > self.views().cluster_of(&position).view().epoch()
            && !matches!(reply.result, Err(Refusal::ForeignNetwork));
        // The reply is valid even if the peer cannot prove the later view that it claims.
        async move {
            if is_later {
                self.try_to_learn_from(peer, position).await;
            }
        }
    }

    fn try_to_learn_from<'a>(&'a self, peer: &'a Contact, position: Id) -> BoxFuture<'a, ()> {
        Box::pin(
            async move { _ = timeout(LEARNING_TIMEOUT, self.learn_from(peer, position)).await },
        )
    }

    /// Makes a call, and does not fetch any later view that the reply mentions.
    pub async fn exchange_only<C: Call>(
        &self,
        to: &Contact,
        request: C,
        body: Bytes,
    ) -> Result<Reply<C::Reply>, Failure> {
        let reply = self.exchange_at(Level::ONE, to, request.clone(), body.clone()).await?;
        match reply.result {
            // The reply would need a higher level, and this program has it.
            Err(Refusal::Invalid(Version(level)))
                if (Level::TWO..=self.0.highest).contains(&Level(level)) =>
            {
                let again = self.exchange_at(Level(level), to, request, body);
                match self.0.member.is_none() && self.admin().settings().level < Level(level) {
                    true => join(again, self.learn_level_from(to)).await.0,
                    false => again.await,
                }
            }
            _ => Ok(reply),
        }
    }

    /// Like [`exchange_only`](Self::exchange_only), but a peer that does not support `level` refuses
    /// the request unread.
    pub async fn exchange_at<C: Call>(
        &self,
        level: Level,
        to: &Contact,
        request: C,
        body: Bytes,
    ) -> Result<Reply<C::Reply>, Failure> {
        let reply = Reply::decode(self.send(level, to, request.into(), body).await?)?;
        if reply.result.as_ref().is_err_and(Refusal::is_full) {
            self.back_off(&to.key, BackOff::Full);
        }
        Ok(reply)
    }

    /// Makes a call at exactly this address. A failure says nothing of the peer's health, since another path
    /// may lead to it.
    pub async fn call_directly<C: Call>(
        &self,
        to: &Contact,
        request: C,
    ) -> Result<C::Reply, Failure> {
        let request: Request = request.into();
        let time_limit = request.timeout();
        let frame = Frame { head: self.head(Level::ONE, request), body: Bytes::new() };
        let reply =
            timeout(time_limit, self.0.transport.call(to, frame)).await.unwrap_or_else(timed_out);
        Ok(Reply::decode(reply?)?.result?)
    }

    fn head(&self, level: Level, request: Request) -> Bytes {
        let position = request.catalog_use().position();
        // Otherwise every read of a record of a higher level would take two round trips.
        let level = match request.returns_records() {
            true => level.max(self.admin().settings().level.min(self.0.highest)),
            false => level,
        };
        let envelope = Envelope {
            network: self.0.network,
            min_height: position.map_or(0, |position| self.views().height(&position)),
            sender: self.0.member.map(|(id, _)| (id, self.views().cluster_of(&id).view().epoch())),
            request,
        };
        level.encode(&envelope).into()
    }

    /// `listed`, at the address that overrides the one in the view if there is one.
    pub(super) fn located(&self, listed: &Contact) -> Contact {
        let address = self.with(&listed.key, |peer| peer.address.clone());
        Contact { key: listed.key, address: address.unwrap_or_else(|| listed.address.clone()) }
    }

    /// Sends a request, and updates the peer's health from the outcome. The future is boxed so that
    /// this code is compiled once, and not once for each kind of request.
    fn send<'a>(
        &'a self,
        level: Level,
        to: &'a Contact,
        request: Request,
        body: Bytes,
    ) -> BoxFuture<'a, Result<Frame, Failure>> {
        let (name, time_limit) = (request.name(), request.timeout());
        let frame = Frame { head: self.head(level, request), body };
        self.with(&to.key, |peer| _ = peer.first_called.get_or_insert_with(Instant::now));
        let to = self.located(to);
        let span =
            debug_span!("call", request = %name, id = %RequestId(&frame.head), to = %to.address);
        let call = async move {
            let started = Instant::now();
            let call = timeout(time_limit, self.carry(&to, frame));
            let result = call.await.unwrap_or_else(timed_out);
            match &result {
                Ok(_) => {
                    tracing::trace!("answered");
                    self.note_reply(&to, started.elapsed());
                }
                Err(error) => {
                    tracing::trace!("no answer: {error}");
                    self.note_silence(&to, error);
                }
            }
            Ok(result?)
        };
        Box::pin(call.instrument(span))
    }

    fn note_reply(&self, from: &Contact, round_trip: Duration) {
        if self.0.member.is_none() {
            self.0.outages.note_reply(from);
        }
        self.with(&from.key, |peer| {
            peer.health = Health::Up;
            peer.fastest_reply = Some(round_trip.min(peer.fastest_reply.unwrap_or(Duration::MAX)));
        });
    }

    fn note_silence(&self, from: &Contact, error: &transport::Error) {
        let is_node = self.0.member.is_some();
        self.0.outages.note_silence(&from.key);
        self.with(&from.key, |peer| {
            let was = std::mem::replace(&mut peer.health, Health::Down);
            if was != Health::Down && is_node {
                tracing::info!(node = %self.views().describe(from), "a node does not answer: {error}");
            }
            // Drop the address override: the peer may have moved again, and the view may have its
            // new address.
            peer.address.take_if(|address| is_node && *address == from.address);
        });
    }

    pub fn health(&self, key: &PublicKey) -> Health {
        self.with(key, |peer| peer.health)
    }

    pub fn set_health(&self, key: &PublicKey, health: Health) {
        self.with(key, |peer| peer.health = health);
    }

    /// Marks a peer as slow, unless it is already marked as down.
    pub fn demote(&self, key: &PublicKey) {
        self.with(key, |peer| peer.health = peer.health.max(Health::Slow));
    }

    /// Avoids a peer for a while, for this `reason`.
    pub fn back_off(&self, key: &PublicKey, reason: BackOff) {
        self.back_off_for(key, reason, reason.period());
    }

    /// Like [`back_off`](Self::back_off), but for `period` instead of the reason's usual period.
    pub(crate) fn back_off_for(&self, key: &PublicKey, reason: BackOff, period: Duration) {
        self.with(key, |peer| peer.back_offs.insert(reason, Instant::now() + period));
    }

    pub fn is_backing_off(&self, key: &PublicKey, reason: BackOff) -> bool {
        let until = self.with(key, |peer| peer.back_offs.get(&reason).copied());
        until.is_some_and(|until| Instant::now() < until)
    }

    /// Stops avoiding any peer for this `reason`.
    pub(super) fn end_back_offs(&self, reason: BackOff) {
        lock(&self.0.peers).values_mut().for_each(|peer| _ = peer.back_offs.remove(&reason));
    }

    pub fn is_worth_waiting_for(&self, peer: &Contact) -> bool {
        self.may_be_up(peer) && !self.is_backing_off(&peer.key, BackOff::Stalled)
    }

    pub fn is_worth_a_writers_wait(&self, peer: &Contact) -> bool {
        self.is_worth_waiting_for(peer) && !self.is_backing_off(&peer.key, BackOff::SlowToWrite)
    }

    /// Returns false if `peer` is marked as down, and in that case probes it in the background.
    pub fn may_be_up(&self, peer: &Contact) -> bool {
        let is_down = self.health(&peer.key) == Health::Down;
        if is_down {
            self.probe(peer);
        }
        !is_down
    }

    /// Whether the caller is a client that first called `peer` at least `time_limit` ago and has
    /// never had a reply. A new client knows nothing of any peer's health, and a dead node takes
    /// seconds to be marked as down, so this gives an earlier signal.
    pub fn has_never_answered(&self, peer: &PublicKey, time_limit: Duration) -> bool {
        let unanswered =
            self.with(peer, |it| it.first_called.filter(|_| it.fastest_reply.is_none()));
        self.0.member.is_none() && unanswered.is_some_and(|since| since.elapsed() >= time_limit)
    }

    /// Whether too few of the cluster's voters may be up to make a quorum.
    pub fn is_out(&self, cluster: &Cluster) -> bool {
        cluster.view().voters().filter(|voter| self.may_be_up(&voter.contact)).count()
            < cluster.quorum()
    }

    /// Whether it is time to compare histories with this peer again. Returning true restarts the
    /// interval.
    pub(crate) fn may_contest(&self, key: &PublicKey) -> bool {
        let pause = self.timers().heartbeat_interval() * 2;
        self.with(key, |peer| {
            let is_due = peer.contested.is_none_or(|last| last.elapsed() >= pause);
            peer.contested = is_due.then(Instant::now).or(peer.contested);
            is_due
        })
    }

    /// The peer's actual contact, if the peer is up at a different address from the `listed` one.
    pub fn moved(&self, listed: &Contact) -> Option<Contact> {
        let address = self
            .with(&listed.key, |peer| peer.address.clone().filter(|_| peer.health == Health::Up))?;
        (address != listed.address).then_some(Contact { key: listed.key, address })
    }

    pub fn set_address(&self, key: &PublicKey, address: Address) {
        self.with(key, |peer| peer.address = Some(address));
    }

    /// Pings a peer in the background to update its health, unless the peer is known to be up.
    pub fn probe(&self, contact: &Contact) {
        let starts = |peer: &mut Peer| {
            peer.health != Health::Up && !std::mem::replace(&mut peer.is_being_probed, true)
        };
        if self.with(&contact.key, starts) {
            let peers = self.clone();
            let contact = contact.clone();
            self.0.runtime.spawn(async move {
                // The call itself updates the peer's health.
                let _ = peers.call(&contact, Ping::default()).await;
                peers.with(&contact.key, |peer| peer.is_being_probed = false);
            });
        }
    }

    /// `members` in the order to try them for `key`: the healthiest, and among those the nearest.
    pub fn nearest_first<'a>(
        &self,
        members: impl IntoIterator<Item = &'a Member>,
        key: &Id,
    ) -> Vec<Contact> {
        let mut contacts: Vec<_> =
            placement::ranked(members, key).into_iter().map(|m| m.contact.clone()).collect();
        let steps = |time: Duration| time.as_micros() / NEARNESS_STEP.as_micros();
        contacts.sort_by_cached_key(|contact| {
            self.with(&contact.key, |peer| (peer.health, peer.fastest_reply.map(steps)))
        });
        contacts
    }

    fn with<R>(&self, key: &PublicKey, work: impl FnOnce(&mut Peer) -> R) -> R {
        let peers = &mut *lock(&self.0.peers);
        if peers.len() >= MAX_PEERS {
            peers.retain(|_, peer| peer.address.is_some() && peer.health == Health::Up);
        }
        work(peers.entry(*key).or_default())
    }
}
