//! How objects are to be stored: the options of one write, and the settings of a bucket.

use datacube_codec::online::Code;
use datacube_planner::classes::MAX_COPIES;
use datacube_protocol::Error;
use datacube_protocol::records::{BucketRecord, Class, INLINE_BYTES};

use crate::encryption::{Attributes, Description};

/// How much of an object a segment holds, unless [`PutOptions::segment_bytes`] says less.
pub const SEGMENT_BYTES: usize = 4 << 20;
const MAX_STRETCH: f64 = 4.0;
const MAX_NINES: u8 = 9;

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
        let stretch = BucketSettings::default().stretch;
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
    pub(crate) fn check(&self) -> Result<(), Error> {
        if !(INLINE_BYTES + 1..=SEGMENT_BYTES).contains(&self.segment_bytes) {
            return Err(Error::Invalid(
                "a segment must hold more than 4 KiB and at most 4 MiB".into(),
            ));
        }
        Description::check(&self.attributes)
    }
}

/// How a bucket's objects are kept, unless a write says otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct BucketSettings {
    /// Their class.
    pub class: Class,
    /// For `replicated`: how many copies, from 1 to 16.
    pub copies: u8,
    /// For `archive`, `private` and `auto`: the availability to aim at, from 1 to 9 nines.
    pub nines: u8,
    /// For `hybrid` and `lean`: how many times its size a segment's shards add up to, from 1 to 4.
    pub stretch: f64,
}

impl Default for BucketSettings {
    fn default() -> Self {
        Self { class: Class::default(), copies: 3, nines: 5, stretch: 1.5 }
    }
}

impl BucketSettings {
    pub(crate) fn of(record: &BucketRecord) -> Self {
        let BucketRecord { class, copies, nines, shards, .. } = *record;
        Self { class, copies, nines, stretch: Self::stretch_of(shards) }
    }

    /// `record`, with these settings.
    pub(crate) fn apply_to(&self, record: BucketRecord) -> BucketRecord {
        BucketRecord {
            shards: self.shards(),
            class: self.class,
            copies: self.copies,
            nines: self.nines,
            ..record
        }
    }

    /// Whether asking for `stretch` gives what these have. It is rounded up to whole shards.
    #[doc(hidden)]
    pub fn has_stretch(&self, stretch: f64) -> bool {
        Self { stretch, ..*self }.shards() == self.shards()
    }

    pub(crate) fn stretch_of(shards: u32) -> f64 {
        f64::from(shards) / f64::from(Code::standard().least_shards())
    }

    pub(crate) fn shards(&self) -> u32 {
        (f64::from(Code::standard().least_shards()) * self.stretch).ceil() as u32
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let rule = match self {
            _ if !(1.0..=MAX_STRETCH).contains(&self.stretch) => {
                format!("the stretch must be from 1 to {MAX_STRETCH}")
            }
            _ if !(1..=MAX_COPIES).contains(&self.copies.into()) => {
                format!("there must be from 1 to {MAX_COPIES} copies")
            }
            _ if !(1..=MAX_NINES).contains(&self.nines) => {
                format!("the target must be from 1 to {MAX_NINES} nines")
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(rule))
    }

    /// These, but for what `options` say.
    pub(crate) fn under(self, options: &PutOptions) -> Self {
        Self {
            class: options.class.unwrap_or(self.class),
            copies: options.copies.unwrap_or(self.copies),
            nines: options.nines.unwrap_or(self.nines),
            stretch: self.stretch,
        }
    }
}
