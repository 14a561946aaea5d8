//! The records of `erasure` segments that are stored, but that their home cluster has yet to hear of.
//!
//! They are committed with the name if they can be, so that a write takes one agreement. They must not
//! wait long: no node repairs a segment that has no record, and a holder that is leaving waits only about a
//! minute for one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use datacube_overlay::{Id, Signed, encoding};
use datacube_protocol::catalog::Operation;
use datacube_protocol::records::{SegmentRecord, Upload, Write};
use datacube_protocol::{Error, Refusal};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::client::Client;
use crate::runtime::Job;

/// How often the records of a slow upload are committed.
const INTERVAL: Duration = Duration::from_secs(15);
/// If a record is committed later than this after its first shard was sent, a holder may have left with it.
const STALE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Run(Arc<Mutex<State>>);

struct State {
    client: Client,
    waiting: Vec<Signed<SegmentRecord>>,
    bytes: usize,
    /// When the first shard of any waiting segment was sent.
    began: Option<Instant>,
    committed: Option<Signed<SegmentRecord>>,
    has_lost_holders: bool,
    timer: Option<Job<()>>,
}

/// What is to be committed with the name or the part.
#[derive(Default)]
pub(super) struct Rest {
    /// Empty only if the upload has no segment in this class.
    pub(super) segments: Vec<Signed<SegmentRecord>>,
    pub(super) has_lost_holders: bool,
}

impl Run {
    pub(super) fn new(client: Client) -> Self {
        let (waiting, bytes, began, committed, has_lost_holders, timer) = Default::default();
        let state = State { client, waiting, bytes, began, committed, has_lost_holders, timer };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Adds a segment whose first shard was sent at `began`. If its record would make the run too long,
    /// commits the run first.
    pub(super) async fn add(
        &self,
        record: Signed<SegmentRecord>,
        began: Instant,
    ) -> Result<(), Error> {
        let mut state = self.0.lock().await;
        let bytes = encoding::encode(&record).len();
        if state.bytes + bytes > Write::MAX_SEGMENTS_BYTES {
            state.commit().await?;
        }
        state.bytes += bytes;
        state.waiting.push(record);
        state.began = Some(state.began.map_or(began, |earlier| earlier.min(began)));
        state.timer.get_or_insert_with(|| Job::start(commit_in_time(Arc::downgrade(&self.0))));
        Ok(())
    }

    /// Ends the run. `last` is the segment that the name or the part lists last.
    pub(super) async fn finish(self, last: Option<Id>) -> Result<Rest, Error> {
        let mut state = self.0.lock().await;
        state.timer = None;
        // The catalog takes a record of the last segment to mean that it has them all.
        let has_last = state.waiting.iter().any(|it| Some(it.unverified().key) == last);
        if state.is_stale() || !has_last {
            state.commit().await?;
        }
        let mut segments = std::mem::take(&mut state.waiting);
        // A write needs one segment, which says in which era it began.
        segments.extend(state.committed.take().filter(|_| segments.is_empty()));
        segments.iter().take(1).try_for_each(|it| state.client.require_era_of_part(it))?;
        Ok(Rest { segments, has_lost_holders: state.has_lost_holders })
    }
}

async fn commit_in_time(state: Weak<Mutex<State>>) {
    loop {
        sleep(INTERVAL).await;
        let Some(state) = state.upgrade() else { return };
        // After a failure the records are still waiting, so the writer meets it too, if it lasts.
        let _ = state.lock().await.commit().await;
    }
}

impl State {
    fn is_stale(&self) -> bool {
        self.began.is_some_and(|began| began.elapsed() > STALE)
    }

    /// The run need not be registered, since the name comes later in the same log.
    async fn commit(&mut self) -> Result<(), Error> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        self.client.submit_write(Write { segments: self.waiting.clone(), end: None }).await?;
        // From here on, a holder that leaves hands its shards over first.
        if self.is_stale() {
            self.has_lost_holders |= !self.client.have_holders_stayed(&self.waiting).await?;
        }
        self.committed = std::mem::take(&mut self.waiting).pop();
        (self.bytes, self.began) = (0, None);
        Ok(())
    }
}

impl Client {
    /// Returns whether the write was registered.
    pub(super) async fn submit_write(&self, write: Write) -> Result<bool, Error> {
        let first = write.segments.first().cloned();
        let outcome = self.0.session.submit(&Operation::Write(self.signed(write))).await;
        if let (Err(Error::Refused(Refusal::NoLease)), Some(first)) = (&outcome, first) {
            self.require_era_of_part(&first)?;
        }
        outcome
    }

    /// A part cannot be added in a later era than it began in. Its multipart upload is still open, which
    /// [`Refusal::NoLease`] would deny.
    fn require_era_of_part(&self, segment: &Signed<SegmentRecord>) -> Result<(), Error> {
        let Upload { bucket, part, .. } = Upload::of_segment(segment);
        let now = self.peers().views().cluster_of(&bucket).view().era();
        if part != 0 && segment.unverified().kind.lease().is_some_and(|(era, _)| era != now) {
            let cause =
                "the bucket's home cluster was replaced while the part was sent; send it again";
            return Err(Error::Unavailable(cause.into()));
        }
        Ok(())
    }
}
