//! Metrics for Prometheus, on an address of their own so that they need not be public.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::front::{Front, health};
use crate::reply::with_text;

type Durations = Family<[(&'static str, &'static str); 1], Histogram, fn() -> Histogram>;

const MAX_SCRAPES: usize = 16;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) struct Metrics {
    registry: Registry,
    requests: Family<[(&'static str, String); 2], Counter>,
    durations: Durations,
    pub(super) in_progress: Gauge,
    pub(super) received_bytes: Counter,
    pub(super) sent_bytes: Counter,
    pub(super) lost_lines: Counter,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut it = Self {
            registry: Registry::with_prefix("datacube_s3"),
            requests: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.001, 4.0, 10))
            }),
            in_progress: Gauge::default(),
            received_bytes: Counter::default(),
            sent_bytes: Counter::default(),
            lost_lines: Counter::default(),
        };
        it.registry.register("requests", "Requests that have ended", it.requests.clone());
        it.registry.register(
            "request_duration_seconds",
            "From a request's head to the end of its reply",
            it.durations.clone(),
        );
        it.registry.register(
            "requests_in_progress",
            "Requests that have yet to end",
            it.in_progress.clone(),
        );
        it.registry.register(
            "received_bytes",
            "Bytes in the bodies of requests",
            it.received_bytes.clone(),
        );
        it.registry.register("sent_bytes", "Bytes in the bodies of replies", it.sent_bytes.clone());
        it.registry.register(
            "lost_log_lines",
            "Lines that the access log was too slow to take",
            it.lost_lines.clone(),
        );
        it
    }

    pub(super) fn note(&self, operation: &'static str, status: u16, duration: Duration) {
        self.in_progress.dec();
        self.requests
            .get_or_create(&[("operation", operation.into()), ("status", status.to_string())])
            .inc();
        self.durations.get_or_create(&[("operation", operation)]).observe(duration.as_secs_f64());
    }
}

pub(super) async fn serve(listener: TcpListener, front: Arc<Front>) -> Infallible {
    let mut scrapes = JoinSet::new();
    loop {
        while scrapes.try_join_next().is_some() {}
        if scrapes.len() >= MAX_SCRAPES {
            scrapes.join_next().await;
        }
        let Ok((socket, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let front = front.clone();
        let service = hyper::service::service_fn(move |request| answer(front.clone(), request));
        scrapes.spawn(timeout(
            SCRAPE_TIMEOUT,
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service),
        ));
    }
}

async fn answer(
    front: Arc<Front>,
    request: Request<Incoming>,
) -> Result<Response<s3s::Body>, Infallible> {
    let mut text = String::new();
    Ok(match request.uri().path() {
        "/metrics" if encode(&mut text, &front.records.metrics.registry).is_ok() => {
            with_text(StatusCode::OK, CONTENT_TYPE, text)
        }
        "/health" => health(&front.backend).await,
        _ => with_text(
            StatusCode::NOT_FOUND,
            "text/plain",
            "this address has /metrics and /health\n".into(),
        ),
    })
}
