//! The HTTP server on the admin port. It is read-only and has no authentication, so it listens only
//! on loopback.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;
use datacube_client::admin::{Status, gather};
use datacube_client::runtime::Job;
use datacube_protocol::sync::lock;
use http_body_util::Full;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::report::readiness;
use super::state::Reporter;
use super::{metrics, page};

const MAX_CONNECTIONS: usize = 32;
const BUFFER_BYTES: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long the network's status is cached. Gathering it calls every node, so requests that arrive
/// at about the same time share one result.
const STATUS_LIFE: Duration = Duration::from_secs(1);

const TEXT: &str = "text/plain; charset=utf-8";
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

type Answer = (StatusCode, &'static str, String);

/// The admin port's server. It serves until this value is dropped.
pub(crate) struct AdminServer {
    routes: Arc<Routes>,
    _serving: Job<()>,
}

#[derive(Default)]
struct Routes {
    /// Weak, because keeping a stopped node alive would keep its store locked.
    reporter: Mutex<Weak<Reporter>>,
    status: tokio::sync::Mutex<Option<(Instant, Arc<Status>)>>,
}

impl AdminServer {
    /// Starts serving. The port reports healthy but not ready until [`show`](Self::show) gives it a
    /// node.
    pub(crate) fn start(listener: TcpListener) -> Self {
        let routes = Arc::<Routes>::default();
        Self { _serving: Job::start(accept(listener, routes.clone())), routes }
    }

    pub(crate) fn show(&self, reporter: &Arc<Reporter>) {
        *lock(&self.routes.reporter) = Arc::downgrade(reporter);
    }
}

async fn accept(listener: TcpListener, routes: Arc<Routes>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, _)) => drop(connections.spawn(serve_socket(socket, routes.clone()))),
                Err(_) => sleep(ACCEPT_PAUSE).await,
            },
        }
    }
}

async fn serve_socket(socket: TcpStream, routes: Arc<Routes>) {
    let service = hyper::service::service_fn(|request| {
        let routes = routes.clone();
        async move { Ok::<_, Infallible>(respond(routes.answer(request.map(drop)).await)) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    builder.keep_alive(false).max_buf_size(BUFFER_BYTES);
    let _ = timeout(ANSWER_TIMEOUT, builder.serve_connection(TokioIo::new(socket), service)).await;
}

fn respond((code, kind, text): Answer) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = code;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::ALLOW, "GET, HEAD"),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, text)| (name, HeaderValue::from_static(text))));
    response
}

impl Routes {
    async fn answer(&self, request: Request<()>) -> Answer {
        let plain = |code, text: &str| (code, TEXT, format!("{text}\n"));
        let unready =
            |why: &str| plain(StatusCode::SERVICE_UNAVAILABLE, &format!("not ready: {why}"));
        let host = request.headers().get(header::HOST);
        if !host.is_none_or(|host| host.to_str().is_ok_and(page::is_local)) {
            return plain(StatusCode::FORBIDDEN, "ask for this as localhost, or by its address");
        }
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            return plain(StatusCode::METHOD_NOT_ALLOWED, "this port only shows; use GET");
        }
        let answer = match request.uri().path() {
            "/health" | "/healthz" => Some(plain(StatusCode::OK, "ok")),
            "/ready" | "/readyz" => {
                let readiness = self.ask(async |reporter| readiness(&reporter)).await;
                readiness.map(|it| {
                    it.map_or_else(|why| unready(&why), |()| plain(StatusCode::OK, "ready"))
                })
            }
            "/metrics" => self.ask(metrics::scrape).await.map(|scraped| match scraped {
                Ok(text) => (StatusCode::OK, metrics::CONTENT_TYPE, text),
                Err(refusal) => unready(&refusal.to_string()),
            }),
            "/status" => self.status().await.map(|(status, _)| {
                let text =
                    serde_json::to_string(&*status).expect("a status always encodes as JSON");
                (StatusCode::OK, "application/json", text + "\n")
            }),
            "/" => self.status().await.map(|(status, own)| {
                (StatusCode::OK, "text/html; charset=utf-8", page::render(&status, &own))
            }),
            _ => Some(plain(
                StatusCode::NOT_FOUND,
                "there are /, /status, /metrics, /health and /ready",
            )),
        };
        answer.unwrap_or_else(|| unready("it is opening its store"))
    }

    /// The network's status, and the id of this node. `None` if no node is running.
    async fn status(&self) -> Option<(Arc<Status>, String)> {
        let mut last = self.status.lock().await;
        if last.as_ref().is_none_or(|(when, _)| when.elapsed() >= STATUS_LIFE) {
            let status = self.ask(async |reporter| gather(&reporter.node.peers).await.0).await?;
            *last = Some((Instant::now(), status.into()));
        }
        Some((last.as_ref()?.1.clone(), lock(&self.reporter).upgrade()?.node.id.to_string()))
    }

    /// Runs `work` as one of the node's own tasks, which end when it stops.
    async fn ask<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Reporter>) -> F,
    ) -> Option<T> {
        let reporter = lock(&self.reporter).upgrade()?;
        let (sender, outcome) = oneshot::channel();
        let runtime = reporter.node.runtime.clone();
        let work = work(reporter);
        let _guard = runtime.spawn_guarded(async move { drop(sender.send(work.await)) });
        outcome.await.ok()
    }
}
