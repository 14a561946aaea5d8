//! The socket and QUIC's settings.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::{
    ClientConfig, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig,
    TransportConfig,
};
use quinn_proto::RandomConnectionIdGenerator;
use socket2::SockRef;

use super::pace::Paces;
use super::socket::Socket;
use super::tls;
use crate::Identity;
use crate::transport::{MAX_BODY_BYTES, MAX_UNREAD_BYTES};

/// How many large requests a caller has open on a connection at once. A server may leave each
/// unread for a while, and together they must not use up the window that small requests need.
pub(super) const BULK_CALLS_PER_CONNECTION: usize = 4;
const STREAM_WINDOW_BYTES: u32 = MAX_UNREAD_BYTES as u32;
const CONNECTION_WINDOW_BYTES: u32 = 2 * BULK_CALLS_PER_CONNECTION as u32 * STREAM_WINDOW_BYTES;
/// A caller reads each reply as it comes, so a whole one may be on its way. With less, every
/// megabyte of a read would cost a round trip.
const REPLY_WINDOW_BYTES: u32 = MAX_BODY_BYTES as u32;
/// All the replies on a connection. It fills a gigabit link with 250 ms of round trip.
const REPLIES_WINDOW_BYTES: u32 = 32 << 20;
const STREAMS_PER_CONNECTION: u32 = 256;
/// These two are what a caller has until the server knows it.
const STRANGERS_WINDOW_BYTES: u32 = 128 << 10;
const STRANGERS_STREAMS: u32 = 16;
/// Connections that have yet to be looked at, and what they may have sent meanwhile.
const MAX_UNSEEN: usize = 512;
const UNSEEN_BYTES: u64 = 16 << 10;
/// A killed process sends no word, so this is how long it takes to notice one.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Where the path allows it, larger packets cut the work for each byte to a third.
const MAX_PACKET_BYTES: u16 = 6500;
/// What each of a socket's buffers is asked to hold.
pub const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// Public only so that a benchmark can run quinn with the same settings. It is no part of the API.
pub fn bind(identity: &Identity, address: SocketAddr, serves: bool) -> io::Result<Endpoint> {
    bind_paced(identity, address, serves, &Arc::default()).map(|(endpoint, _)| endpoint)
}

pub(super) fn bind_paced(
    identity: &Identity,
    address: SocketAddr,
    serves: bool,
    paces: &Arc<Paces>,
) -> io::Result<(Endpoint, Arc<Socket>)> {
    let socket = UdpSocket::bind(address)?;
    enlarge_buffers(&socket);

    // With a reset key that survives a restart, and ids that need no key, a restarted node can tell
    // its peers at once that their old connections are dead.
    let reset_key = blake3::derive_key("datacube quic stateless reset 1", identity.secret());
    let mut config =
        EndpointConfig::new(Arc::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &reset_key)));
    config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(8)));
    config.max_udp_payload_size(MAX_PACKET_BYTES).map_err(io::Error::other)?;

    let (client, server) = tls::configs(identity).map_err(io::Error::other)?;
    let mut server = ServerConfig::with_crypto(Arc::new(server));
    let mut serving = transport()?;
    serving
        .max_concurrent_bidi_streams(STRANGERS_STREAMS.into())
        .stream_receive_window(paces.receiving.window_bytes(STREAM_WINDOW_BYTES).into())
        .receive_window(STRANGERS_WINDOW_BYTES.into())
        .send_window(STRANGERS_WINDOW_BYTES.into());
    server
        .transport_config(serving.into())
        .max_incoming(MAX_UNSEEN)
        .incoming_buffer_size(UNSEEN_BYTES);
    let mut client = ClientConfig::new(Arc::new(client));
    let mut calling = transport()?;
    calling
        .max_concurrent_bidi_streams(0u32.into())
        .stream_receive_window(paces.receiving_repair.window_bytes(REPLY_WINDOW_BYTES).into())
        .receive_window(REPLIES_WINDOW_BYTES.into())
        .send_window(CONNECTION_WINDOW_BYTES.into())
        .keep_alive_interval(Some(IDLE_TIMEOUT / 3));
    client.transport_config(calling.into());

    let socket = Arc::new(Socket::new(socket, paces.clone())?);
    let server = serves.then_some(server);
    let runtime = Arc::new(quinn::TokioRuntime);
    let mut endpoint = Endpoint::new_with_abstract_socket(config, server, socket.clone(), runtime)?;
    endpoint.set_default_client_config(client);
    Ok((endpoint, socket))
}

/// Gives the caller at the other end of `connection` all that a known one may use. Public as [`bind`] is.
pub fn widen(connection: &Connection) {
    connection.set_max_concurrent_bi_streams(STREAMS_PER_CONNECTION.into());
    connection.set_receive_window(CONNECTION_WINDOW_BYTES.into());
    connection.set_send_window(REPLIES_WINDOW_BYTES.into());
}

/// The receive buffer and the send buffer that this system grants a socket, up to
/// [`SOCKET_BUFFER_BYTES`]. Public as [`bind`] is.
pub fn granted_buffer_bytes() -> io::Result<[usize; 2]> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    enlarge_buffers(&socket);
    let socket = SockRef::from(&socket);
    // Linux reports twice what it has granted, and keeps the other half for its own use.
    let factor = if cfg!(target_os = "linux") { 2 } else { 1 };
    Ok([socket.recv_buffer_size()? / factor, socket.send_buffer_size()? / factor])
}

/// Only speed depends on this, and the kernel may grant less or refuse.
fn enlarge_buffers(socket: &UdpSocket) {
    let _ = SockRef::from(socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = SockRef::from(socket).set_send_buffer_size(SOCKET_BUFFER_BYTES);
}

/// The settings that both ends of a connection have.
fn transport() -> io::Result<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET_BYTES);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .initial_rtt(Duration::from_millis(100))
        .max_idle_timeout(Some(IDLE_TIMEOUT.try_into().map_err(io::Error::other)?))
        .mtu_discovery_config(Some(discovery));
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn six_segments_travel_to_a_caller_with_no_wait_for_more_credit() {
        let endpoint = |secret, serves| {
            bind(&Identity::from_secret([secret; 32]), (Ipv4Addr::LOCALHOST, 0).into(), serves)
        };
        let (server, client) = (endpoint(1, true).unwrap(), endpoint(2, false).unwrap());
        let calling = client.connect(server.local_addr().unwrap(), "datacube").unwrap();
        let (calling, serving) =
            tokio::join!(calling, async { server.accept().await.unwrap().await });
        let (calling, serving) = (calling.unwrap(), serving.unwrap());
        widen(&serving);

        // Nothing is read, so no credit is ever given beyond the first.
        let mut unread = Vec::new();
        for _ in 0..6 {
            let (mut request, reply) = calling.open_bi().await.unwrap();
            request.write_all(b"?").await.unwrap();
            unread.push(reply);
            let (mut reply, _) = serving.accept_bi().await.unwrap();
            assert_eq!(reply.write(&vec![0; 4 << 20]).await, Ok(4 << 20));
        }
    }
}
