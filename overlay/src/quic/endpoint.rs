//! The socket and QUIC's settings.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::{
    ClientConfig, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig,
    TransportConfig,
};
use quinn_proto::RandomConnectionIdGenerator;

use super::tls;
use crate::Identity;
use crate::transport::MAX_UNREAD_BYTES;

/// How many large requests a caller has open on a connection at once. A server may leave each
/// unread for a while, and together they must not use up the window that small requests need.
pub(super) const BULK_CALLS_PER_CONNECTION: usize = 4;
const STREAM_WINDOW_BYTES: u32 = MAX_UNREAD_BYTES as u32;
const CONNECTION_WINDOW_BYTES: u32 = 2 * BULK_CALLS_PER_CONNECTION as u32 * STREAM_WINDOW_BYTES;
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
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// Public only so that a benchmark can run quinn with the same settings. It is no part of the API.
pub fn bind(identity: &Identity, address: SocketAddr, serves: bool) -> io::Result<Endpoint> {
    let socket = UdpSocket::bind(address)?;
    // Only speed depends on these, and the kernel may grant less or refuse.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = socket2::SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER_BYTES);

    // With a reset key that survives a restart, and ids that need no key, a restarted node can tell
    // its peers at once that their old connections are dead.
    let reset_key = blake3::derive_key("datacube quic stateless reset 1", identity.secret());
    let mut config =
        EndpointConfig::new(Arc::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &reset_key)));
    config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(8)));
    config.max_udp_payload_size(MAX_PACKET_BYTES).map_err(io::Error::other)?;

    let (client, server) = tls::configs(identity).map_err(io::Error::other)?;
    let mut server = ServerConfig::with_crypto(Arc::new(server));
    server
        .transport_config(transport(STRANGERS_STREAMS, STRANGERS_WINDOW_BYTES, None)?)
        .max_incoming(MAX_UNSEEN)
        .incoming_buffer_size(UNSEEN_BYTES);
    let mut client = ClientConfig::new(Arc::new(client));
    client.transport_config(transport(0, CONNECTION_WINDOW_BYTES, Some(IDLE_TIMEOUT / 3))?);

    let mut endpoint =
        Endpoint::new(config, serves.then_some(server), socket, Arc::new(quinn::TokioRuntime))?;
    endpoint.set_default_client_config(client);
    Ok(endpoint)
}

/// Gives the caller at the other end of `connection` all that a known one may use. Public as [`bind`] is.
pub fn widen(connection: &Connection) {
    connection.set_max_concurrent_bi_streams(STREAMS_PER_CONNECTION.into());
    connection.set_receive_window(CONNECTION_WINDOW_BYTES.into());
    connection.set_send_window(CONNECTION_WINDOW_BYTES.into());
}

fn transport(
    incoming_streams: u32,
    window_bytes: u32,
    keep_alive: Option<Duration>,
) -> io::Result<Arc<TransportConfig>> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET_BYTES);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(incoming_streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(window_bytes.into())
        .send_window(window_bytes.into())
        .initial_rtt(Duration::from_millis(100))
        .max_idle_timeout(Some(IDLE_TIMEOUT.try_into().map_err(io::Error::other)?))
        .keep_alive_interval(keep_alive)
        .mtu_discovery_config(Some(discovery));
    Ok(Arc::new(config))
}
