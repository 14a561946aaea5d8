//! Storing an object: cut it into segments, store a few at a time, and then bind its name.

use std::collections::BTreeSet;
use std::fmt;
use std::time::SystemTime;

use bytes::Bytes;
use datacube_overlay::Id;
use md5::{Digest, Md5};
use tokio::io::AsyncRead;

use super::cipher::{INLINE_SALT, ObjectKey};
use super::description::Description;
use super::hold::Hold;
use super::segment::Upload;
use super::staged::Target;
use super::writer::{Writer, Written, fill};
use super::{Attributes, Client, Staged};
use crate::Error;
use crate::records::{Class, INLINE_BYTES, Layout, ObjectId, ObjectName};

/// How much of an object a segment holds, unless [`PutOptions::segment_bytes`] says less.
pub const SEGMENT_BYTES: usize = 4 << 20;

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
    /// What to keep with it.
    pub attributes: Attributes,
    /// Whether to make the bucket if there is none. The default is to do so.
    pub makes_bucket: bool,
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
            attributes: Attributes::new(),
            makes_bucket: true,
        }
    }
}

impl PutOptions {
    pub(super) fn check(&self) -> Result<(), Error> {
        if !(INLINE_BYTES + 1..=SEGMENT_BYTES).contains(&self.segment_bytes) {
            return Err(Error::Invalid(
                "a segment must hold more than 4 KiB and at most 4 MiB".into(),
            ));
        }
        Description::check(&self.attributes)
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
    /// When it was written, by this client's clock.
    pub written: SystemTime,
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
    /// For some segment, a core node was down or had no room, and so has no copy.
    Copies,
    /// For some segment, the holders are in fewer clusters than they could be.
    Clusters,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shards => {
                f.write_str("the nodes that answered took too few shards to rebuild it from")
            }
            Self::Registration => f.write_str("no node outside the core confirmed its records"),
            Self::Copies => f.write_str("a core node is down or full, and did not take its copy"),
            Self::Clusters => {
                f.write_str("a cluster is down or full, so its holders are in too few clusters")
            }
            Self::Holders => f.write_str("some of its holders did not confirm their share"),
            Self::Nodes { wanted, found } => {
                write!(f, "its class takes {wanted} nodes, and the network has {found}")
            }
            Self::Target => {
                f.write_str("the nodes are too few, or too often down, for its target of nines")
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
        self.stage(name, source, options).await?.commit().await
    }

    /// The first half of a [`put`](Self::put): stores all of `source`, and shows it to no one yet.
    pub async fn stage(
        &self,
        name: &ObjectName,
        mut source: impl AsyncRead + Unpin,
        options: &PutOptions,
    ) -> Result<Staged, Error> {
        options.check()?;
        let settings = self.settings_for(name.bucket(), options).await?;
        let mut start = Vec::new();
        fill(&mut source, &mut start, INLINE_BYTES + 1).await?;

        let is_inline =
            start.len() <= INLINE_BYTES && (settings.class != Class::Private || start.is_empty());
        let (object, written, body, class, reason, md5, hold);
        if is_inline {
            object = ObjectId(self.runtime().environment.random());
            let key = ObjectKey::new(&self.0.owner, &object);
            let is_auto = settings.class == Class::Auto;
            (body, md5, hold) =
                (Bytes::from(key.seal(&INLINE_SALT, &start)), Md5::digest(&start).into(), None);
            let layout = Layout::Inline { hash: Id::of(&body) };
            written = Written { layout, size: start.len() as u64, shortfalls: BTreeSet::new() };
            class = if is_auto { Class::Hybrid } else { settings.class };
            reason = is_auto.then(|| "it is small enough to be kept with its name".into());
        } else {
            let choice = self.choose(&settings, options).await?;
            (object, hold) = Hold::lease(self, name).await.map(|(id, hold)| (id, Some(hold)))?;
            let key = ObjectKey::new(&self.0.owner, &object);
            let (client, bucket) = (self.clone(), name.bucket().clone());
            let upload = Upload { client, bucket, object, part: 0, key, method: choice.method };
            let mut writer = Writer::new(upload, choice.shortfalls);
            md5 = writer.write(source, start, options.segment_bytes).await?;
            (written, body, class, reason) =
                (writer.finish().await?, Bytes::new(), choice.class, choice.reason);
        }
        Ok(Staged {
            client: self.clone(),
            name: name.clone(),
            object,
            target: Target::Name { makes_bucket: options.makes_bucket },
            written,
            body,
            class,
            reason,
            description: Description { md5: Some(md5), attributes: options.attributes.clone() },
            hold,
        })
    }
}
