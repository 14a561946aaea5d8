//! Taking connections.

use std::convert::Infallible;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::Client;
use futures_util::future::OptionFuture;
use http::{HeaderValue, header};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::connections::{Connections, MAX_CONNECTIONS, Slot};
use super::guests::{DEFAULT_GUESTS, GuestLimit, MAX_GUESTS};
use super::log::AccessLog;
use super::metrics::{self, Metrics};
use super::proxy::{Peer, Proxies, address_range};
use super::record::Records;
use super::tls::Tls;
use crate::backend::Backend;
use crate::front::Front;
use crate::payload::CLIENT_TIMEOUT;
use crate::reply::random_id;
use crate::{Error, Keys};

const MAX_HEADERS: usize = 1024;
/// For a request's head, and for each read of its body.
const BUFFER_BYTES: usize = 256 << 10;
/// How long requests in progress have to finish, once the gateway is told to stop.
const GRACE: Duration = Duration::from_secs(10);

/// An S3 server for one owner's objects.
pub struct Gateway {
    client: Client,
    keys: Keys,
    domains: Vec<String>,
    tls: Option<Tls>,
    proxies: Proxies,
    /// The lock only keeps this type `Sync`.
    log: std::sync::Mutex<Option<Box<dyn Write + Send>>>,
    metrics: Option<TcpListener>,
    max_guests: usize,
    max_connections: usize,
}

/// A gateway that has no sockets, for simulations.
pub struct Server(Arc<Front>);

impl Server {
    /// Serves one connection.
    pub async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        converse(stream, Peer::new(Ipv4Addr::LOCALHOST.into(), None), &self.0, &Arc::default())
            .await;
    }
}

impl Gateway {
    /// One that serves `client`'s owner to whoever has these `keys`, over plain HTTP.
    pub fn new(client: Client, keys: Keys) -> Self {
        Self {
            client,
            keys,
            domains: vec!["localhost".into()],
            tls: None,
            proxies: Proxies::default(),
            log: None.into(),
            metrics: None,
            max_guests: DEFAULT_GUESTS,
            max_connections: MAX_CONNECTIONS,
        }
    }

    /// Takes the host `BUCKET.domain` to name a bucket, as it always takes `BUCKET.localhost`.
    #[must_use]
    pub fn with_domain(mut self, domain: &str) -> Self {
        self.domains.push(domain.trim_matches('.').to_ascii_lowercase());
        self
    }

    /// Serves HTTPS instead, with a chain of certificates and its private key, both in PEM.
    pub fn with_tls(mut self, chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        self.tls = Some(Tls::fixed(chain, key)?);
        Ok(self)
    }

    /// Like [`with_tls`](Self::with_tls), from two files. When those change, new connections get the new certificate.
    pub fn with_tls_files(
        mut self,
        chain: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Result<Self, Error> {
        self.tls = Some(Tls::from_files([chain.into(), key.into()])?);
        Ok(self)
    }

    /// Believes the headers `X-Forwarded-For`, `-Proto` and `-Host` from a reverse proxy at this address, or in a
    /// range like `10.0.0.0/8`.
    pub fn with_trusted_proxy(mut self, addresses: &str) -> Result<Self, Error> {
        let invalid = || {
            Error::Option(format!(
                "{addresses:?} is not an address like 127.0.0.1, or a range like 10.0.0.0/8"
            ))
        };
        self.proxies.0.push(address_range(addresses.trim()).ok_or_else(invalid)?);
        Ok(self)
    }

    /// Writes a line of JSON to `sink` for each request, from another thread.
    #[must_use]
    pub fn with_access_log(mut self, sink: impl Write + Send + 'static) -> Self {
        self.log = Some(Box::new(sink) as _).into();
        self
    }

    /// Also serves `/metrics` for Prometheus, and `/health`, on this `listener`.
    #[must_use]
    pub fn with_metrics(mut self, listener: TcpListener) -> Self {
        self.metrics = Some(listener);
        self
    }

    /// Sets how many requests that are not signed may be in progress at once, from 1 to 256. The default is 64.
    #[must_use]
    pub fn with_anonymous_limit(mut self, limit: usize) -> Self {
        self.max_guests = limit.clamp(1, MAX_GUESTS);
        self
    }

    /// Lowers the limit, for tests: one process may lack the descriptors for both ends of 512.
    #[doc(hidden)]
    #[must_use]
    pub fn with_max_connections(mut self, limit: usize) -> Self {
        self.max_connections = limit.max(1);
        self
    }

    #[doc(hidden)]
    pub fn into_server(mut self) -> Server {
        self.domains.sort_by_key(|domain| std::cmp::Reverse(domain.len()));
        let log = self.log.into_inner().ok().flatten().map(AccessLog::new);
        Server(Arc::new(Front {
            backend: Backend::new(self.client, self.keys),
            domains: self.domains,
            proxies: self.proxies,
            guests: GuestLimit::new(self.max_guests),
            presigned: GuestLimit::new(MAX_GUESTS),
            records: Arc::new(Records { log, metrics: Metrics::new() }),
            host_id: random_id(),
        }))
    }

    /// Serves until `stop` completes, and then gives requests in progress ten seconds to finish.
    pub async fn serve(mut self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let (tls, metrics, max_connections) =
            (self.tls.take(), self.metrics.take(), self.max_connections);
        let Server(front) = self.into_server();
        let mut connections = Connections::default();
        let accepting = async {
            loop {
                match listener.accept().await {
                    Ok((socket, from)) => {
                        connections.make_room(max_connections).await;
                        let tls = tls.as_ref().map(Tls::acceptor);
                        connections
                            .spawn(|slot| greet(socket, from.ip(), tls, front.clone(), slot));
                    }
                    // The usual cause is that no file descriptor is left.
                    Err(error) => {
                        tracing::warn!("a connection could not be accepted: {error}");
                        connections.close_one().await;
                    }
                }
            }
        };
        tokio::select! {
            biased;
            () = stop => {}
            () = accepting => {}
            Some(never) = OptionFuture::from(tls.as_ref().map(Tls::follow_files)) => match never {},
            Some(never) = OptionFuture::from(metrics.map(|it| metrics::serve(it, front.clone()))) => match never {},
        }
        drop(listener);
        let _ = timeout(GRACE, connections.close_all()).await;
    }
}

async fn greet(
    socket: TcpStream,
    from: IpAddr,
    tls: Option<TlsAcceptor>,
    front: Arc<Front>,
    slot: Arc<Slot>,
) {
    // The first saves a small reply from waiting on an acknowledgement. The second drops a client that
    // stops reading, which would otherwise hold segments in memory for good.
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(CLIENT_TIMEOUT));
    let Some(tls) = tls else {
        return converse(socket, Peer::new(from, None), &front, &slot).await;
    };
    match slot.closing.run_until_cancelled(timeout(CLIENT_TIMEOUT, tls.accept(socket))).await {
        Some(Ok(Ok(stream))) => {
            let version = if stream.get_ref().1.protocol_version() == Some(ProtocolVersion::TLSv1_2)
            {
                "1.2"
            } else {
                "1.3"
            };
            converse(stream, Peer::new(from, Some(version)), &front, &slot).await
        }
        Some(failed) => tracing::debug!("a TLS handshake failed: {:?}", failed.map(Result::err)),
        None => {}
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    front: &Arc<Front>,
    slot: &Arc<Slot>,
) {
    let service = hyper::service::service_fn(|request| {
        let front = front.clone();
        let busy = slot.begin_request();
        async move {
            let mut response = front.answer(request, peer).await;
            if busy.must_make_room() {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| busy.until_sent(body)))
        }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_headers(MAX_HEADERS)
        .max_buf_size(BUFFER_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let has_ended = slot.closing.run_until_cancelled(connection.as_mut()).await.is_some();
    // hyper would wait for the rest of a first head that has begun, so such a connection is dropped.
    if !has_ended && slot.has_had_request() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
