//! The [`Transport`] over QUIC, with both ends authenticated by their Ed25519 keys.

mod accept;
mod admission_control;
#[doc(hidden)]
pub mod circuits;
mod dial;
mod endpoint;
mod pace;
mod socket;
mod stream;
mod tls;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use dashmap::DashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use quinn::{Connection, ConnectionError, Endpoint};
use tokio::sync::{Mutex, Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use self::dial::connect;
#[doc(hidden)]
pub use self::endpoint::{
    SOCKET_BUFFER_BYTES, bind as bare_endpoint, granted_buffer_bytes, widen as widen_bare,
};
use self::pace::Paces;
pub use self::pace::RateLimits;
use self::socket::{Socket, canonical};
use crate::transport::{Error, Exchange, Frame};
use crate::traversal::{Circuit, Probe, Traversal};
use crate::{Address, Contact, Identity, PublicKey, Transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long closing waits for the peers to be told.
const FAREWELL: Duration = Duration::from_millis(20);
const BULK_BODY_BYTES: usize = 64 << 10;
const MAX_WAITING_REQUESTS: usize = 256;
/// A connection is closed once a whole period like this has passed without a call. Otherwise
/// keeping connections alive would cost a node traffic for every peer that it has ever called.
const UNUSED_PERIOD: Duration = Duration::from_secs(60);

/// A QUIC endpoint. It must be made and used inside a tokio runtime.
pub struct Quic {
    endpoint: Endpoint,
    socket: Arc<Socket>,
    links: Arc<DashMap<Contact, Arc<Link>>>,
    incoming: Mutex<mpsc::Receiver<accept::Arrival>>,
    paces: Arc<Paces>,
}

/// An outgoing connection, which every caller shares from the moment it is first dialled.
struct Link {
    connection: Shared<BoxFuture<'static, Result<Connection, Error>>>,
    bulk_calls: Semaphore,
    was_used: AtomicBool,
}

impl Link {
    fn is_dead(&self) -> bool {
        self.connection
            .peek()
            .is_some_and(|result| result.as_ref().map_or(true, |c| c.close_reason().is_some()))
    }
}

impl Quic {
    /// An endpoint at `address` that makes and accepts calls.
    pub fn server(identity: &Identity, address: SocketAddr) -> io::Result<Self> {
        Self::limited_server(identity, address, RateLimits::default())
    }

    /// Like [`server`](Self::server), within these bandwidth limits.
    pub fn limited_server(
        identity: &Identity,
        address: SocketAddr,
        limits: RateLimits,
    ) -> io::Result<Self> {
        Self::new(identity, address, true, limits)
    }

    /// An endpoint at `address` that only makes calls.
    pub fn client(identity: &Identity, address: SocketAddr) -> io::Result<Self> {
        Self::new(identity, address, false, RateLimits::default())
    }

    /// Where the endpoint is bound.
    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// The key of whoever is at `address`. That says nothing of whether they are to be trusted.
    pub async fn identify(&self, address: &Address) -> Result<PublicKey, Error> {
        let connection = dial::dial(&self.endpoint, address, None).await?;
        tls::peer_key(&connection).ok_or(Error::WrongPeer)
    }

    fn new(
        identity: &Identity,
        address: SocketAddr,
        serves: bool,
        limits: RateLimits,
    ) -> io::Result<Self> {
        let paces = Arc::new(Paces::new(limits));
        let (endpoint, socket) = endpoint::bind_paced(identity, address, serves, &paces)?;
        let (sender, receiver) = mpsc::channel(MAX_WAITING_REQUESTS);
        if serves {
            tokio::spawn(accept::connections(
                endpoint.clone(),
                socket.clone(),
                sender,
                paces.clone(),
            ));
        }
        let links = Arc::default();
        tokio::spawn(close_unused(Arc::downgrade(&links)));
        Ok(Self { endpoint, socket, links, incoming: Mutex::new(receiver), paces })
    }

    fn link(&self, to: &Contact) -> Arc<Link> {
        self.links.remove_if(to, |_, link| link.is_dead());
        let dial = || {
            let connection = connect(self.endpoint.clone(), to.clone()).boxed().shared();
            // The dialling goes on for later callers if this one stops waiting.
            tokio::spawn(connection.clone());
            Arc::new(Link {
                connection,
                bulk_calls: Semaphore::new(endpoint::BULK_CALLS_PER_CONNECTION),
                was_used: true.into(),
            })
        };
        self.links.entry(to.clone()).or_insert_with(dial).clone()
    }
}

#[async_trait]
impl Transport for Quic {
    async fn call(&self, to: &Contact, request: Frame) -> Result<Frame, Error> {
        stream::check_size(request.head.len(), request.body.len())?;
        let mut may_redial = true;
        loop {
            let link = self.link(to);
            link.was_used.store(true, Relaxed);
            let connection = link.connection.clone().await?;
            let _permit = match request.body.len() > BULK_BODY_BYTES {
                true => link.bulk_calls.acquire().await.ok(),
                false => None,
            };
            let result = stream::call(&connection, request.clone(), &self.paces).await;
            // A reset means that the peer has restarted and is there to be asked again.
            let was_reset = connection.close_reason() == Some(ConnectionError::Reset);
            if result.is_ok() || !was_reset || !std::mem::take(&mut may_redial) {
                return result;
            }
        }
    }

    async fn reaches_afresh(&self, to: &Contact) -> bool {
        // Nothing is sent after the handshake, so this key need be no secret.
        let bind = |own: SocketAddr| {
            endpoint::bind(&Identity::from_secret([0; 32]), (own.ip(), 0).into(), false)
        };
        match self.local_address().and_then(bind) {
            Ok(endpoint) => connect(endpoint, to.clone()).await.is_ok(),
            Err(_) => false,
        }
    }

    fn is_saturated(&self) -> bool {
        self.paces.receiving_repair.is_saturated()
    }

    fn traversal(&self) -> Option<&dyn Traversal> {
        Some(self)
    }

    async fn accept(&self) -> Option<Box<dyn Exchange>> {
        // From here on, its head is the server's to count.
        let (request, _room) = self.incoming.lock().await.recv().await?;
        Some(Box::new(request))
    }

    async fn close(&self) {
        self.endpoint.close(0u32.into(), b"");
        let _ = timeout(FAREWELL, self.endpoint.wait_idle()).await;
    }
}

#[async_trait]
impl Traversal for Quic {
    async fn connect(&self, to: &Contact) -> Result<SocketAddr, Error> {
        let link = self.link(to);
        link.was_used.store(true, Relaxed);
        Ok(canonical(link.connection.clone().await?.remote_address()))
    }

    fn is_connected(&self, to: &Contact) -> bool {
        self.links.get(to).is_some_and(|link| link.connection.peek().is_some() && !link.is_dead())
    }

    fn disconnect(&self, to: &Contact) {
        self.links.remove(to);
    }

    fn local_addresses(&self) -> Vec<SocketAddr> {
        self.socket.local_addresses()
    }

    fn forward(&self, circuit: Circuit, caller: SocketAddr, callee: SocketAddr) {
        self.socket.circuits().forward(circuit, caller, callee);
    }

    fn forwarded_bytes(&self) -> u64 {
        self.socket.forwarded_bytes.load(Relaxed)
    }

    fn join(&self, circuit: Circuit, relay: SocketAddr, peer: IpAddr) -> SocketAddr {
        self.socket.circuits().join(circuit, relay, peer)
    }

    fn probe(&self, circuit: Circuit, to: SocketAddr, probe: Probe) {
        self.socket.probe(circuit, to, probe);
    }

    fn probed_from(&self, circuit: Circuit, relay: SocketAddr) -> Option<SocketAddr> {
        self.socket.circuits().probed_from(circuit, relay)
    }
}

impl Drop for Quic {
    fn drop(&mut self) {
        self.endpoint.close(0u32.into(), b"");
    }
}

async fn close_unused(links: Weak<DashMap<Contact, Arc<Link>>>) {
    loop {
        sleep(UNUSED_PERIOD).await;
        let Some(links) = links.upgrade() else { return };
        // A call that is still open has its own handle on the connection.
        links.retain(|_, link| link.was_used.swap(false, Relaxed));
    }
}

fn unreachable(cause: impl ToString) -> Error {
    // The cause can quote the peer, and ends up on terminals.
    Error::Unreachable(cause.to_string().chars().filter(|c| !c.is_control()).take(200).collect())
}
