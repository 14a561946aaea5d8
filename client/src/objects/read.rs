//! Reading all or part of an object, a few segments ahead of the caller.

use std::collections::VecDeque;
use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use datacube_overlay::{Contact, encoding};
use datacube_protocol::Error;
use datacube_protocol::records::{Class, Extent, Index, Layout, Profile, ReadPath, VerifiedRecord};
use futures_util::future::{BoxFuture, join};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tracing::Instrument;

use super::object::{Object, ShareToken};
use super::span::span;
use crate::client::{Client, SLOW_CALLER};
use crate::encryption::{INLINE_SALT, covering, sealed_bytes};
use crate::options::SEGMENT_BYTES;
use crate::rpc::Transfer;
use crate::runtime::{Budget, Job, Permit};
use crate::transfer::FetchTarget;

const MAX_SEGMENTS_IN_FLIGHT: usize = 16;
/// The most bytes that one read has in flight. This is enough to fill a gigabit link with a round
/// trip of 150 ms, and more would overflow the link's queue.
const IN_FLIGHT_BYTES: usize = 8 * SEGMENT_BYTES;

/// A read in progress, which returns verified bytes in order.
pub struct Reader {
    client: Client,
    object: Object,
    /// This field and the next two list what is still to be fetched, each with the range that is
    /// wanted from it.
    inline: Option<Range<u64>>,
    indexes: VecDeque<(Index, Range<u64>)>,
    extents: VecDeque<(Extent, Range<u64>)>,
    fetching: VecDeque<(Job<Result<Bytes, Error>>, Permit)>,
    /// Limits the bytes in flight. A segment frees its permit when it arrives, even if it still has
    /// to wait for an earlier segment.
    in_flight: Budget,
    /// Holds the memory permit of the piece that the caller has, until the next call or for
    /// `SLOW_CALLER`, whichever is sooner.
    lent: Option<Job<()>>,
    is_broken: bool,
    _transfer: Transfer,
}

impl Reader {
    /// Returns the next piece, of at most [`SEGMENT_BYTES`], or `None` at the end. Once a call has
    /// failed or been cancelled, every later call fails.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if std::mem::replace(&mut self.is_broken, true) {
            return Err(Error::Invalid("this read has failed or been cancelled".into()));
        }
        let span = span("get", self.object.name());
        let outcome = self.advance().instrument(span).await;
        self.is_broken = outcome.is_err();
        self.client.unless_replaced(&self.object, outcome).await
    }

    fn advance(&mut self) -> BoxFuture<'_, Result<Option<Bytes>, Error>> {
        Box::pin(async move {
            self.lent = None;
            let client = &self.client;
            let token = &self.object.token;
            let data_key = self.object.data_key.get()?;
            let class = self.object.class();
            if let Some(Range { start, end }) = self.inline.take() {
                let body = client.inline_body(&self.object).await?.ok_or(Error::Forged)?;
                return data_key.open(&INLINE_SALT, body, start as usize..end as usize).map(Some);
            }
            while self.fetching.len() < MAX_SEGMENTS_IN_FLIGHT {
                let Some((extent, within)) = self.extents.front().cloned() else {
                    let Some((index, within)) = self.indexes.pop_front() else { break };
                    self.extents = overlapping(
                        &client.extents(token, class, &index).await?,
                        |it| it.plain_bytes.into(),
                        within,
                    )?;
                    continue;
                };
                // Wait for memory only while holding none. Otherwise two reads could deadlock.
                let memory = match self.fetching.is_empty() {
                    true => Some(client.0.handing_out.take(extent.plain_bytes as usize).await),
                    false => client.0.reading_ahead.try_take(extent.plain_bytes as usize),
                };
                let Some(memory) = memory else { break };
                let wanted = within.start as usize..within.end as usize;
                let bytes = wanted.len();
                let in_flight = self.in_flight.clone();
                let known = self.object.record.as_deref().cloned();
                let mut token = token.clone();
                token.key = data_key.clone();
                let fetch = client.clone().fetch(token, class, extent, known, wanted);
                let job = Job::start(async move {
                    let _permit = in_flight.take(bytes).await;
                    fetch.await
                });
                self.fetching.push_back((job, memory));
                self.extents.pop_front();
            }
            let Some((job, memory)) = self.fetching.pop_front() else { return Ok(None) };
            let piece = job.finish().await?;
            self.lent =
                Some(Job::start(async move { (tokio::time::sleep(SLOW_CALLER).await, memory).0 }));
            Ok(Some(piece))
        })
    }
}

impl Client {
    /// Writes the bytes of `object` that lie in `range` to `sink`, and flushes `sink`. Returns the
    /// number of bytes written.
    ///
    /// Only the data that covers the range is fetched, and nothing is written before it has been
    /// verified. The range may extend past the end of the object, but must not start past the end.
    pub async fn read(
        &self,
        object: &Object,
        range: impl RangeBounds<u64>,
        mut sink: impl AsyncWrite + Unpin,
    ) -> Result<u64, Error> {
        let mut reader = self.reader(object, range)?;
        let mut bytes = 0;
        while let Some(piece) = reader.next().await? {
            sink.write_all(&piece).await.map_err(Error::Stream)?;
            bytes += piece.len() as u64;
        }
        sink.flush().await.map_err(Error::Stream).map(|()| bytes)
    }

    /// Like [`read`](Self::read), for a caller that takes the bytes piece by piece.
    pub fn reader(&self, object: &Object, range: impl RangeBounds<u64>) -> Result<Reader, Error> {
        object.data_key.get()?;
        let range = clamp(range, object.size())?;
        let (mut inline, mut indexes, mut extents) = Default::default();
        match &object.manifest.layout {
            _ if range.is_empty() => {}
            Layout::Inline { .. } => inline = Some(range),
            Layout::Direct(all) => extents = overlapping(all, |it| it.plain_bytes.into(), range)?,
            Layout::Indexed(all) => indexes = overlapping(all, |it| it.covered_bytes, range)?,
        }
        Ok(Reader {
            client: self.clone(),
            object: object.clone(),
            inline,
            indexes,
            extents,
            fetching: VecDeque::new(),
            in_flight: Budget::new(IN_FLIGHT_BYTES),
            lent: None,
            is_broken: false,
            _transfer: self.peers().begin_transfer(),
        })
    }

    /// The encrypted body of `object`, if it is inline.
    pub(super) async fn inline_body(&self, object: &Object) -> Result<Option<Bytes>, Error> {
        match (&object.manifest.layout, &object.body) {
            (Layout::Inline { hash }, Some((key, None))) => {
                let fetch = || self.0.fetcher.body(key, *hash, None);
                self.across_outages(fetch, |_| true).await.map(Some)
            }
            (_, body) => Ok(body.as_ref().and_then(|(_, body)| body.clone())),
        }
    }

    /// The extents of all the data in `layout`. Fetches the index segments, if there are any.
    pub(super) async fn all_extents(
        &self,
        token: &ShareToken,
        class: Class,
        layout: &Layout,
    ) -> Result<Vec<Extent>, Error> {
        let mut extents = Vec::new();
        match layout {
            Layout::Inline { .. } => {}
            Layout::Direct(all) => extents.extend(all),
            Layout::Indexed(indexes) => {
                for index in indexes {
                    extents.extend(self.extents(token, class, index).await?);
                }
            }
        }
        Ok(extents)
    }

    /// The extents that `index` lists.
    async fn extents(
        &self,
        token: &ShareToken,
        class: Class,
        index: &Index,
    ) -> Result<Vec<Extent>, Error> {
        let whole = 0..index.extent.plain_bytes as usize;
        encoding::decode(
            &self.clone().fetch(token.clone(), class, index.extent, None, whole).await?,
        )
        .map_err(|_| Error::Forged)
    }

    /// `known` is the segment's record, if the caller has it.
    fn fetch(
        self,
        token: ShareToken,
        class: Class,
        extent: Extent,
        known: Option<VerifiedRecord>,
        wanted: Range<usize>,
    ) -> BoxFuture<'static, Result<Bytes, Error>> {
        Box::pin(async move {
            let fetch =
                || self.fetch_once(token.clone(), class, extent, known.clone(), wanted.clone());
            self.across_outages(fetch, |_| true).await
        })
    }

    async fn fetch_once(
        &self,
        token: ShareToken,
        class: Class,
        extent: Extent,
        known: Option<VerifiedRecord>,
        wanted: Range<usize>,
    ) -> Result<Bytes, Error> {
        let plain_bytes = extent.plain_bytes as usize;
        if plain_bytes > SEGMENT_BYTES {
            return Err(Error::Forged);
        }
        let needed = covering(plain_bytes, &wanted);
        let total = sealed_bytes(plain_bytes);
        let fetcher = &self.0.fetcher;
        let key = extent.segment;
        let record =
            || async { fetcher.record(key, &token.owner).await.ok_or(Error::Unreadable(key)) };
        let (record, reader) = match Profile::of(class).map(|it| it.read_path) {
            Some(ReadPath::Home) => (None, None),
            _ if known.is_some() => (known, None),
            Some(ReadPath::Roster | ReadPath::RosterThenCloud | ReadPath::DataShards) | None => {
                (Some(record().await?), None)
            }
            Some(ReadPath::Relay) => {
                let (record, reader) = join(record(), fetcher.last_reader(key)).await;
                (Some(record?), reader)
            }
        };
        let mut sealed = None;
        if needed.len() < total {
            let listed = record.as_ref().map(|record| (record, reader.clone()));
            sealed = fetcher.part((key, &extent.root, total), listed, needed.clone()).await;
        }
        let sealed = match sealed {
            Some(part) => part,
            None => {
                let segment = self.whole(&token, &extent, record, reader).await?;
                (segment.len() == total).then(|| segment.slice(needed)).ok_or(Error::Forged)?
            }
        };
        self.runtime()
            .compute(sealed.len(), move || token.key.open(&extent.salt, sealed, wanted))
            .await
    }

    /// Fetches a whole encrypted segment. `record` is required if the segment's class has a roster.
    async fn whole(
        &self,
        token: &ShareToken,
        extent: &Extent,
        record: Option<VerifiedRecord>,
        last_reader: Option<Contact>,
    ) -> Result<Bytes, Error> {
        let fetcher = &self.0.fetcher;
        let Some(record) = record else {
            return fetcher
                .segment(FetchTarget::new(extent.segment, token.owner, extent.content))
                .await;
        };
        let relayed = match record.kind.profile().read_path {
            ReadPath::RosterThenCloud => {
                return self.private_segment(&record, self.folder_of(token)).await;
            }
            ReadPath::Relay => fetcher.relayed(&record, last_reader).await,
            ReadPath::Home | ReadPath::Roster | ReadPath::DataShards => None,
        };
        if let Some(segment) = relayed {
            return Ok(segment);
        }
        fetcher.segment(FetchTarget::recorded(&record, None)).await
    }
}

/// Lays `pieces` end to end, and returns the ones that overlap `range`. Each comes with the
/// overlap, relative to the start of that piece.
fn overlapping<T: Copy>(
    pieces: &[T],
    length: impl Fn(&T) -> u64,
    range: Range<u64>,
) -> Result<VecDeque<(T, Range<u64>)>, Error> {
    let mut start = 0u64;
    let mut touched = VecDeque::new();
    for piece in pieces {
        let end = start.checked_add(length(piece)).ok_or(Error::Forged)?;
        if start.max(range.start) < end.min(range.end) {
            touched
                .push_back((*piece, range.start.saturating_sub(start)..end.min(range.end) - start));
        }
        start = end;
    }
    // A truncated read must never be reported as complete.
    (start >= range.end).then_some(touched).ok_or(Error::Forged)
}

fn clamp(range: impl RangeBounds<u64>, size: u64) -> Result<Range<u64>, Error> {
    let start = match range.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => size.max(start),
    };
    if start > end {
        return Err(Error::Invalid("the range ends before it starts".into()));
    }
    if start > size || (start == size && end > size) {
        return Err(Error::Invalid(format!(
            "the range starts at byte {start}, but the object has only {size} bytes"
        )));
    }
    Ok(start..end.min(size))
}
