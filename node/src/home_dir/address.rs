//! Choosing the addresses that the operator has not configured.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use datacube_client::Environment;
use datacube_client::home_dir::for_client;
use datacube_overlay::{Address, Contact};
use datacube_protocol::Error;

use super::config::Config;

/// Below the range of ephemeral ports, so that a port which is free now is likely to be free
/// whenever the node starts.
const PORTS: std::ops::Range<u16> = 10_000..32_000;
const PORT_ATTEMPTS: usize = 100;

pub(super) fn resolve(address: &Address) -> Result<SocketAddr, Error> {
    let found =
        address.as_str().to_socket_addrs().map(|found| found.min_by_key(SocketAddr::is_ipv6));
    found
        .ok()
        .flatten()
        .ok_or_else(|| Error::Invalid(format!("the host of {address} has no address")))
}

/// The address on which a node will listen: the one that `config` gives, or else a free port on the
/// local address that has a route to `contacts`. With no such contact, that address is loopback.
pub(super) fn choose_listen(config: &Config, contacts: &[Contact]) -> Result<SocketAddr, Error> {
    let mut listen = match (&config.listen, &config.advertise) {
        (Some(listen), _) => resolve(listen)?,
        (None, Some(advertise)) => match resolve(advertise) {
            Ok(found) if UdpSocket::bind((found.ip(), 0)).is_ok() => found,
            Ok(SocketAddr::V6(_)) => {
                SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), advertise.port())
            }
            _ => SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), advertise.port()),
        },
        (None, None) => SocketAddr::new(
            contacts.iter().find_map(route_to).unwrap_or(Ipv4Addr::LOCALHOST.into()),
            0,
        ),
    };
    if listen.port() != 0 {
        return UdpSocket::bind(listen)
            .map(|_| listen)
            .map_err(|cause| cannot_listen(listen, &cause));
    }
    let mut last = io::Error::from(io::ErrorKind::AddrInUse);
    for _ in 0..PORT_ATTEMPTS {
        let roll = u16::from_le_bytes(Environment::system().random());
        listen.set_port(PORTS.start + roll % (PORTS.end - PORTS.start));
        match UdpSocket::bind(listen) {
            Ok(_) => return Ok(listen),
            Err(cause) => last = cause,
        }
    }
    Err(cannot_listen(listen, &last))
}

/// The address that goes into the view.
pub(super) fn advertised(config: &Config, listen: SocketAddr) -> Result<Address, Error> {
    let address = config.advertise.clone().unwrap_or_else(|| listen.into());
    let is_wildcard =
        address.as_str().parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified());
    if is_wildcard || address.port() == 0 {
        return Err(Error::Invalid(format!(
            "other nodes cannot reach this one at {address}; say where they can with --advertise HOST:PORT"
        )));
    }
    Ok(address)
}

/// The address at which this machine can reach a socket that is bound to `bound`.
pub(super) fn local(mut bound: SocketAddr) -> SocketAddr {
    if bound.ip().is_unspecified() {
        bound.set_ip(if bound.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    bound
}

pub(super) fn cannot_listen(address: SocketAddr, cause: &io::Error) -> Error {
    Error::Setup(format!(
        "cannot listen on UDP {address}: {cause}; choose another address with --listen"
    ))
}

/// The local address from which the system would reach `contact`. Connecting a UDP socket reveals
/// that address, and sends nothing.
fn route_to(contact: &Contact) -> Option<IpAddr> {
    let target = resolve(&contact.address).ok()?;
    let socket = UdpSocket::bind(for_client([&target.into()])).ok()?;
    socket.connect(target).ok()?;
    Some(socket.local_addr().ok()?.ip().to_canonical())
}
