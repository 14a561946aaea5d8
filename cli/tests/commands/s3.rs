//! An S3 server of someone else's making, on loopback, that can be made to fail.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::SeqCst};

use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use s3s::auth::SimpleAuth;
use s3s::service::S3ServiceBuilder;

pub(crate) const ACCESS_KEY: &str = "dummy";
pub(crate) const SECRET_KEY: &str = "dummy-secret";
pub(crate) const BUCKET: &str = "remote";

/// It stops when this is dropped.
pub(crate) struct Server {
    pub(crate) endpoint: String,
    /// Unless it is zero, every request gets this status.
    pub(crate) status: Arc<AtomicU16>,
    pub(crate) connections: Arc<AtomicUsize>,
    _runtime: tokio::runtime::Runtime,
}

impl Server {
    pub(crate) fn start(root: &Path) -> Self {
        std::fs::create_dir_all(root.join(BUCKET)).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root).unwrap());
        builder.set_auth(SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        let (s3, runtime) = (builder.build(), tokio::runtime::Runtime::new().unwrap());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (endpoint, status, connections) = (
            format!("http://{}", listener.local_addr().unwrap()),
            Arc::<AtomicU16>::default(),
            Arc::<AtomicUsize>::default(),
        );
        let (forced, counted) = (status.clone(), connections.clone());
        let service = service_fn(move |request| {
            let (s3, status) = (s3.clone(), forced.load(SeqCst));
            async move {
                let code = if status == 503 { "SlowDown" } else { "InternalError" };
                let failure = format!("<Error><Code>{code}</Code></Error>");
                match status {
                    0 => Service::call(&s3, request).await,
                    _ => {
                        let _ = http_body_util::BodyExt::collect(request.into_body()).await;
                        Ok(hyper::Response::builder().status(status).body(failure.into()).unwrap())
                    }
                }
            }
        });
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                counted.fetch_add(1, SeqCst);
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(socket), service.clone()),
                );
            }
        });
        Self { endpoint, status, connections, _runtime: runtime }
    }
}
