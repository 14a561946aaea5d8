//! Calls to other nodes, and what they have shown about who is up.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::transport::{self, Frame};
use datacube_overlay::{
    Address, Application, Contact, Id, Member, NetworkId, PublicKey, Transport, encoding, placement,
};
use tokio::time::{Instant, timeout};

use super::{Call, Envelope, PROTOCOL_VERSION, Ping, Stamp};
use crate::Refusal;
use crate::runtime::{Runtime, lock};

/// Round trips that differ by less than this count as equally near, which spreads the load.
const NEARNESS_STEP: Duration = Duration::from_millis(20);

/// Why a call gave no usable reply.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Silent(#[from] transport::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("its reply is not genuine")]
    Lied,
}

/// How a peer last behaved, best first. This only ever decides whom to try first and how long to
/// wait, never what is true.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Up,
    #[default]
    Unknown,
    /// It was outrun, or sent something useless.
    Slow,
    Down,
}

pub(crate) struct Reply<T> {
    pub(crate) stamp: Stamp,
    pub(crate) result: Result<T, Refusal>,
    pub(crate) body: Bytes,
}

#[derive(Default)]
struct Peer {
    health: Health,
    fastest_reply: Option<Duration>,
    /// Where it is known to be, whatever the view says.
    address: Option<Address>,
    is_being_probed: bool,
    shunned_until: Option<Instant>,
}

#[derive(Clone)]
pub(crate) struct Peers(Arc<Inner>);

struct Inner {
    runtime: Runtime,
    transport: Arc<dyn Transport>,
    network: NetworkId,
    application: Option<Box<Application>>,
    min_height: AtomicU64,
    peers: Mutex<BTreeMap<PublicKey, Peer>>,
}

impl Peers {
    pub(crate) fn new(
        runtime: Runtime,
        transport: Arc<dyn Transport>,
        network: NetworkId,
        application: Option<Application>,
    ) -> Self {
        let application = application.map(Box::new);
        let (min_height, peers) = Default::default();
        Self(Arc::new(Inner { runtime, transport, network, application, min_height, peers }))
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    pub(crate) fn transport(&self) -> &dyn Transport {
        &*self.0.transport
    }

    /// From now on, asks peers to have committed `height`, which must truly have been decided.
    pub(crate) fn expect_height(&self, height: u64) {
        self.0.min_height.fetch_max(height, Relaxed);
    }

    /// Makes a call whose refusal is as much a failure as silence.
    pub(crate) async fn call<C: Call>(
        &self,
        to: &Contact,
        request: C,
    ) -> Result<(C::Reply, Bytes), Failure> {
        let reply = self.exchange(to, request, Bytes::new()).await?;
        Ok((reply.result?, reply.body))
    }

    pub(crate) async fn exchange<C: Call>(
        &self,
        to: &Contact,
        request: C,
        body: Bytes,
    ) -> Result<Reply<C::Reply>, Failure> {
        let envelope = Envelope {
            network: self.0.network,
            min_height: self.0.min_height.load(Relaxed),
            application: self.0.application.clone(),
            request: request.into(),
        };
        let frame =
            Frame { head: encoding::encode_versioned(PROTOCOL_VERSION, &envelope).into(), body };
        drop(envelope);
        let address = self.with(&to.key, |peer| peer.address.clone());
        let to = Contact { key: to.key, address: address.unwrap_or_else(|| to.address.clone()) };

        let started = Instant::now();
        let timed_out = |_| Err(transport::Error::Unreachable("timed out".into()));
        let result =
            timeout(C::TIMEOUT, self.0.transport.call(&to, frame)).await.unwrap_or_else(timed_out);
        let reply = result.inspect_err(|_| self.set_health(&to.key, Health::Down))?;
        self.with(&to.key, |peer| {
            peer.health = Health::Up;
            peer.fastest_reply =
                Some(started.elapsed().min(peer.fastest_reply.unwrap_or(Duration::MAX)));
        });
        match encoding::decode_versioned(PROTOCOL_VERSION, &reply.head) {
            Ok((stamp, result)) => Ok(Reply { stamp, result, body: reply.body }),
            Err(version @ datacube_overlay::Error::Version(_)) => {
                Err(Refusal::Invalid(version).into())
            }
            Err(_) => Err(Failure::Lied),
        }
    }

    pub(crate) fn health(&self, key: &PublicKey) -> Health {
        self.with(key, |peer| peer.health)
    }

    pub(crate) fn set_health(&self, key: &PublicKey, health: Health) {
        self.with(key, |peer| peer.health = health);
    }

    /// Notes that a peer was passed over. One that is down stays so.
    pub(crate) fn demote(&self, key: &PublicKey) {
        self.with(key, |peer| peer.health = peer.health.max(Health::Slow));
    }

    /// Notes a peer that answers pings and yet kept real work waiting.
    pub(crate) fn shun(&self, key: &PublicKey, time: Duration) {
        self.with(key, |peer| peer.shunned_until = Some(Instant::now() + time));
    }

    pub(crate) fn is_worth_waiting_for(&self, key: &PublicKey) -> bool {
        self.with(key, |peer| {
            peer.health != Health::Down
                && peer.shunned_until.is_none_or(|until| until <= Instant::now())
        })
    }

    pub(crate) fn set_address(&self, key: &PublicKey, address: Address) {
        self.with(key, |peer| peer.address = Some(address));
    }

    /// Finds out, in the background, about a peer that is not known to be up.
    pub(crate) fn probe(&self, contact: &Contact) {
        let starts = |peer: &mut Peer| {
            peer.health != Health::Up && !std::mem::replace(&mut peer.is_being_probed, true)
        };
        if self.with(&contact.key, starts) {
            let (peers, contact) = (self.clone(), contact.clone());
            self.0.runtime.spawn(async move {
                // The call records what it finds.
                let _ = peers.call(&contact, Ping::default()).await;
                peers.with(&contact.key, |peer| peer.is_being_probed = false);
            });
        }
    }

    /// `members` in the order to try them for `key`: the healthiest, and among those the nearest.
    pub(crate) fn nearest_first<'a>(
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
        work(lock(&self.0.peers).entry(*key).or_default())
    }
}
