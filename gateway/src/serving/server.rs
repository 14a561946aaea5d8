//! Taking connections.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::Client;
use http::uri::Scheme;
use http::{HeaderValue, header};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::connections::{Connections, MAX_CONNECTIONS, Slot};
use crate::front::Front;
use crate::payload::CLIENT_TIMEOUT;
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
    tls: Option<TlsAcceptor>,
    max_connections: usize,
}

impl Gateway {
    /// One that serves `client`'s owner to whoever has these `keys`, over plain HTTP.
    pub fn new(client: Client, keys: Keys) -> Self {
        Self {
            client,
            keys,
            domains: vec!["localhost".into()],
            tls: None,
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
        let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
        let chain = chain
            .ok()
            .filter(|chain| !chain.is_empty())
            .ok_or(Error::Tls("the certificate is not in PEM".into()))?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| Error::Tls("the key is not an unencrypted private key in PEM".into()))?;
        // It is deprecated for having no post-quantum key exchange.
        #[allow(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        let config = rustls::ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                Error::Tls(format!("the certificate cannot be used with that key: {error}"))
            })?;
        self.tls = Some(Arc::new(config).into());
        Ok(self)
    }

    /// Lowers the limit, for tests: one process may lack the descriptors for both ends of 512.
    #[doc(hidden)]
    #[must_use]
    pub fn with_max_connections(mut self, limit: usize) -> Self {
        self.max_connections = limit.max(1);
        self
    }

    /// Serves one connection, for simulations, which have no sockets.
    #[doc(hidden)]
    pub async fn serve_connection(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let front = Arc::new(Front::new(self.client, self.keys, self.domains, Scheme::HTTP));
        converse(stream, &front, &Arc::default()).await;
    }

    /// Serves until `stop` completes, and then gives requests in progress ten seconds to finish.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let scheme = if self.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP };
        let front = Arc::new(Front::new(self.client, self.keys, self.domains, scheme));
        let mut connections = Connections::default();
        let accepting = async {
            loop {
                match listener.accept().await {
                    Ok((socket, _)) => {
                        connections.make_room(self.max_connections).await;
                        connections
                            .spawn(|slot| greet(socket, self.tls.clone(), front.clone(), slot));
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
        }
        drop(listener);
        let _ = timeout(GRACE, connections.close_all()).await;
    }
}

async fn greet(socket: TcpStream, tls: Option<TlsAcceptor>, front: Arc<Front>, slot: Arc<Slot>) {
    // The first saves a small reply from waiting on an acknowledgement. The second drops a client that
    // stops reading, which would otherwise hold segments in memory for good.
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(CLIENT_TIMEOUT));
    let Some(tls) = tls else { return converse(socket, &front, &slot).await };
    match slot.closing.run_until_cancelled(timeout(CLIENT_TIMEOUT, tls.accept(socket))).await {
        Some(Ok(Ok(stream))) => converse(stream, &front, &slot).await,
        Some(failed) => tracing::debug!("a TLS handshake failed: {:?}", failed.map(Result::err)),
        None => {}
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    front: &Arc<Front>,
    slot: &Arc<Slot>,
) {
    let service = hyper::service::service_fn(|request| {
        let front = front.clone();
        let busy = slot.begin_request();
        async move {
            let mut response = front.answer(request).await;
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
