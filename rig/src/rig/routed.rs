//! A simulated transport whose packets must pass [routers](super::routers). It has connections that behave as
//! QUIC's do: they take a handshake, are kept alive, and break after a silence.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use async_trait::async_trait;
use datacube_overlay::quic::circuits::Circuits;
use datacube_overlay::transport::{Error, Exchange, Frame};
use datacube_overlay::traversal::{Circuit, Probe, Traversal};
use datacube_overlay::{Contact, PublicKey, Transport};
use tokio::time::{Instant, sleep};

use super::routers::{Arrival, RelayFault, Routers, Socket};
use super::sim_network::{Endpoint, SimNetwork};

/// The waits after each packet of a handshake that gets no answer, in milliseconds.
const HANDSHAKE_WAITS: [u64; 5] = [300, 600, 1200, 2400, 500];
const HOP: Duration = Duration::from_millis(3);
const RELAY_DELAY: Duration = Duration::from_secs(2);
const RESEND: Duration = Duration::from_millis(500);
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const UNUSED_PERIOD: Duration = Duration::from_secs(60);

pub(super) struct Routed {
    inner: Endpoint,
    sim_network: SimNetwork,
    routers: Arc<Mutex<Routers>>,
    socket: Socket,
    links: Mutex<BTreeMap<(PublicKey, SocketAddr), Link>>,
}

#[derive(Clone, Copy)]
struct Link {
    handshake: Arrival,
    heard: Instant,
    used: Instant,
}

impl Routed {
    pub(super) fn start(
        inner: Endpoint,
        sim_network: SimNetwork,
        routers: Arc<Mutex<Routers>>,
        socket: Socket,
    ) -> Arc<Self> {
        let routed =
            Arc::new(Self { inner, sim_network, routers, socket, links: Mutex::default() });
        tokio::spawn(keep_alive(Arc::downgrade(&routed)));
        routed
    }

    fn routers(&self) -> MutexGuard<'_, Routers> {
        self.routers.lock().expect("no holder panics")
    }

    fn links(&self) -> MutexGuard<'_, BTreeMap<(PublicKey, SocketAddr), Link>> {
        self.links.lock().expect("no holder panics")
    }

    /// `None` once the node has crashed.
    fn circuits<T>(&self, work: impl FnOnce(&mut Circuits) -> T) -> Option<T> {
        self.routers().machines.get_mut(&self.socket).map(|machine| work(&mut machine.circuits))
    }

    /// Where a packet to `to` arrives, if the answer gets back too.
    fn round_trip(&self, to: SocketAddr) -> Option<Arrival> {
        let is_cut = |ends| self.sim_network.is_cut(ends);
        let routers = &mut *self.routers();
        let there = routers.send(self.socket, to, &is_cut)?;
        routers
            .send(there.at, there.from, &is_cut)
            .filter(|back| back.at == self.socket)
            .and(Some(there))
    }

    fn is_deceived(&self, arrival: Arrival) -> bool {
        let routers = self.routers();
        let fault =
            arrival.relay.and_then(|relay| routers.faults.get(&routers.machines[&relay].key));
        fault == Some(&RelayFault::Deceives) && arrival.at != self.socket
    }

    /// Takes the time that `bytes` need to pass the relay of `arrival`.
    async fn pass_relay(&self, arrival: Arrival, bytes: usize) {
        let fault = {
            let Routers { machines, faults, .. } = &mut *self.routers();
            let Some(relay) = arrival.relay.and_then(|relay| machines.get_mut(&relay)) else {
                return;
            };
            relay.forwarded_bytes += bytes as u64;
            faults.get(&relay.key).copied()
        };
        sleep(if fault == Some(RelayFault::Delays) { RELAY_DELAY } else { HOP }).await;
    }

    async fn link(&self, to: &Contact) -> Result<(SocketAddr, Link), Error> {
        let address = to.address.as_str().parse().map_err(|_| silence())?;
        if let Some(link) = self.links().get_mut(&(to.key, address)) {
            link.used = Instant::now();
            return Ok((address, *link));
        }
        for wait in HANDSHAKE_WAITS {
            sleep(HOP).await;
            let Some(handshake) = self.round_trip(address) else {
                sleep(Duration::from_millis(wait)).await;
                continue;
            };
            if self.routers().machines[&handshake.at].key != to.key {
                return Err(Error::WrongPeer);
            }
            self.pass_relay(handshake, 0).await;
            self.pass_relay(handshake, 0).await;
            sleep(HOP).await;
            let link = Link { handshake, heard: Instant::now(), used: Instant::now() };
            self.links().insert((to.key, address), link);
            return Ok((address, link));
        }
        Err(silence())
    }

    /// Waits until packets pass again. If the connection breaks instead, the error says whether the peer
    /// reset it.
    async fn until_open(
        &self,
        key: PublicKey,
        address: SocketAddr,
        link: Link,
    ) -> Result<Arrival, bool> {
        let deadline = Instant::now() + IDLE_TIMEOUT;
        let was_reset = loop {
            match self.round_trip(address) {
                Some(arrival) if arrival.at != link.handshake.at => break true,
                Some(arrival) if !self.is_deceived(arrival) => return Ok(arrival),
                _ if Instant::now() >= deadline => break false,
                _ => sleep(RESEND).await,
            }
        };
        self.links().remove(&(key, address));
        Err(was_reset)
    }
}

fn silence() -> Error {
    Error::Unreachable("simulated".into())
}

async fn keep_alive(routed: Weak<Routed>) {
    loop {
        sleep(KEEP_ALIVE).await;
        let Some(routed) = routed.upgrade() else { return };
        routed.links().retain(|(_, address), link| {
            let answer = routed.round_trip(*address);
            if answer.is_some() {
                link.heard = Instant::now();
            }
            answer.is_none_or(|it| it.at == link.handshake.at)
                && link.heard.elapsed() < IDLE_TIMEOUT
                && link.used.elapsed() < UNUSED_PERIOD
        });
    }
}

impl Drop for Routed {
    fn drop(&mut self) {
        if let Ok(mut routers) = self.routers.lock() {
            routers.machines.remove(&self.socket);
        }
    }
}

#[async_trait]
impl Transport for Routed {
    async fn call(&self, to: &Contact, frame: Frame) -> Result<Frame, Error> {
        let (address, link, arrival) = loop {
            let (address, link) = self.link(to).await?;
            match self.until_open(to.key, address, link).await {
                Ok(arrival) => break (address, link, arrival),
                Err(true) => {}
                Err(false) => return Err(silence()),
            }
        };
        let listener =
            Contact { key: to.key, address: self.routers().machines[&arrival.at].local.into() };
        let source =
            Some(arrival.from).filter(|it| *it == link.handshake.from && arrival.relay.is_none());
        self.pass_relay(arrival, frame.head.len() + frame.body.len()).await;
        let reply = self.inner.call_from(source, &listener, frame).await?;
        self.until_open(to.key, address, link).await.map_err(|_| silence())?;
        self.pass_relay(arrival, reply.head.len() + reply.body.len()).await;
        Ok(reply)
    }

    async fn reaches_afresh(&self, to: &Contact) -> bool {
        let is_there = |address| {
            self.routers().machines.values().any(|it| it.is_public() && it.local == address)
        };
        if to.address.as_str().parse().is_ok_and(is_there) {
            return self.inner.reaches_afresh(to).await;
        }
        sleep(Duration::from_millis(HANDSHAKE_WAITS.iter().sum())).await;
        false
    }

    fn traversal(&self) -> Option<&dyn Traversal> {
        Some(self)
    }

    async fn accept(&self) -> Option<Box<dyn Exchange>> {
        self.inner.accept().await
    }

    async fn close(&self) {}
}

#[async_trait]
impl Traversal for Routed {
    async fn connect(&self, to: &Contact) -> Result<SocketAddr, Error> {
        Ok(self.link(to).await?.0)
    }

    fn is_connected(&self, to: &Contact) -> bool {
        to.address
            .as_str()
            .parse()
            .is_ok_and(|address| self.links().contains_key(&(to.key, address)))
    }

    fn disconnect(&self, to: &Contact) {
        if let Ok(address) = to.address.as_str().parse() {
            self.links().remove(&(to.key, address));
        }
    }

    fn local_addresses(&self) -> Vec<SocketAddr> {
        Vec::from_iter(self.routers().machines.get(&self.socket).map(|machine| machine.local))
    }

    fn forward(&self, circuit: Circuit, caller: SocketAddr, callee: SocketAddr) {
        self.circuits(|circuits| circuits.forward(circuit, caller, callee));
    }

    fn forwarded_bytes(&self) -> u64 {
        self.routers().machines.get(&self.socket).map_or(0, |machine| machine.forwarded_bytes)
    }

    fn join(&self, circuit: Circuit, relay: SocketAddr, peer: IpAddr) -> SocketAddr {
        self.circuits(|circuits| circuits.join(circuit, relay, peer)).unwrap_or(relay)
    }

    fn probe(&self, circuit: Circuit, to: SocketAddr, probe: Probe) {
        let is_cut = |ends| self.sim_network.is_cut(ends);
        match probe {
            Probe::Near => _ = self.routers().leave(self.socket, to),
            Probe::Far => self.routers().send_probe(self.socket, (circuit, to), &is_cut),
        }
    }

    fn probed_from(&self, circuit: Circuit, relay: SocketAddr) -> Option<SocketAddr> {
        self.circuits(|circuits| circuits.probed_from(circuit, relay))?
    }
}
