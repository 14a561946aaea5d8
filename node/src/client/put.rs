//! Storing an object: cut it into segments, store a few at a time, and then bind its name.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;

use bytes::Bytes;
use datacube_codec::online::Code;
use datacube_overlay::{Id, encoding};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::Client;
use super::cipher::{INLINE_SALT, ObjectKey};
use super::segment::{Placed, Upload};
use crate::Error;
use crate::catalog::Operation;
use crate::records::{
    BucketName, Cipher, Class, Extent, INLINE_BYTES, Index, Layout, Lease, MAX_DIRECT_EXTENTS,
    MAX_INDEXES, Manifest, ObjectId, ObjectName,
};
use crate::runtime::Job;

/// How much of an object a segment holds, unless [`PutOptions::segment_bytes`] says less.
pub const SEGMENT_BYTES: usize = 4 << 20;

const EXTENTS_PER_INDEX: usize = 16_384;
const MAX_SEGMENTS_IN_FLIGHT: usize = 16;
const MAX_STRETCH: f64 = 4.0;

/// How to store an object.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PutOptions {
    /// Its class.
    pub class: Class,
    /// How many times its size a segment's shards add up to, from 1 to 4. This is a setting of the
    /// bucket, so it counts only if this write makes the bucket.
    pub stretch: f64,
    /// How much of it goes into each segment: more than 4 KiB, and at most [`SEGMENT_BYTES`].
    pub segment_bytes: usize,
}

impl Default for PutOptions {
    fn default() -> Self {
        Self { class: Class::default(), stretch: 1.5, segment_bytes: SEGMENT_BYTES }
    }
}

impl PutOptions {
    pub(super) fn shards(&self) -> Result<u32, Error> {
        if !(1.0..=MAX_STRETCH).contains(&self.stretch) {
            return Err(Error::Invalid(format!("the stretch must be from 1 to {MAX_STRETCH}")));
        }
        Ok((f64::from(Code::standard().least_shards()) * self.stretch).ceil() as u32)
    }
}

/// An acknowledged write.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The object's length in bytes.
    pub size: u64,
    /// Where the write fell short of what its class asks of a network of this size. Nodes make up
    /// for it by themselves when they can.
    pub shortfalls: BTreeSet<Shortfall>,
}

/// A way in which a write, though on a quorum of its home's core, would not yet outlive that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Shortfall {
    /// For some segment, the holders that answered did not sign for shards that decode.
    Shards,
    /// No guardian, or in a network of one cluster no spare, confirmed that it has the object's
    /// records.
    Registration,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shards => "the nodes that answered took too few shards to rebuild it from",
            Self::Registration => "no node outside the core confirmed its records",
        })
    }
}

impl Client {
    /// Stores all of `source` under `name`, replacing whatever was there, and makes the bucket if
    /// there is none. Readers see the old object or the new one, never a part.
    pub async fn put(
        &self,
        name: &ObjectName,
        mut source: impl AsyncRead + Unpin,
        options: &PutOptions,
    ) -> Result<Stored, Error> {
        options.shards()?;
        if !(INLINE_BYTES + 1..=SEGMENT_BYTES).contains(&options.segment_bytes) {
            return Err(Error::Invalid(
                "a segment must hold more than 4 KiB and at most 4 MiB".into(),
            ));
        }
        let id = ObjectId(self.runtime().environment.random());
        let key = ObjectKey::new(&self.0.owner, &id);
        let mut start = Vec::new();
        fill(&mut source, &mut start, INLINE_BYTES + 1).await?;

        let mut stored = Stored { size: start.len() as u64, shortfalls: BTreeSet::new() };
        let (layout, body, _renewing) = if start.len() <= INLINE_BYTES {
            let body = Bytes::from(key.seal(&INLINE_SALT, &start));
            (Layout::Inline { hash: Id::of(&body) }, body, None)
        } else {
            let shards = self.shards_of(name.bucket(), options).await?;
            let upload = Upload {
                client: self.clone(),
                bucket: name.bucket().position(),
                object: id,
                key,
                shards,
            };
            // First, for a segment with no lease would never be collected.
            self.lease(name.bucket(), id, 0).await?;
            let renewing = Job::start(self.clone().keep_renewing(name.bucket().clone(), id));
            let layout = Writer::new(upload, &mut stored)
                .write(source, start, options.segment_bytes)
                .await?;
            (layout, Bytes::new(), Some(renewing))
        };

        let written_millis = self.runtime().environment.wall_clock().as_millis() as u64;
        let manifest = Manifest {
            id,
            size: stored.size,
            written_millis,
            class: options.class,
            cipher: Cipher::Aes256Gcm,
            layout,
        };
        let replaced = self.replaced(name, options).await?;

        if !self.bind(name, replaced, Some(manifest), body).await? {
            stored.shortfalls.insert(Shortfall::Registration);
        }
        Ok(stored)
    }

    async fn lease(
        &self,
        bucket: &BucketName,
        object: ObjectId,
        renewals: u64,
    ) -> Result<bool, Error> {
        let era = self.peers().atlas().owner(&bucket.position()).view().era();
        let lease = Lease { bucket: bucket.clone(), object, renewals, era };
        self.0.session.submit(&Operation::Lease(self.signed(lease))).await
    }

    async fn keep_renewing(self, bucket: BucketName, object: ObjectId) {
        for renewals in 1.. {
            tokio::time::sleep(self.peers().tempo().renewal()).await;
            // One missed renewal does no harm, and a lost lease fails the bind.
            let _ = self.lease(&bucket, object, renewals).await;
        }
    }
}

/// Turns a stream into stored segments, and those into a layout.
struct Writer<'a> {
    upload: Upload,
    stored: &'a mut Stored,
    in_flight: VecDeque<Job<Result<Placed, Error>>>,
    extents: Vec<Extent>,
    indexes: Vec<Index>,
}

impl<'a> Writer<'a> {
    fn new(upload: Upload, stored: &'a mut Stored) -> Self {
        stored.size = 0;
        Self {
            upload,
            stored,
            in_flight: VecDeque::new(),
            extents: Vec::new(),
            indexes: Vec::new(),
        }
    }

    /// `plain` is what has been read from `source` already.
    async fn write(
        mut self,
        mut source: impl AsyncRead + Unpin,
        mut plain: Vec<u8>,
        segment_bytes: usize,
    ) -> Result<Layout, Error> {
        let mut has_more = true;
        while has_more {
            // Looking at the oldest as soon as it is done brings a failure out early.
            while self.in_flight.len() >= MAX_SEGMENTS_IN_FLIGHT
                || self.in_flight.front().is_some_and(Job::is_finished)
            {
                self.finish_oldest().await?;
            }
            let mut memory = self.upload.client.0.writing.take(segment_bytes).await;
            fill(&mut source, &mut plain, segment_bytes).await?;
            has_more = plain.len() == segment_bytes;
            if !plain.is_empty() {
                memory.shrink_to(plain.len());
                let (upload, plain) = (self.upload.clone(), std::mem::take(&mut plain));
                self.in_flight
                    .push_back(Job::start(async move { (upload.store(plain).await, memory).0 }));
            }
        }
        while !self.in_flight.is_empty() {
            self.finish_oldest().await?;
        }
        if self.indexes.is_empty() && self.extents.len() <= MAX_DIRECT_EXTENTS {
            return Ok(Layout::Direct(self.extents));
        }
        self.store_index().await?;
        Ok(Layout::Indexed(self.indexes))
    }

    async fn finish_oldest(&mut self) -> Result<(), Error> {
        let Some(job) = self.in_flight.pop_front() else { return Ok(()) };
        let extent = self.note(job.finish().await?);
        if self.extents.len() == EXTENTS_PER_INDEX {
            self.store_index().await?;
        }
        self.stored.size += u64::from(extent.plain_bytes);
        self.extents.push(extent);
        Ok(())
    }

    async fn store_index(&mut self) -> Result<(), Error> {
        if self.indexes.len() == MAX_INDEXES {
            let limit = MAX_INDEXES * EXTENTS_PER_INDEX;
            return Err(Error::Invalid(format!(
                "an object is at most {limit} segments, which is 8 TiB"
            )));
        }
        let extents = std::mem::take(&mut self.extents);
        let placed = self.upload.store(encoding::encode(&extents)).await?;
        let covered_bytes = extents.iter().map(|extent| u64::from(extent.plain_bytes)).sum();
        let extent = self.note(placed);
        self.indexes.push(Index { extent, covered_bytes });
        Ok(())
    }

    fn note(&mut self, placed: Placed) -> Extent {
        self.stored.shortfalls.extend(placed.shortfalls);
        placed.extent
    }
}

/// Reads until `buffer` has `length` bytes or `source` ends.
async fn fill(
    source: &mut (impl AsyncRead + Unpin),
    buffer: &mut Vec<u8>,
    length: usize,
) -> Result<(), Error> {
    let wanted = length - buffer.len();
    // One more, so that finding the end does not make the buffer grow.
    buffer.reserve_exact(wanted + 1);
    source.take(wanted as u64).read_to_end(buffer).await.map_err(Error::Stream)?;
    buffer.shrink_to_fit();
    Ok(())
}
