//! A gateway's options, and running it.

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use datacube_client::Client;
use futures_util::future::OptionFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use super::connections::MAX_CONNECTIONS;
use super::guests::{DEFAULT_GUESTS, GuestLimit, MAX_GUESTS};
use super::listener::{converse, listen};
use super::log::AccessLog;
use super::metrics::{self, Metrics};
use super::proxy::{Peer, Proxies, address_range};
use super::record::Records;
use super::tls::Tls;
use crate::backend::Backend;
use crate::front::Front;
use crate::reply::random_id;
use crate::{Error, Keys};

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

/// A gateway that has no sockets, for simulations and for the console.
pub struct Server(pub(crate) Arc<Front>);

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
        let stop = async {
            tokio::select! {
                biased;
                () = stop => {}
                Some(never) = OptionFuture::from(metrics.map(|it| metrics::serve(it, front.clone()))) => match never {},
            }
        };
        listen(listener, tls.as_ref(), max_connections, front.clone(), stop).await;
    }
}
