//! Home routers in the simulated network. This decides where a single packet would arrive.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use datacube_overlay::PublicKey;
use datacube_overlay::quic::circuits::{self, Circuits, Fate};
use datacube_overlay::traversal::Circuit;
use tokio::time::Instant;

/// How long a router keeps a mapping that is not used.
const MAPPING_TIMEOUT: Duration = Duration::from_secs(30);
const PORT: u16 = 7440;

/// What stands between a machine and the others. A router lets in only replies, and does not hairpin.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Router {
    /// The machine has a public address.
    None,
    /// Every peer sees the machine at one port.
    KeepsPorts,
    /// Each peer sees the machine at a different port.
    Scrambles,
}

/// What a relay does to the packets that it should carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RelayFault {
    /// It drops them all.
    Drops,
    /// It holds each for two seconds.
    Delays,
    /// It lets a handshake through, and the calls of a node to itself, but nothing else.
    Deceives,
}

/// The number of a socket. A node that restarts has a new one.
pub(super) type Socket = usize;

pub(super) struct Machine {
    /// The key by which the fault profile knows it.
    pub(super) site: PublicKey,
    pub(super) key: PublicKey,
    pub(super) local: SocketAddr,
    router: Router,
    public: IpAddr,
    /// For each remote address: the public port, and when that was last used.
    mappings: BTreeMap<SocketAddr, (u16, Instant)>,
    pub(super) circuits: Circuits,
    pub(super) forwarded_bytes: u64,
}

/// Where a packet has arrived.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) at: Socket,
    pub(super) from: SocketAddr,
    pub(super) relay: Option<Socket>,
}

#[derive(Default)]
pub(super) struct Routers {
    pub(super) kinds: BTreeMap<PublicKey, Router>,
    pub(super) faults: BTreeMap<PublicKey, RelayFault>,
    pub(super) machines: BTreeMap<Socket, Machine>,
    /// How many packets faulty relays have dropped or delayed.
    pub(super) mishandled: u64,
    /// Makes every address, port and socket a new one.
    counter: u32,
}

impl Routers {
    fn next(&mut self) -> u32 {
        self.counter += 1;
        self.counter
    }

    /// An address in 198.18.0.0/15, which is for tests, or a private one.
    fn new_ip(&mut self, is_public: bool) -> IpAddr {
        Ipv4Addr::from_bits(if is_public { 0xc612_0000 } else { 0x0a00_0000 } + self.next()).into()
    }

    pub(super) fn new_address(&mut self, key: &PublicKey) -> SocketAddr {
        let is_public = self.kinds.get(key) == Some(&Router::None);
        (self.new_ip(is_public), PORT).into()
    }

    /// A client has no `address`, and is behind either kind of router.
    pub(super) fn plug(
        &mut self,
        key: PublicKey,
        site: PublicKey,
        address: Option<SocketAddr>,
    ) -> Socket {
        let socket = self.next() as Socket;
        let either = [Router::KeepsPorts, Router::Scrambles][self.machines.len() % 2];
        let router = address.and(self.kinds.get(&key).copied()).unwrap_or(either);
        let local = address.unwrap_or_else(|| (self.new_ip(false), PORT).into());
        self.unplug(local);
        let public = if router == Router::None { local.ip() } else { self.new_ip(true) };
        let (mappings, circuits, forwarded_bytes) = Default::default();
        let machine =
            Machine { site, key, local, router, public, mappings, circuits, forwarded_bytes };
        self.machines.insert(socket, machine);
        socket
    }

    pub(super) fn unplug(&mut self, address: SocketAddr) {
        self.machines.retain(|_, machine| machine.local != address);
    }

    /// Gives the router of the node with `key` a new public address, and no mappings.
    pub(super) fn restart_router(&mut self, key: &PublicKey) {
        let public = self.new_ip(true);
        for machine in
            self.machines.values_mut().filter(|it| it.key == *key && it.router != Router::None)
        {
            machine.public = public;
            machine.mappings.clear();
        }
    }

    /// Passes a packet out through the sender's router. Returns the source that it then has.
    pub(super) fn leave(&mut self, sender: Socket, to: SocketAddr) -> Option<SocketAddr> {
        let scrambled = 10_000 + (self.next() % 50_000) as u16;
        let machine = self.machines.get_mut(&sender)?;
        if machine.router == Router::None || to == machine.local {
            return Some(machine.local);
        }
        let fresh = if machine.router == Router::Scrambles { scrambled } else { PORT };
        let port = machine.mapping(to).unwrap_or(fresh);
        machine.mappings.insert(to, (port, Instant::now()));
        Some((machine.public, port).into())
    }

    /// One hop. `is_cut` says whether a partition lies between two sites.
    fn hop(
        &mut self,
        sender: Socket,
        to: SocketAddr,
        is_cut: &impl Fn([PublicKey; 2]) -> bool,
    ) -> Option<Arrival> {
        let from = self.leave(sender, to)?;
        let own = &self.machines[&sender];
        if to == own.local {
            return Some(Arrival { at: sender, from, relay: None });
        }
        let (at, other) =
            self.machines.iter().find(|(at, it)| it.public == to.ip() && **at != sender)?;
        let open_port = if other.router == Router::None { Some(PORT) } else { other.mapping(from) };
        let arrives = open_port == Some(to.port()) && !is_cut([own.site, other.site]);
        arrives.then_some(Arrival { at: *at, from, relay: None })
    }

    /// Sends a QUIC packet, through a relay if `to` stands for a circuit.
    pub(super) fn send(
        &mut self,
        sender: Socket,
        to: SocketAddr,
        is_cut: &impl Fn([PublicKey; 2]) -> bool,
    ) -> Option<Arrival> {
        if !circuits::is_stand_in(to) {
            return self.hop(sender, to, is_cut);
        }
        let (circuit, relay) = self.machines.get(&sender)?.circuits.route(to)?;
        let (mut packet, _) = circuits::labelled(circuit, b"quic", 4);
        let relay = self.hop(sender, relay, is_cut)?;
        let Fate::Forward(onward) = self.receive(relay, &mut packet) else { return None };
        let fault = self.faults.get(&self.machines[&relay.at].key).copied();
        self.mishandled += u64::from(fault.is_some());
        let end =
            self.hop(relay.at, onward, is_cut).filter(|_| fault != Some(RelayFault::Drops))?;
        match self.receive(end, &mut packet) {
            Fate::Deliver(from) if circuits::is_stand_in(from) => {
                Some(Arrival { at: end.at, from, relay: Some(relay.at) })
            }
            _ => None,
        }
    }

    pub(super) fn send_probe(
        &mut self,
        sender: Socket,
        (circuit, to): (Circuit, SocketAddr),
        is_cut: &impl Fn([PublicKey; 2]) -> bool,
    ) {
        if let Some(arrival) = self.hop(sender, to, is_cut) {
            self.receive(arrival, &mut circuits::probe(circuit));
        }
    }

    fn receive(&mut self, arrival: Arrival, packet: &mut [u8]) -> Fate {
        let machine = self.machines.get_mut(&arrival.at).expect("the packet has arrived there");
        machine.circuits.sort(arrival.from, packet, packet.len())[0].fate
    }
}

impl Machine {
    fn mapping(&self, remote: SocketAddr) -> Option<u16> {
        let (port, used) = self.mappings.get(&remote)?;
        (used.elapsed() < MAPPING_TIMEOUT).then_some(*port)
    }

    pub(super) fn is_public(&self) -> bool {
        self.router == Router::None
    }
}
