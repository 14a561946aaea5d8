//! Stores a stream as segments, a few at a time, and builds the layout that lists them.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use datacube_overlay::encoding;
use datacube_protocol::Error;
use datacube_protocol::records::{Extent, Index, Layout, MAX_DIRECT_EXTENTS, MAX_INDEXES};
use md5::{Digest, Md5};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::Instant;

use super::run::Run;
use super::segment::{Placed, Upload};
use super::stored::Shortfall;
use crate::client::SLOW_CALLER;
use crate::encryption::ObjectKey;
use crate::options::{PutOptions, SEGMENT_BYTES};
use crate::runtime::Job;

const EXTENTS_PER_INDEX: usize = 16_384;
const MAX_SEGMENTS: usize = MAX_INDEXES * EXTENTS_PER_INDEX;
const MAX_SEGMENTS_IN_FLIGHT: usize = 16;

pub(super) struct Writer {
    upload: Upload,
    extents: Vec<Extent>,
    indexes: Vec<Index>,
    size: u64,
    shortfalls: BTreeSet<Shortfall>,
    run: Run,
}

/// The result of writing a stream: the layout of its segments, its size and any shortfalls.
pub(super) struct Written {
    pub(super) layout: Layout,
    pub(super) size: u64,
    pub(super) shortfalls: BTreeSet<Shortfall>,
    /// The records that have yet to be committed. An inline object has none.
    pub(super) run: Option<Run>,
}

impl Writer {
    pub(super) fn new(upload: Upload, shortfalls: BTreeSet<Shortfall>) -> Self {
        let run = Run::new(upload.client.clone());
        Self { upload, extents: Vec::new(), indexes: Vec::new(), size: 0, shortfalls, run }
    }

    /// Stores `plain`, which has already been read from `source`, and then the rest of `source`, under `key`.
    /// Returns the MD5 of all those bytes.
    pub(super) async fn write(
        &mut self,
        mut source: impl AsyncRead + Unpin,
        mut plain: Vec<u8>,
        segment_bytes: usize,
        key: &ObjectKey,
    ) -> Result<[u8; 16], Error> {
        let client = self.upload.client.clone();
        let mut in_flight = VecDeque::new();
        let mut hashing = Job::start(async { Md5::new() });
        let mut has_more = true;
        while has_more {
            // Collect the oldest segment as soon as it is done, so that a failure is reported
            // early.
            while (in_flight.len() >= MAX_SEGMENTS_IN_FLIGHT
                || in_flight.front().is_some_and(Job::is_finished))
                && let Some(job) = in_flight.pop_front()
            {
                self.collect_segment(job).await?;
            }
            let mut permit = Some(client.0.filling.take(segment_bytes).await);
            {
                let mut filling = std::pin::pin!(fill(&mut source, &mut plain, segment_bytes));
                match tokio::time::timeout(SLOW_CALLER, &mut filling).await {
                    Ok(filled) => filled?,
                    Err(_) => {
                        permit.take();
                        filling.await?
                    }
                }
            }
            has_more = plain.len() == segment_bytes;
            if plain.is_empty() {
                break;
            }
            require_within_limit(self.segments() + in_flight.len() + 1, segment_bytes)?;
            let memory = client.0.writing.take(plain.len()).await;
            let plain = Bytes::from(std::mem::take(&mut plain));
            let storing = self.store(plain.clone(), key);
            let runtime = client.runtime().clone();
            in_flight.push_back(Job::start(async move { (storing.await, memory).0 }));
            let hasher = hashing.finish().await;
            hashing = Job::start(async move {
                runtime.compute(plain.len(), move || hasher.chain_update(plain)).await
            });
        }
        for job in in_flight {
            self.collect_segment(job).await?;
        }
        Ok(hashing.finish().await.finalize().into())
    }

    /// The segment joins the run as soon as it is stored, even if this writer is waiting for its source.
    fn store(
        &self,
        plain: Bytes,
        key: &ObjectKey,
    ) -> impl Future<Output = Result<Placed, Error>> + use<> {
        let upload = Upload { key: key.clone(), ..self.upload.clone() };
        let run = self.run.clone();
        async move {
            let began = Instant::now();
            let mut placed = upload.store(plain).await?;
            if let Some(record) = placed.uncommitted.take() {
                run.add(record, began).await?;
            }
            Ok(placed)
        }
    }

    async fn collect_segment(&mut self, job: Job<Result<Placed, Error>>) -> Result<(), Error> {
        let placed = job.finish().await?;
        self.shortfalls.extend(placed.shortfalls);
        self.append(placed.extent).await
    }

    /// Adds a segment that is stored already.
    pub(super) async fn append(&mut self, extent: Extent) -> Result<(), Error> {
        require_within_limit(self.segments() + 1, SEGMENT_BYTES)?;
        if self.extents.len() == EXTENTS_PER_INDEX {
            self.store_index().await?;
        }
        self.size += u64::from(extent.plain_bytes);
        self.extents.push(extent);
        Ok(())
    }

    pub(super) async fn finish(mut self) -> Result<Written, Error> {
        let layout = if self.indexes.is_empty() && self.extents.len() <= MAX_DIRECT_EXTENTS {
            Layout::Direct(self.extents)
        } else {
            self.store_index().await?;
            Layout::Indexed(self.indexes)
        };
        Ok(Written { layout, size: self.size, shortfalls: self.shortfalls, run: Some(self.run) })
    }

    fn segments(&self) -> usize {
        self.indexes.len() * EXTENTS_PER_INDEX + self.extents.len()
    }

    async fn store_index(&mut self) -> Result<(), Error> {
        let extents = std::mem::take(&mut self.extents);
        let Placed { extent, shortfalls, .. } =
            self.store(encoding::encode(&extents).into(), &self.upload.key).await?;
        self.shortfalls.extend(shortfalls);
        let covered_bytes = extents.iter().map(|extent| u64::from(extent.plain_bytes)).sum();
        self.indexes.push(Index { extent, covered_bytes });
        Ok(())
    }
}

impl PutOptions {
    /// Fails if these options are invalid, or if an object of size `bytes` is too large for them. A
    /// write finds that an object is too large only after it has sent everything that fits, so call
    /// this first if the size is known.
    pub fn check_size(&self, bytes: u64) -> Result<(), Error> {
        self.check()?;
        let segments = bytes.div_ceil(self.segment_bytes as u64);
        require_within_limit(segments.try_into().unwrap_or(usize::MAX), self.segment_bytes)
    }
}

fn require_within_limit(segments: usize, segment_bytes: usize) -> Result<(), Error> {
    if segments <= MAX_SEGMENTS {
        return Ok(());
    }
    let limit = match segment_bytes {
        SEGMENT_BYTES => "8 TiB".into(),
        _ => format!("{MAX_SEGMENTS} segments of {segment_bytes} bytes"),
    };
    Err(Error::Invalid(format!("an object is at most {limit}; split it into several")))
}

/// Reads until `buffer` has `length` bytes or `source` ends.
pub(super) async fn fill(
    source: &mut (impl AsyncRead + Unpin),
    buffer: &mut Vec<u8>,
    length: usize,
) -> Result<(), Error> {
    let wanted = length - buffer.len();
    // Reserve one extra byte, so that checking for the end of the input does not grow the buffer.
    buffer.reserve_exact(wanted + 1);
    source.take(wanted as u64).read_to_end(buffer).await.map_err(Error::Stream)?;
    buffer.shrink_to_fit();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_exact_and_shrinks_with_the_segments() {
        let mut options = PutOptions::default();
        assert!(options.check_size(8 << 40).is_ok());
        for bytes in [(8 << 40) + 1, u64::MAX] {
            assert!(options.check_size(bytes).unwrap_err().to_string().contains("at most 8 TiB"));
        }
        options.segment_bytes = 8192;
        assert!(
            options.check_size(16 << 30).is_ok() && options.check_size((16 << 30) + 1).is_err()
        );
    }
}
