//! How objects are to be stored: the options of one write, and the settings of a bucket.

use datacube_codec::online::Code;
use datacube_planner::classes::MAX_COPIES;
use datacube_protocol::Error;
use datacube_protocol::records::{BucketRecord, Class, INLINE_BYTES, Lock};

use crate::encryption::{Attributes, CustomerKey, Description};

/// The number of an object's bytes in each segment, unless [`PutOptions::segment_bytes`] is
/// smaller.
pub const SEGMENT_BYTES: usize = 4 << 20;
const MAX_STRETCH: f64 = 4.0;
const MAX_NINES: u8 = 9;

/// How to store one object. An option that is `None` is taken from the bucket's
/// [settings](BucketSettings).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PutOptions {
    /// The object's storage class.
    pub class: Option<Class>,
    /// The number of copies, for the `replicated` class.
    pub copies: Option<u8>,
    /// The availability target in nines (5 means 99.999%), for the `archive`, `private` and `auto`
    /// classes.
    pub nines: Option<u8>,
    /// The [stretch](BucketSettings::stretch) to give the bucket if this write creates it. An
    /// existing bucket keeps its own.
    pub stretch: f64,
    /// The number of the object's bytes in each segment. It must be more than 4 KiB, and at most
    /// [`SEGMENT_BYTES`].
    pub segment_bytes: usize,
    /// Whether to plan the remaining segments again when a holder slows down, for the `private`
    /// class.
    pub replans: bool,
    /// The attributes to store with the object.
    pub attributes: Attributes,
    /// The new version's lock, in a bucket that allows locks. With no retention, it gets the bucket's default.
    pub lock: Lock,
    /// A second key to encrypt the data under. Reading then takes [`Object::unlock`](crate::Object::unlock).
    pub customer_key: Option<CustomerKey>,
    /// Whether to create the bucket if it does not exist. The default is true.
    pub makes_bucket: bool,
    /// For tests: encode `erasure` segments wrongly, as a faulty writer might.
    #[doc(hidden)]
    pub spoils_parity: bool,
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
            lock: Lock::default(),
            customer_key: None,
            makes_bucket: true,
            spoils_parity: false,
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

/// How new objects in a bucket are stored, unless a write's [`PutOptions`] say otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct BucketSettings {
    /// The storage class.
    pub class: Class,
    /// The number of copies, from 1 to 16, for the `replicated` class.
    pub copies: u8,
    /// The availability target, from 1 to 9 nines, for the `archive`, `private` and `auto` classes.
    pub nines: u8,
    /// The total size of a segment's shards as a multiple of the segment's size, from 1 to 4, for
    /// the `hybrid` and `lean` classes.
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

    /// Whether `stretch` gives the same number of shards as these settings. A stretch is rounded up
    /// to whole shards.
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

    /// These settings, overridden by any that `options` set.
    pub(crate) fn under(self, options: &PutOptions) -> Self {
        Self {
            class: options.class.unwrap_or(self.class),
            copies: options.copies.unwrap_or(self.copies),
            nines: options.nines.unwrap_or(self.nines),
            stretch: self.stretch,
        }
    }
}
