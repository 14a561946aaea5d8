//! What is noted of each request, for the access log and the metrics. It has no query and no link, which hold secrets.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, StatusCode};
use hyper::body::{Body, Frame, SizeHint};
use serde_json::json;

use super::guests::Seat;
use super::log::AccessLog;
use super::metrics::Metrics;
use super::proxy::Peer;
use crate::access::{now, without_link_secrets};
use crate::failure::Failure;
use crate::head::{Target, text};

/// The status of a request whose client left before the reply, as in nginx's log.
const CLIENT_LEFT: u16 = 499;

pub(crate) struct Records {
    pub(super) log: Option<AccessLog>,
    pub(super) metrics: Metrics,
}

/// It is written when it is dropped.
pub(crate) struct Record {
    records: Arc<Records>,
    began: tokio::time::Instant,
    id: String,
    address: IpAddr,
    method: Method,
    agent: String,
    pub(crate) caller: String,
    pub(crate) operation: &'static str,
    pub(crate) bucket: String,
    key: String,
    status: u16,
    code: Option<String>,
    received_bytes: u64,
    sent_bytes: u64,
}

impl Records {
    pub(crate) fn begin(self: &Arc<Self>, head: &Parts, peer: Peer, id: &str) -> Record {
        self.metrics.in_progress.inc();
        Record {
            records: self.clone(),
            began: tokio::time::Instant::now(),
            id: id.into(),
            address: peer.address,
            method: head.method.clone(),
            agent: format!("{:.200}", text(&head.headers, "user-agent").unwrap_or_default()),
            caller: "anonymous".into(),
            operation: "Unknown",
            bucket: String::new(),
            key: String::new(),
            status: CLIENT_LEFT,
            code: None,
            received_bytes: 0,
            sent_bytes: 0,
        }
    }
}

impl Record {
    pub(crate) fn note_target(&mut self, target: &Target) {
        (self.bucket, self.key) = (format!("{:.255}", target.bucket), target.key.clone());
    }

    pub(crate) fn note_failure(&mut self, failure: &Failure) {
        self.code = Some(failure.error.code().as_str().into());
    }

    pub(crate) fn note_reply(&mut self, status: StatusCode, received_bytes: u64) {
        (self.status, self.received_bytes) = (status.as_u16(), received_bytes);
    }

    fn line(&self) -> String {
        let line = json!({
            "time": humantime::format_rfc3339_millis(now()).to_string(),
            "id": self.id,
            "address": self.address,
            "caller": self.caller,
            "method": format!("{:.16}", self.method.as_str()),
            "operation": self.operation,
            "bucket": without_link_secrets(&self.bucket),
            "key": without_link_secrets(&self.key),
            "status": self.status,
            "code": self.code,
            "received_bytes": self.received_bytes,
            "sent_bytes": self.sent_bytes,
            "millis": self.began.elapsed().as_millis() as u64,
            "agent": self.agent,
        });
        // JSON escapes only some of the characters that a terminal acts on.
        let escaped =
            |c: char| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
        let line = line.to_string();
        if line.contains(char::is_control) { line.chars().map(escaped).collect() } else { line }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let Records { log, metrics } = &*self.records;
        tracing::debug!(id = self.id, operation = self.operation, bucket = ?without_link_secrets(&self.bucket), key = ?without_link_secrets(&self.key), status = self.status);
        metrics.note(self.operation, self.status, self.began.elapsed());
        metrics.received_bytes.inc_by(self.received_bytes);
        metrics.sent_bytes.inc_by(self.sent_bytes);
        if log.as_ref().is_some_and(|log| !log.add(self.line())) {
            metrics.lost_lines.inc();
        }
    }
}

/// The body of a reply, with all that lasts until that has been sent.
pub(crate) struct Answer {
    body: s3s::Body,
    record: Record,
    _seat: Option<Seat>,
}

impl Answer {
    pub(crate) fn new(body: s3s::Body, record: Record, seat: Option<Seat>) -> Self {
        Self { body, record, _seat: seat }
    }
}

impl Body for Answer {
    type Data = Bytes;
    type Error = s3s::StdError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            self.record.sent_bytes += frame.data_ref().map_or(0, |it| it.len() as u64);
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        Body::size_hint(&self.body)
    }
}
