//! Connecting to a name that may have several addresses, of which any one may be the right one.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};
use tokio::time::{sleep, timeout};

use super::{CONNECT_TIMEOUT, tls, unreachable};
use crate::transport::Error;
use crate::{Address, Contact, PublicKey};

/// The wait before the next address is tried beside the last, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
/// So many addresses of each family are tried. All of them start well within the time to connect.
const ADDRESSES_PER_FAMILY: usize = 6;
/// A server refuses a connection only while it is flooded.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// The TLS alert (RFC 7301).
const NO_COMMON_PROTOCOL: u8 = 120;

pub(super) async fn connect(endpoint: Endpoint, to: Contact) -> Result<Connection, Error> {
    dial(&endpoint, &to.address, Some(to.key)).await
}

/// Connects to the node at `address`, which must have `key` if that is given.
pub(super) async fn dial(
    endpoint: &Endpoint,
    address: &Address,
    key: Option<PublicKey>,
) -> Result<Connection, Error> {
    let lookup = timeout(CONNECT_TIMEOUT, tokio::net::lookup_host(address.as_str())).await;
    let found = lookup.map_err(|_| unreachable("the name could not be looked up in time"))?;
    dial_any(endpoint, found.map_err(unreachable)?, key).await
}

async fn dial_any(
    endpoint: &Endpoint,
    addresses: impl Iterator<Item = SocketAddr>,
    key: Option<PublicKey>,
) -> Result<Connection, Error> {
    let reaches_ipv6 = endpoint.local_addr().map_err(unreachable)?.is_ipv6();
    let addresses = in_turn(addresses, reaches_ipv6);
    if addresses.is_empty() {
        return Err(unreachable("it has no IPv4 address, and this end calls only IPv4"));
    }

    let attempt = |(address, place): (SocketAddr, u32)| async move {
        if place > 0 {
            sleep(HEAD_START * place).await;
        }
        let connection = handshake(endpoint, address).await?;
        let is_right = key.is_none() || tls::peer_key(&connection) == key;
        is_right.then_some(connection).ok_or(Error::WrongPeer)
    };
    let mut attempts = FuturesUnordered::from_iter(addresses.into_iter().zip(0..).map(attempt));
    let mut failure = unreachable("timed out");
    let first_success = async {
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok(connection) => return Some(connection),
                Err(error) => failure = error,
            }
        }
        None
    };
    timeout(CONNECT_TIMEOUT, first_success).await.ok().flatten().ok_or(failure)
}

/// The addresses to try, with the two families taking turns.
fn in_turn(addresses: impl Iterator<Item = SocketAddr>, reaches_ipv6: bool) -> Vec<SocketAddr> {
    let (mut ipv6, ipv4): (Vec<_>, Vec<_>) = addresses.partition(SocketAddr::is_ipv6);
    if !reaches_ipv6 {
        ipv6.clear();
    }
    let pairs = (0..ADDRESSES_PER_FAMILY).flat_map(|place| [ipv6.get(place), ipv4.get(place)]);
    pairs.flatten().copied().collect()
}

async fn handshake(endpoint: &Endpoint, address: SocketAddr) -> Result<Connection, Error> {
    loop {
        match endpoint.connect(address, "datacube").map_err(unreachable)?.await {
            Err(ConnectionError::ConnectionClosed(close)) => match close.error_code {
                TransportErrorCode::CONNECTION_REFUSED => sleep(REDIAL_PAUSE).await,
                code if code == TransportErrorCode::crypto(NO_COMMON_PROTOCOL) => {
                    return Err(Error::Version);
                }
                _ => return Err(unreachable(close)),
            },
            outcome => return outcome.map_err(unreachable),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;
    use crate::Identity;
    use crate::quic::Quic;

    #[tokio::test]
    async fn a_node_is_found_at_the_last_address_of_its_name() {
        let [node, other, caller] = [1, 2, 3].map(|secret| Identity::from_secret([secret; 32]));
        let listen = |identity| Quic::server(identity, "127.0.0.1:0".parse().unwrap()).unwrap();
        let servers = [listen(&other), listen(&node)];
        let silent = UdpSocket::bind("[::1]:0").unwrap();
        let addresses = servers.iter().map(|server| server.local_address().unwrap());

        let caller = Quic::client(&caller, "[::]:0".parse().unwrap()).unwrap();
        let addresses = addresses.chain([silent.local_addr().unwrap()]);
        let connection = dial_any(&caller.endpoint, addresses, Some(node.public_key())).await;
        assert_eq!(tls::peer_key(&connection.unwrap()), Some(node.public_key()));

        silent.set_nonblocking(true).unwrap();
        assert!(silent.recv(&mut [0; 2000]).is_ok(), "the IPv6 address was not tried");
    }
}
