//! The open connections, and making room for another when there are too many.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::call::lock;

pub(crate) const MAX_CONNECTIONS: usize = 512;
/// A connection that was opened or used more lately than this probably has a request on its way.
const MIN_IDLE: Duration = Duration::from_secs(1);
/// How long to wait for a connection to close before asking another.
const CLOSE_WAIT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Connections {
    tasks: JoinSet<()>,
    slots: Vec<Weak<Slot>>,
    needs_room: Arc<AtomicBool>,
    stopping: CancellationToken,
}

impl Connections {
    pub(crate) fn spawn<F>(&mut self, serve: impl FnOnce(Arc<Slot>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let slot = Arc::new(Slot {
            idle_since: Some(Instant::now()).into(),
            has_had_request: false.into(),
            needs_room: self.needs_room.clone(),
            closing: self.stopping.child_token(),
        });
        self.slots.retain(|slot| slot.strong_count() > 0);
        self.slots.push(Arc::downgrade(&slot));
        self.tasks.spawn(serve(slot));
    }

    /// Returns when fewer than `limit` are open.
    pub(crate) async fn make_room(&mut self, limit: usize) {
        while self.tasks.try_join_next().is_some() {}
        while self.tasks.len() >= limit {
            self.close_one().await;
        }
    }

    /// Closes the connection that has been idle longest, or else the next that replies. It waits a
    /// moment for that, and never interrupts a request.
    pub(crate) async fn close_one(&mut self) {
        match self.longest_idle() {
            Some(slot) => slot.closing.cancel(),
            None => self.needs_room.store(true, Ordering::Relaxed),
        }
        let closed = async {
            if self.tasks.join_next().await.is_none() {
                std::future::pending::<()>().await;
            }
        };
        let _ = timeout(CLOSE_WAIT, closed).await;
        self.needs_room.store(false, Ordering::Relaxed);
    }

    fn longest_idle(&self) -> Option<Arc<Slot>> {
        let open = self.slots.iter().filter_map(Weak::upgrade);
        let idle = open.filter(|slot| !slot.closing.is_cancelled()).filter_map(|slot| {
            let since = *lock(&slot.idle_since);
            Some((since?, slot))
        });
        let (since, slot) = idle.min_by_key(|(since, _)| *since)?;
        (since.elapsed() >= MIN_IDLE).then_some(slot)
    }

    /// Closes each once its request has been answered.
    pub(crate) async fn close_all(mut self) {
        self.stopping.cancel();
        while self.tasks.join_next().await.is_some() {}
    }
}

/// What one connection shares with the task that accepts them.
#[derive(Default)]
pub(crate) struct Slot {
    /// `None` during a request. A TLS handshake or part of a request's head is not one.
    idle_since: Mutex<Option<Instant>>,
    has_had_request: AtomicBool,
    needs_room: Arc<AtomicBool>,
    /// Asks the connection to close as soon as it has no request.
    pub(crate) closing: CancellationToken,
}

impl Slot {
    pub(crate) fn begin_request(self: &Arc<Self>) -> Busy {
        self.has_had_request.store(true, Ordering::Relaxed);
        *lock(&self.idle_since) = None;
        Busy(self.clone())
    }

    pub(crate) fn has_had_request(&self) -> bool {
        self.has_had_request.load(Ordering::Relaxed)
    }
}

/// Keeps a connection from counting as idle.
pub(crate) struct Busy(Arc<Slot>);

impl Busy {
    /// Whether this reply should be the connection's last, so that a waiting client gets its turn.
    pub(crate) fn must_make_room(&self) -> bool {
        self.0.needs_room.swap(false, Ordering::Relaxed)
    }

    /// Ties this to the reply's `body`, since a download is no more idle than an upload.
    pub(crate) fn until_sent<B>(self, body: B) -> BusyBody<B> {
        BusyBody { body, _busy: self }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        *lock(&self.0.idle_since) = Some(Instant::now());
    }
}

pub(crate) struct BusyBody<B> {
    body: B,
    _busy: Busy,
}

impl<B: Body<Data = Bytes> + Unpin> Body for BusyBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
