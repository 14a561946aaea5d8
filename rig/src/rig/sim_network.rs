//! A network in memory, on tokio's paused clock. It stands in for QUIC, so a loss here is a whole
//! request or reply that fails after a while, as when a connection breaks.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use datacube_overlay::transport::{Error, Exchange, Frame, MAX_BODY_BYTES, MAX_HEAD_BYTES};
use datacube_overlay::{Address, Contact, PublicKey, Transport};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use super::routed::Routed;
use super::routers::{RelayFault, Router, Routers};
use crate::peers::wire;
use crate::{SeededRng, Trace};

/// The faults and link speeds that the simulated network applies.
#[derive(Debug, Clone, Default)]
pub struct FaultProfile {
    /// The chance that a request is lost, and also the chance that a reply is.
    pub loss_percent: usize,
    /// The most that a message is held up beyond the usual few milliseconds.
    pub jitter_millis: u64,
    /// Nodes that can reach each other, and no one else.
    pub cut_off: BTreeSet<PublicKey>,
    /// Pairs that cannot reach each other.
    pub severed: BTreeSet<[PublicKey; 2]>,
    /// How fast each body gets to these nodes. To others it takes no time.
    pub bytes_per_second: BTreeMap<PublicKey, u64>,
    /// Machines on slow links, with the bytes a second in each direction. While a body crosses such
    /// a link, both ends wait for it. Concurrent bodies share the link.
    pub slow_links: BTreeMap<PublicKey, u64>,
    /// Nodes that can make calls, but cannot be called.
    pub behind_nat: BTreeSet<PublicKey>,
    /// The links between all machines, in place of the usual few milliseconds.
    pub links: Option<Links>,
}

impl FaultProfile {
    fn is_cut(&self, [from, to]: [PublicKey; 2]) -> bool {
        self.cut_off.contains(&from) != self.cut_off.contains(&to)
            || self.severed.contains(&[from, to])
            || self.severed.contains(&[to, from])
    }
}

/// Each machine has a link out and a link in. Bodies queue on both, and heads slip between them.
#[derive(Debug, Clone, Copy)]
pub struct Links {
    /// Between any two machines.
    pub round_trip: Duration,
    /// Of each link.
    pub bytes_per_second: u64,
}

/// What has crossed the network, or failed to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Frames sent.
    pub frames: u64,
    /// Their heads.
    pub head_bytes: u64,
    /// The bodies of the frames that arrived, except those counted in `proof_bytes`.
    pub body_bytes: u64,
    /// The blocks with which nodes answered one another's challenges.
    pub proof_bytes: u64,
    /// Frames lost by chance.
    pub lost: u64,
    /// Frames stopped by a partition.
    pub blocked: u64,
    /// The bytes of bodies that have crossed a slow link.
    pub trickled_bytes: u64,
}

/// Bodies take turns on a slow link in pieces of this size.
const PIECE_BYTES: usize = 16 << 10;

type Filter = Box<dyn FnMut(&PublicKey, &Frame) -> bool + Send>;

/// The simulated network. Clones refer to the same network.
#[derive(Clone)]
pub struct SimNetwork(Arc<Mutex<State>>);

struct State {
    rng: SeededRng,
    start: Instant,
    profile: FaultProfile,
    filter: Option<Filter>,
    listeners: BTreeMap<String, (PublicKey, mpsc::UnboundedSender<Request>)>,
    traffic: Traffic,
    received: BTreeMap<PublicKey, u64>,
    /// When each machine's link out, and its link in, will have carried what is waiting.
    busy_until: [BTreeMap<PublicKey, Instant>; 2],
    trace: Trace,
    /// Only a network with routers has connections and numeric addresses.
    routers: Option<Arc<Mutex<Routers>>>,
}

impl SimNetwork {
    pub(super) fn new(rng: SeededRng) -> Self {
        let (profile, listeners, traffic, received, trace) = Default::default();
        Self(Arc::new(Mutex::new(State {
            rng,
            start: Instant::now(),
            profile,
            filter: None,
            listeners,
            traffic,
            received,
            busy_until: Default::default(),
            trace,
            routers: None,
        })))
    }

    pub(super) fn start(&self) -> Instant {
        self.state().start
    }

    /// Replaces the fault profile.
    pub fn set_faults(&self, profile: FaultProfile) {
        self.state().profile = profile;
    }

    /// From now on, blocks the frames that `blocks` picks by their receiver and contents.
    pub fn block(&self, blocks: impl FnMut(&PublicKey, &Frame) -> bool + Send + 'static) {
        self.state().filter = Some(Box::new(blocks));
    }

    /// The totals so far.
    pub fn traffic(&self) -> Traffic {
        self.state().traffic
    }

    /// The [`body_bytes`](Traffic::body_bytes) that have arrived at one node.
    pub fn body_bytes_to(&self, key: &PublicKey) -> u64 {
        self.state().received.get(key).copied().unwrap_or(0)
    }

    /// The hash of every frame so far, with its time.
    pub fn trace(&self) -> blake3::Hash {
        self.state().trace.hash()
    }

    /// Gives the router of the node with `key` a new public address, and no mappings.
    pub fn restart_router(&self, key: &PublicKey) {
        self.with_routers(|routers| routers.restart_router(key));
    }

    /// Has the node with `key` mishandle the packets that it relays from now on.
    pub fn spoil_relay(&self, key: PublicKey, fault: RelayFault) {
        self.with_routers(|routers| routers.faults.insert(key, fault));
    }

    /// How many packets such relays have dropped or delayed.
    pub fn mishandled_packets(&self) -> u64 {
        self.with_routers(|routers| routers.mishandled).unwrap_or(0)
    }

    /// From the first call on, the network has routers.
    pub(super) fn set_router(&self, key: PublicKey, router: Router) {
        self.state().routers.get_or_insert_default();
        self.with_routers(|routers| routers.kinds.insert(key, router));
    }

    fn with_routers<T>(&self, work: impl FnOnce(&mut Routers) -> T) -> Option<T> {
        let routers = self.state().routers.clone()?;
        Some(work(&mut routers.lock().expect("no holder panics")))
    }

    pub(super) fn new_address(&self, key: &PublicKey, rng: &mut SeededRng) -> Address {
        let numeric = self.with_routers(|routers| routers.new_address(key).into());
        numeric
            .unwrap_or_else(|| format!("host-{:x}:1", rng.next_u64()).parse().expect("it is valid"))
    }

    pub(super) fn endpoint(&self, key: PublicKey, address: Option<&Address>) -> Arc<dyn Transport> {
        self.plug(key, key, address)
    }

    /// An endpoint for a client with `key`. Its frames meet the same faults as those of `site`.
    pub(super) fn endpoint_beside(&self, key: PublicKey, site: PublicKey) -> Arc<dyn Transport> {
        self.plug(key, site, None)
    }

    fn plug(
        &self,
        key: PublicKey,
        site: PublicKey,
        address: Option<&Address>,
    ) -> Arc<dyn Transport> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.state().listeners.extend(address.map(|address| (address.to_string(), (key, sender))));
        let endpoint = Endpoint { sim_network: self.clone(), key, site, incoming: receiver.into() };
        let Some(routers) = self.state().routers.clone() else { return Arc::new(endpoint) };
        let address = address.and_then(|address| address.as_str().parse().ok());
        let socket = routers.lock().expect("no holder panics").plug(key, site, address);
        Routed::start(endpoint, self.clone(), routers, socket)
    }

    pub(super) fn unplug(&self, address: &Address) {
        self.state().listeners.remove(address.as_str());
        self.with_routers(|routers| {
            address.as_str().parse().map(|address| routers.unplug(address))
        });
    }

    /// Whether a partition lies between these sites.
    pub(super) fn is_cut(&self, ends: [PublicKey; 2]) -> bool {
        self.state().profile.is_cut(ends)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no holder panics")
    }

    /// Carries one frame, or fails.
    async fn carry(
        &self,
        from: PublicKey,
        to: PublicKey,
        frame: &Frame,
        is_proof: bool,
    ) -> Result<(), Error> {
        if frame.head.len() > MAX_HEAD_BYTES || frame.body.len() > MAX_BODY_BYTES {
            return Err(Error::TooLarge);
        }
        let delay = self.state().delay([from, to], frame.body.len());
        sleep(delay).await;
        let arrives = {
            let State { rng, profile, filter, traffic, received, trace, start, .. } =
                &mut *self.state();
            let is_blocked = profile.is_cut([from, to])
                || filter.as_mut().is_some_and(|blocks| blocks(&to, frame));
            let is_lost = rng.percent(profile.loss_percent);
            trace.note_hashed((
                start.elapsed(),
                from,
                to,
                frame.head.len(),
                blake3::hash(&frame.head),
                frame.body.len(),
                is_lost,
            ));
            traffic.frames += 1;
            traffic.head_bytes += frame.head.len() as u64;
            traffic.blocked += u64::from(is_blocked);
            traffic.lost += u64::from(is_lost);
            let delivered = u64::from(!is_blocked && !is_lost) * frame.body.len() as u64;
            if is_proof {
                traffic.proof_bytes += delivered;
            } else {
                traffic.body_bytes += delivered;
                *received.entry(to).or_default() += delivered;
            }
            !is_blocked && !is_lost
        };
        if arrives { Ok(()) } else { Err(self.silence().await) }
    }

    /// Waits while a body crosses whichever of the links at its `ends` are slow.
    async fn trickle(&self, ends: [PublicKey; 2], mut bytes: usize) {
        while bytes > 0 {
            let piece = bytes.min(PIECE_BYTES);
            let Some(sent) = self.state().book(ends, piece) else { return };
            sleep_until(sent).await;
            bytes -= piece;
        }
    }

    async fn silence(&self) -> Error {
        let wait = self.state().rng.millis(100..5000);
        sleep(wait).await;
        Error::Unreachable("simulated".into())
    }
}

impl State {
    /// Queues `bytes` on the slow links at these `ends`, and returns when they will have crossed.
    fn book(&mut self, ends: [PublicKey; 2], bytes: usize) -> Option<Instant> {
        let (now, mut sent) = (Instant::now(), None);
        for (queues, end) in self.busy_until.iter_mut().zip(ends) {
            let Some(rate) = self.profile.slow_links.get(&end) else { continue };
            let free = queues.entry(end).or_insert(now);
            *free = now.max(*free) + Duration::from_secs_f64(bytes as f64 / *rate as f64);
            sent = sent.max(Some(*free));
            self.traffic.trickled_bytes += bytes as u64;
        }
        sent
    }

    fn delay(&mut self, ends: [PublicKey; 2], body_bytes: usize) -> Duration {
        let Self { rng, profile, busy_until, .. } = self;
        let at = |rate: u64| Duration::from_secs_f64(body_bytes as f64 / rate as f64);
        if let Some(links) = profile.links {
            let (now, mut sent) = (Instant::now(), Instant::now());
            for (queues, end) in busy_until.iter_mut().zip(ends).filter(|_| body_bytes > 0) {
                let free = queues.entry(end).or_insert(now);
                *free = now.max(*free) + at(links.bytes_per_second);
                sent = sent.max(*free);
            }
            return sent - now + links.round_trip / 2;
        }
        let usual = rng.millis(1..5);
        let jitter = rng.percent(20).then(|| rng.millis(0..profile.jitter_millis + 1));
        let transfer = profile.bytes_per_second.get(&ends[1]).map(|rate| at(*rate));
        usual + jitter.unwrap_or_default() + transfer.unwrap_or_default()
    }
}

pub(super) struct Endpoint {
    sim_network: SimNetwork,
    key: PublicKey,
    site: PublicKey,
    incoming: tokio::sync::Mutex<mpsc::UnboundedReceiver<Request>>,
}

impl Endpoint {
    pub(super) async fn call_from(
        &self,
        source: Option<SocketAddr>,
        to: &Contact,
        frame: Frame,
    ) -> Result<Frame, Error> {
        if self.sim_network.state().profile.behind_nat.contains(&to.key) {
            self.sim_network.state().traffic.blocked += 1;
            return Err(self.sim_network.silence().await);
        }
        self.sim_network.carry(self.site, to.key, &frame, false).await?;
        let is_challenge = wire::is_challenge(&frame.head);
        let (reply_to, reply) = oneshot::channel();
        let listener = self.sim_network.state().listeners.get(to.address.as_str()).cloned();
        match listener {
            Some((key, _)) if key != to.key => return Err(Error::WrongPeer),
            Some((_, requests)) => {
                let (sim_network, ends) = (self.sim_network.clone(), [self.site, to.key]);
                drop(requests.send(Request {
                    sim_network,
                    ends,
                    peer: self.key,
                    source,
                    frame,
                    reply_to,
                }));
            }
            None => drop(reply_to),
        }
        let Ok(reply) = reply.await else { return Err(self.sim_network.silence().await) };
        self.sim_network.carry(to.key, self.site, &reply, is_challenge).await.map(|()| reply)
    }
}

#[async_trait]
impl Transport for Endpoint {
    async fn call(&self, to: &Contact, frame: Frame) -> Result<Frame, Error> {
        self.call_from(None, to, frame).await
    }

    async fn accept(&self) -> Option<Box<dyn Exchange>> {
        Some(Box::new(self.incoming.lock().await.recv().await?))
    }

    async fn close(&self) {}
}

struct Request {
    sim_network: SimNetwork,
    /// Where the caller is, and where the node is.
    ends: [PublicKey; 2],
    peer: PublicKey,
    source: Option<SocketAddr>,
    frame: Frame,
    reply_to: oneshot::Sender<Frame>,
}

#[async_trait]
impl Exchange for Request {
    fn peer(&self) -> PublicKey {
        self.peer
    }

    fn source(&self) -> Option<SocketAddr> {
        self.source
    }

    fn head(&self) -> &Bytes {
        &self.frame.head
    }

    fn body_bytes(&self) -> usize {
        self.frame.body.len()
    }

    async fn body(&mut self) -> Result<Bytes, Error> {
        tokio::select! {
            biased;
            () = self.sim_network.trickle(self.ends, self.frame.body.len()) => {}
            () = self.reply_to.closed() => return Err(Error::Unreachable("given up".into())),
        }
        Ok(std::mem::take(&mut self.frame.body))
    }

    async fn reply(mut self: Box<Self>, reply: Frame) {
        let [caller, node] = self.ends;
        tokio::select! {
            biased;
            () = self.sim_network.trickle([node, caller], reply.body.len()) => {}
            () = self.reply_to.closed() => return,
        }
        let _ = self.reply_to.send(reply);
    }
}
