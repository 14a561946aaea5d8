//! The certificate, which may be renewed while the gateway runs.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::Error;
use crate::call::lock;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// What serving HTTPS takes.
pub struct Tls {
    acceptor: Mutex<TlsAcceptor>,
    /// The files of the chain and the key, and what they held at the start.
    files: Option<([PathBuf; 2], [Vec<u8>; 2])>,
}

impl Tls {
    pub(super) fn fixed(chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        Ok(Self { acceptor: acceptor(chain, key)?.into(), files: None })
    }

    /// From the files of a chain of certificates and of its key, which are read again when they change.
    pub fn from_files(paths: [PathBuf; 2]) -> Result<Self, Error> {
        let contents = read(&paths)?;
        Ok(Self {
            acceptor: acceptor(&contents[0], &contents[1])?.into(),
            files: Some((paths, contents)),
        })
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        lock(&self.acceptor).clone()
    }

    /// A renewal writes the two files one after the other, so the old pair stays in use until the new one fits together.
    pub(super) async fn follow_files(&self) -> Infallible {
        let Some((paths, first)) = &self.files else { return std::future::pending().await };
        let mut last = Ok(first.clone());
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let paths = paths.clone();
            let Ok(found) =
                tokio::task::spawn_blocking(move || read(&paths).map_err(|it| it.to_string()))
                    .await
            else {
                continue;
            };
            if found == last {
                continue;
            }
            last = found.clone();
            match found.and_then(|[chain, key]| acceptor(&chain, &key).map_err(|it| it.to_string()))
            {
                Ok(new) => {
                    *lock(&self.acceptor) = new;
                    tracing::info!("the certificate has been reloaded");
                }
                Err(cause) => tracing::warn!("the old certificate stays in use: {cause}"),
            }
        }
    }
}

fn read([chain, key]: &[PathBuf; 2]) -> Result<[Vec<u8>; 2], Error> {
    let read = |path: &PathBuf| {
        std::fs::read(path)
            .map_err(|error| Error::Tls(format!("cannot read {}: {error}", path.display())))
    };
    Ok([read(chain)?, read(key)?])
}

fn acceptor(chain: &[u8], key: &[u8]) -> Result<TlsAcceptor, Error> {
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
    Ok(Arc::new(config).into())
}
