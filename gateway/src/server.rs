//! Taking connections.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datacube_node::Client;
use http::uri::Scheme;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::front::Front;
use crate::payload::PATIENCE;
use crate::{Error, Keys};

/// Further ones wait to be accepted.
const MAX_CONNECTIONS: usize = 512;
const MAX_HEADERS: usize = 1024;
/// For a request's head, and for each read of its body.
const BUFFER_BYTES: usize = 256 << 10;
/// How long requests in progress have to finish, once the gateway is told to stop.
const GRACE: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// An S3 server for one owner's objects.
pub struct Gateway {
    client: Client,
    keys: Keys,
    domains: Vec<String>,
    tls: Option<TlsAcceptor>,
}

impl Gateway {
    /// One that serves `client`'s owner to whoever has these `keys`, over plain HTTP.
    pub fn new(client: Client, keys: Keys) -> Self {
        Self { client, keys, domains: vec!["localhost".into()], tls: None }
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

    /// Serves one connection, for simulations, which have no sockets.
    #[doc(hidden)]
    pub async fn serve_connection(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let front = Arc::new(Front::new(self.client, self.keys, self.domains, Scheme::HTTP));
        converse(stream, &front, &CancellationToken::new()).await;
    }

    /// Serves until `stop` completes, and then gives requests in progress ten seconds to finish.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let scheme = if self.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP };
        let front = Arc::new(Front::new(self.client, self.keys, self.domains, scheme));
        let (mut stop, stopping, mut connections) =
            (pin!(stop), CancellationToken::new(), JoinSet::new());
        loop {
            tokio::select! {
                biased;
                () = &mut stop => break,
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((socket, _)) => {
                        let (tls, front) = (self.tls.clone(), front.clone());
                        connections.spawn(greet(socket, tls, front, stopping.clone()));
                    }
                    Err(error) => {
                        tracing::warn!("a connection could not be accepted: {error}");
                        sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
        drop(listener);
        stopping.cancel();
        let _ = timeout(GRACE, async { while connections.join_next().await.is_some() {} }).await;
    }
}

async fn greet(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    front: Arc<Front>,
    stopping: CancellationToken,
) {
    // The first saves a small reply from waiting on an acknowledgement. The second drops a client that
    // stops reading, which would otherwise hold segments in memory for good.
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(PATIENCE));
    let Some(tls) = tls else { return converse(socket, &front, &stopping).await };
    match timeout(PATIENCE, tls.accept(socket)).await {
        Ok(Ok(stream)) => converse(stream, &front, &stopping).await,
        failed => tracing::debug!("a TLS handshake failed: {:?}", failed.map(Result::err)),
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    front: &Arc<Front>,
    stopping: &CancellationToken,
) {
    let service = hyper::service::service_fn(|request| {
        let front = front.clone();
        async move { Ok::<_, Infallible>(front.answer(request).await) }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_headers(MAX_HEADERS)
        .max_buf_size(BUFFER_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
