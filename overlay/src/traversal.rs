//! What a transport offers for reaching nodes behind routers. It is no part of the API.
//!
//! These are only the mechanisms. Which relay to use, and when to punch, is decided above the
//! transport, so that a simulated network runs the same decisions.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::transport::{Address, Contact, Error};

/// How long a relay and both ends keep a circuit that is not renewed.
pub const CIRCUIT_LEASE: Duration = Duration::from_secs(60);

/// One end's label on the packets of a *circuit*, which is a path between two addresses through a relay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Circuit(pub u64);

impl Circuit {
    /// The label that the other end uses.
    pub fn other_end(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// How far a probe is meant to travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    /// Through this end's router only. If it reached the peer's router before the peer had sent anything,
    /// some routers would then give the peer another port.
    Near,
    /// All the way, which also shows the peer the port that this end's router has chosen for it.
    Far,
}

/// Connections, circuits and probes.
#[async_trait]
pub trait Traversal: Send + Sync {
    /// Connects, unless there is a connection already. Returns the address that answered.
    async fn connect(&self, to: &Contact) -> Result<SocketAddr, Error>;

    /// Whether a call would need no handshake.
    fn is_connected(&self, to: &Contact) -> bool;

    /// Has later calls make a new connection.
    fn disconnect(&self, to: &Contact);

    /// This end's addresses on its own networks.
    fn local_addresses(&self) -> Vec<SocketAddr>;

    /// As a relay, carries packets between `caller`, which labels them `circuit`, and `callee`.
    fn forward(&self, circuit: Circuit, caller: SocketAddr, callee: SocketAddr);

    /// The bytes that this end has carried as a relay.
    fn forwarded_bytes(&self) -> u64;

    /// Joins a circuit at `relay`. Returns the address that stands for the other end, whose own is `peer`.
    fn join(&self, circuit: Circuit, relay: SocketAddr, peer: IpAddr) -> SocketAddr;

    /// Sends a few bytes to the other end of `circuit`, so that this end's router lets that end in.
    fn probe(&self, circuit: Circuit, to: SocketAddr, probe: Probe);

    /// Where the other end's latest probe came from.
    fn probed_from(&self, circuit: Circuit, relay: SocketAddr) -> Option<SocketAddr>;
}

fn ip_of(address: &Address) -> Option<IpAddr> {
    address.as_str().parse::<SocketAddr>().ok().map(|it| it.ip().to_canonical())
}

/// Whether `address` leads only to the caller's own machine.
pub fn is_loopback(address: &Address) -> bool {
    ip_of(address).map_or(address.as_str().starts_with("localhost:"), |ip| ip.is_loopback())
}

/// Whether `address` is in one of the ranges that private networks use.
pub fn is_private(address: &Address) -> bool {
    match ip_of(address) {
        // Providers use 100.64.0.0/10 behind their own NAT (RFC 6598).
        Some(IpAddr::V4(ip)) => {
            ip.is_private() || ip.is_link_local() || ip.to_bits() >> 22 == 0x6440_0000 >> 22
        }
        Some(IpAddr::V6(ip)) => ip.is_unique_local() || ip.is_unicast_link_local(),
        None => false,
    }
}

/// Whether `address` is a name or a public address. A firewall may still be in the way.
pub fn looks_public(address: &Address) -> bool {
    !is_private(address) && !is_loopback(address)
}

/// Whether one other machine could be listening at `address`, which a peer has named.
pub fn is_unicast(address: &SocketAddr) -> bool {
    let ip = address.ip().to_canonical();
    let is_reserved = matches!(ip, IpAddr::V4(ip) if matches!(ip.octets()[0], 0 | 240..));
    address.port() != 0
        && !(is_reserved || ip.is_loopback() || ip.is_unspecified() || ip.is_multicast())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn private_ranges_and_loopback_do_not_look_public() {
        let check = |text: &str| looks_public(&format!("{text}:7440").parse().unwrap());
        let public = ["192.0.2.1", "100.63.255.255", "100.128.0.0", "[2001:db8::1]", "a.example"];
        assert!(public.into_iter().all(check));
        let private = ["10.1.2.3", "172.31.0.1", "192.168.1.2", "100.64.0.1", "100.127.255.255"];
        let local = ["127.0.0.2", "[::1]", "localhost", "[fd00::1]", "[::ffff:192.168.0.1]"];
        assert!(!private.into_iter().chain(local).any(check));
    }
}
