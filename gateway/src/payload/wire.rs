//! A request's body as it arrives.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use s3s::{Body, S3ErrorCode as Code};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::failure::{Result, fail, require};

/// How long a client may be silent.
pub(crate) const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
/// Beyond that time, a body must come this fast on average, or a byte a minute would hold a connection for good.
const LEAST_BYTES_PER_SECOND: u64 = 256;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_LINE_BYTES: usize = 1024;

/// Clones read the same body.
#[derive(Clone)]
pub(crate) struct Wire(Arc<Mutex<Inner>>);

struct Inner {
    body: Body,
    /// Read, and not yet handed out.
    pending: Bytes,
    /// The client sends nothing until it is asked to, which the first read does.
    is_waiting: bool,
    is_broken: bool,
    received_bytes: u64,
    /// How long the gateway has waited for the client in all.
    waited: Duration,
}

impl Wire {
    pub(crate) fn new(body: Body, is_waiting: bool) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            body,
            pending: Bytes::new(),
            is_waiting,
            is_broken: false,
            received_bytes: 0,
            waited: Duration::ZERO,
        })))
    }

    /// From 1 to `limit` bytes, or `None` at the end.
    pub(crate) async fn take(&self, limit: u64) -> Result<Option<Bytes>> {
        let inner = &mut *self.0.lock().await;
        let has_more = inner.fill().await?;
        Ok(has_more.then(|| inner.pending.split_to(limit.min(inner.pending.len() as u64) as usize)))
    }

    /// A line without its ending, or `None` at the end.
    pub(super) async fn line(&self) -> Result<Option<String>> {
        let (inner, mut line) = (&mut *self.0.lock().await, Vec::new());
        while !line.ends_with(b"\n") && inner.fill().await? {
            let length = inner
                .pending
                .iter()
                .position(|byte| *byte == b'\n')
                .map_or(inner.pending.len(), |at| at + 1);
            require(
                line.len() + length <= MAX_LINE_BYTES,
                Code::InvalidRequest,
                "the body is not in aws-chunked encoding",
            )?;
            line.extend(inner.pending.split_to(length));
        }
        Ok((!line.is_empty())
            .then(|| String::from_utf8_lossy(&line).trim_end_matches(['\r', '\n']).into()))
    }

    pub(crate) async fn received_bytes(&self) -> u64 {
        self.0.lock().await.received_bytes
    }

    /// Reads what is left, if that is quick, since a client that is cut off while it sends may never
    /// see the reply. Returns whether the connection can be used again.
    pub(crate) async fn drain(&self) -> bool {
        let inner = &mut *self.0.lock().await;
        let is_hopeless = inner.is_waiting || inner.is_broken;
        let draining = async {
            while inner.fill().await? {
                inner.pending.clear();
            }
            Result::Ok(())
        };
        !is_hopeless && matches!(timeout(DRAIN_TIMEOUT, draining).await, Ok(Ok(())))
    }
}

impl Inner {
    /// Returns whether anything is pending.
    async fn fill(&mut self) -> Result<bool> {
        while self.pending.is_empty() {
            let allowed =
                CLIENT_TIMEOUT + Duration::from_secs(self.received_bytes / LEAST_BYTES_PER_SECOND);
            let began = Instant::now();
            let next =
                timeout(CLIENT_TIMEOUT.min(allowed.saturating_sub(self.waited)), self.body.next())
                    .await;
            self.waited += began.elapsed();
            self.is_broken |= !matches!(next, Ok(None | Some(Ok(_))));
            let silent = |_| {
                fail(
                    Code::RequestTimeout,
                    "none of the body arrived for 60 seconds, or less than 256 bytes a second",
                )
            };
            match next.map_err(silent)? {
                Some(piece) => {
                    self.pending =
                        piece.map_err(|_| fail(Code::IncompleteBody, "the body was cut short"))?
                }
                None => return Ok(false),
            }
            self.received_bytes += self.pending.len() as u64;
            // An empty body is never asked for, and some clients then misread the next reply.
            self.is_waiting = false;
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream;
    use hyper::body::Frame;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_body_that_trickles_is_cut_off_and_one_that_is_only_slow_is_not() {
        for (bytes, is_read) in [(1, false), (30 * 256, true)] {
            let pieces = stream::iter(0..20).then(move |_| async move {
                tokio::time::sleep(Duration::from_secs(30)).await;
                Ok::<_, std::io::Error>(Frame::data(Bytes::from(vec![0; bytes])))
            });
            let wire =
                Wire::new(Body::http_body_unsync(http_body_util::StreamBody::new(pieces)), false);
            let outcome = async {
                while wire.take(u64::MAX).await?.is_some() {}
                Result::Ok(())
            };
            assert_eq!(outcome.await.is_ok(), is_read);
        }
    }
}
