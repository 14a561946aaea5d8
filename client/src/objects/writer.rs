//! Stores a stream as segments, a few at a time, and builds the layout that lists them.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use datacube_overlay::{Signed, encoding};
use datacube_protocol::Error;
use datacube_protocol::catalog::Operation;
use datacube_protocol::records::{
    Extent, Index, Layout, MAX_DIRECT_EXTENTS, MAX_INDEXES, SegmentRecord, Write,
};
use md5::{Digest, Md5};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::segment::{Placed, Upload};
use super::stored::Shortfall;
use crate::client::SLOW_CALLER;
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
    /// The records of the latest run of segments, in a class that commits them together.
    uncommitted: Vec<Signed<SegmentRecord>>,
    uncommitted_bytes: usize,
}

/// The result of writing a stream: the layout of its segments, its size and any shortfalls.
pub(super) struct Written {
    pub(super) layout: Layout,
    pub(super) size: u64,
    pub(super) shortfalls: BTreeSet<Shortfall>,
    /// The records to commit with the name or the part.
    pub(super) uncommitted: Vec<Signed<SegmentRecord>>,
}

impl Writer {
    pub(super) fn new(upload: Upload, shortfalls: BTreeSet<Shortfall>) -> Self {
        let (extents, indexes, uncommitted) = Default::default();
        Self { upload, extents, indexes, size: 0, shortfalls, uncommitted, uncommitted_bytes: 0 }
    }

    /// Stores `plain`, which has already been read from `source`, and then the rest of `source`.
    /// Returns the MD5 of all those bytes.
    pub(super) async fn write(
        &mut self,
        mut source: impl AsyncRead + Unpin,
        mut plain: Vec<u8>,
        segment_bytes: usize,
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
            let upload = self.upload.clone();
            let runtime = client.runtime().clone();
            let hashed = plain.clone();
            in_flight.push_back(Job::start(async move { (upload.store(plain).await, memory).0 }));
            let hasher = hashing.finish().await;
            hashing =
                Job::start(
                    async move { runtime.offload(move || hasher.chain_update(hashed)).await },
                );
        }
        for job in in_flight {
            self.collect_segment(job).await?;
        }
        Ok(hashing.finish().await.finalize().into())
    }

    async fn collect_segment(&mut self, job: Job<Result<Placed, Error>>) -> Result<(), Error> {
        let extent = self.note(job.finish().await?).await?;
        self.append(extent).await
    }

    /// Takes note of a stored segment. If its record would make the run too long, commits the run first.
    async fn note(&mut self, placed: Placed) -> Result<Extent, Error> {
        self.shortfalls.extend(placed.shortfalls);
        if let Some(record) = placed.uncommitted {
            let bytes = encoding::encode(&record).len();
            if self.uncommitted_bytes + bytes > Write::MAX_SEGMENTS_BYTES {
                let client = &self.upload.client;
                let run = Write { segments: std::mem::take(&mut self.uncommitted), end: None };
                // The run is registered with the name, which comes later in the same log.
                client.0.session.submit(&Operation::Write(client.signed(run))).await?;
                self.uncommitted_bytes = 0;
            }
            self.uncommitted_bytes += bytes;
            self.uncommitted.push(record);
        }
        Ok(placed.extent)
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
        Ok(Written {
            layout,
            size: self.size,
            shortfalls: self.shortfalls,
            uncommitted: self.uncommitted,
        })
    }

    fn segments(&self) -> usize {
        self.indexes.len() * EXTENTS_PER_INDEX + self.extents.len()
    }

    async fn store_index(&mut self) -> Result<(), Error> {
        let extents = std::mem::take(&mut self.extents);
        let placed = self.upload.store(encoding::encode(&extents).into()).await?;
        let extent = self.note(placed).await?;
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
