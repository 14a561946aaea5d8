//! Reading all or part of an object, a few segments ahead of the caller.

use std::collections::VecDeque;
use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use datacube_overlay::{Contact, Id, Signed, encoding};
use futures_util::future::join;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::cipher::{INLINE_SALT, covering, sealed_bytes};
use super::{Client, Object, SEGMENT_BYTES, ShareToken};
use crate::Error;
use crate::fetch::Sought;
use crate::records::{Class, Extent, Index, Layout, SegmentRecord};
use crate::runtime::{Job, Share};

const MAX_SEGMENTS_IN_FLIGHT: usize = 16;

type Fetching = VecDeque<(Job<Result<Bytes, Error>>, Share)>;

impl Client {
    /// Writes the bytes of `object` that lie in `range` to `sink`, and flushes it. Returns how
    /// many.
    ///
    /// Only what covers the range is fetched, and nothing is written before it has been verified. A
    /// range may run past the end, but must not start there.
    pub async fn read(
        &self,
        object: &Object,
        range: impl RangeBounds<u64>,
        sink: impl AsyncWrite + Unpin,
    ) -> Result<u64, Error> {
        let outcome = self.read_range(object, clamp(range, object.size())?, sink).await;
        self.unless_replaced(object, outcome).await
    }

    async fn read_range(
        &self,
        object: &Object,
        range: Range<u64>,
        mut sink: impl AsyncWrite + Unpin,
    ) -> Result<u64, Error> {
        let mut fetching = Fetching::new();
        match &object.manifest.layout {
            _ if range.is_empty() => {}
            Layout::Inline { hash } => {
                let body = match object.body.clone().ok_or(Error::Forged)? {
                    (_, Some(body)) => body,
                    (key, None) => self.0.fetcher.body(&key, *hash, None).await?,
                };
                let plain = object.token.key.open(
                    &INLINE_SALT,
                    &body,
                    range.start as usize..range.end as usize,
                )?;
                sink.write_all(&plain).await.map_err(Error::Stream)?;
            }
            Layout::Direct(extents) => {
                self.read_extents(object, extents, range.clone(), &mut fetching, &mut sink).await?
            }
            Layout::Indexed(indexes) => {
                for (index, within) in
                    overlapping(indexes, |index| index.covered_bytes, range.clone())?
                {
                    let extents = self.extents(object, index).await?;
                    self.read_extents(object, &extents, within, &mut fetching, &mut sink).await?;
                }
            }
        }
        while write_oldest(&mut fetching, &mut sink).await? {}
        sink.flush().await.map_err(Error::Stream)?;
        Ok(range.end - range.start)
    }

    /// The extents that `index` lists.
    pub(super) async fn extents(
        &self,
        object: &Object,
        index: &Index,
    ) -> Result<Vec<Extent>, Error> {
        let whole = 0..index.extent.plain_bytes as usize;
        encoding::decode(
            &self.clone().fetch(object.token.clone(), object.class(), index.extent, whole).await?,
        )
        .map_err(|_| Error::Forged)
    }

    async fn read_extents(
        &self,
        object: &Object,
        extents: &[Extent],
        range: Range<u64>,
        fetching: &mut Fetching,
        sink: &mut (impl AsyncWrite + Unpin),
    ) -> Result<(), Error> {
        for (extent, within) in overlapping(extents, |extent| extent.plain_bytes.into(), range)? {
            let bytes = extent.plain_bytes as usize;
            // To wait for memory while holding some would let two reads block each other for ever.
            let memory = loop {
                match self
                    .0
                    .reading
                    .try_take(bytes)
                    .filter(|_| fetching.len() < MAX_SEGMENTS_IN_FLIGHT)
                {
                    Some(memory) => break memory,
                    None if write_oldest(fetching, sink).await? => {}
                    None => break self.0.reading.take(bytes).await,
                }
            };
            let wanted = within.start as usize..within.end as usize;
            fetching.push_back((
                Job::start(self.clone().fetch(
                    object.token.clone(),
                    object.class(),
                    *extent,
                    wanted,
                )),
                memory,
            ));
        }
        Ok(())
    }

    async fn fetch(
        self,
        token: ShareToken,
        class: Class,
        extent: Extent,
        wanted: Range<usize>,
    ) -> Result<Bytes, Error> {
        let plain_bytes = extent.plain_bytes as usize;
        if plain_bytes > SEGMENT_BYTES {
            return Err(Error::Forged);
        }
        let (needed, total) = (covering(plain_bytes, &wanted), sealed_bytes(plain_bytes));
        let (fetcher, key) = (&self.0.fetcher, extent.segment);
        let (record, reader) = match class {
            Class::Hybrid => (None, None),
            _ => {
                let reader = async {
                    if class == Class::Archive { fetcher.last_reader(key).await } else { None }
                };
                let (record, reader) = join(fetcher.record(key, &token.owner), reader).await;
                (Some(record.ok_or(Error::Unreadable(key))?), reader)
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
                let segment = self.whole(&token, key, record, reader).await?;
                (segment.len() == total).then(|| segment.slice(needed)).ok_or(Error::Forged)?
            }
        };
        self.runtime().offload(move || token.key.open(&extent.salt, &sealed, wanted)).await
    }

    /// A segment. If it has a roster, this takes its `record`.
    async fn whole(
        &self,
        token: &ShareToken,
        key: Id,
        record: Option<Signed<SegmentRecord>>,
        last_reader: Option<Contact>,
    ) -> Result<Bytes, Error> {
        let fetcher = &self.0.fetcher;
        let Some(signed) = record else {
            return fetcher.segment(Sought::new(key, token.owner)).await;
        };
        if signed.unverified().kind.is_private() {
            return self.private_segment(&signed, self.folder_of(token)).await;
        }
        if signed.unverified().kind.is_archive()
            && let Some(segment) = fetcher.relayed(&signed, last_reader).await
        {
            return Ok(segment);
        }
        fetcher.segment(Sought::recorded(&signed, None)).await
    }
}

/// Returns whether there was one.
async fn write_oldest(
    fetching: &mut Fetching,
    sink: &mut (impl AsyncWrite + Unpin),
) -> Result<bool, Error> {
    let Some((job, _memory)) = fetching.pop_front() else { return Ok(false) };
    sink.write_all(&job.finish().await?).await.map_err(Error::Stream)?;
    Ok(true)
}

/// Those of `pieces`, laid end to end, that `range` touches, each with the part of it that it does.
fn overlapping<T>(
    pieces: &[T],
    length: impl Fn(&T) -> u64,
    range: Range<u64>,
) -> Result<Vec<(&T, Range<u64>)>, Error> {
    let (mut start, mut touched) = (0u64, Vec::new());
    for piece in pieces {
        let end = start.checked_add(length(piece)).ok_or(Error::Forged)?;
        if start.max(range.start) < end.min(range.end) {
            touched.push((piece, range.start.saturating_sub(start)..end.min(range.end) - start));
        }
        start = end;
    }
    // A short read must never pass for a whole one.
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
