//! Storing an object: cut it into segments, store a few at a time, and then bind its name.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;

use bytes::Bytes;

use datacube_overlay::{Id, encoding};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::Client;
use super::choice::Choice;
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

/// How to store an object. What is left out is as its bucket's [settings](super::BucketSettings) say.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PutOptions {
    /// Its class.
    pub class: Option<Class>,
    /// For `replicated`: how many copies.
    pub copies: Option<u8>,
    /// For `archive`, `private` and `auto`: the availability to aim at.
    pub nines: Option<u8>,
    /// The bucket's [stretch](super::BucketSettings::stretch), if this write makes the bucket.
    pub stretch: f64,
    /// How much of it goes into each segment: more than 4 KiB, and at most [`SEGMENT_BYTES`].
    pub segment_bytes: usize,
    /// For `private`: whether to plan the remaining segments again when a holder slows.
    pub replans: bool,
}

impl Default for PutOptions {
    fn default() -> Self {
        let stretch = super::BucketSettings::default().stretch;
        Self {
            class: None,
            copies: None,
            nines: None,
            stretch,
            segment_bytes: SEGMENT_BYTES,
            replans: true,
        }
    }
}

/// An acknowledged write.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The object's length in bytes.
    pub size: u64,
    /// The class that it got.
    pub class: Class,
    /// If that was chosen for it, why, in words.
    pub reason: Option<String>,
    /// Where the write fell short of what its class asks.
    pub shortfalls: BTreeSet<Shortfall>,
}

/// A way in which a write, though it is on disk and can be read, is less safe than its class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Shortfall {
    /// For some segment, the holders that answered did not sign for shards that decode.
    Shards,
    /// No guardian, or in a network of one cluster no spare, confirmed that it has the object's
    /// records.
    Registration,
    /// Some holder did not sign for its share.
    Holders,
    /// The network is too small for the class.
    Nodes {
        /// How many it takes.
        wanted: u32,
        /// How many there are.
        found: u32,
    },
    /// The nodes are too few, or too often down, for the nines that were asked for.
    Target,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shards => {
                f.write_str("the nodes that answered took too few shards to rebuild it from")
            }
            Self::Registration => f.write_str("no node outside the core confirmed its records"),
            Self::Holders => f.write_str("some of its holders did not confirm their share"),
            Self::Nodes { wanted, found } => {
                write!(f, "its class takes {wanted} nodes, and the network has {found}")
            }
            Self::Target => {
                f.write_str("the nodes are too few, or too often down, for the nines asked for")
            }
        }
    }
}

impl Client {
    /// Stores all of `source` under `name`, replacing whatever was there, and makes the bucket if
    /// there is none. Readers see the old object or the new one, never a part.
    pub async fn put(
        &self,
        name: &ObjectName,
        source: impl AsyncRead + Unpin,
        options: &PutOptions,
    ) -> Result<Stored, Error> {
        self.write(name, source, options, None).await
    }

    /// With an `original`, the source must be that object, and it replaces no other.
    pub(super) async fn write(
        &self,
        name: &ObjectName,
        mut source: impl AsyncRead + Unpin,
        options: &PutOptions,
        original: Option<&Manifest>,
    ) -> Result<Stored, Error> {
        if !(INLINE_BYTES + 1..=SEGMENT_BYTES).contains(&options.segment_bytes) {
            return Err(Error::Invalid(
                "a segment must hold more than 4 KiB and at most 4 MiB".into(),
            ));
        }
        let id = ObjectId(self.runtime().environment.random());
        let key = ObjectKey::new(&self.0.owner, &id);
        let mut start = Vec::new();
        fill(&mut source, &mut start, INLINE_BYTES + 1).await?;
        let settings = self.settings_for(name.bucket(), options).await?;

        let class = if settings.class == Class::Auto { Class::Hybrid } else { settings.class };
        let mut stored =
            Stored { size: start.len() as u64, class, reason: None, shortfalls: BTreeSet::new() };
        let (layout, body, _renewing) =
            if start.len() <= INLINE_BYTES && (class != Class::Private || start.is_empty()) {
                stored.reason = (settings.class == Class::Auto)
                    .then(|| "it is small enough to be kept with its name".into());
                let body = Bytes::from(key.seal(&INLINE_SALT, &start));
                (Layout::Inline { hash: Id::of(&body) }, body, None)
            } else {
                let Choice { class, method, reason, shortfalls } =
                    self.choose(&settings, options).await?;
                stored = Stored { size: 0, class, reason, shortfalls };
                let upload = Upload {
                    client: self.clone(),
                    bucket: name.bucket().clone(),
                    object: id,
                    key,
                    method,
                };
                // First, for a segment with no lease would never be collected.
                self.lease(name.bucket(), id, 0).await?;
                let renewing = Job::start(self.clone().keep_renewing(name.bucket().clone(), id));
                let layout = Writer::new(upload, &mut stored)
                    .write(source, start, options.segment_bytes)
                    .await?;
                (layout, Bytes::new(), Some(renewing))
            };
        if original.is_some_and(|original| original.size != stored.size) {
            return Err(Error::Stream(std::io::ErrorKind::UnexpectedEof.into()));
        }

        let now = || self.runtime().environment.wall_clock().as_millis() as u64;
        let written_millis = original.map_or_else(now, |original| original.written_millis);
        let manifest = Manifest {
            id,
            size: stored.size,
            written_millis,
            class: stored.class,
            cipher: Cipher::Aes256Gcm,
            layout,
        };
        if !self.bind(name, self.replaced(name).await?, Some(manifest), body, original).await? {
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
