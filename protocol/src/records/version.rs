//! What an owner signs in a bucket that has [rules](super::RulesRecord): versions, changes to them, and their
//! removals.

use std::fmt;

use bytes::Bytes;
use datacube_overlay::{Era, Id, NetworkId, Signable, Signed, encoding};
use serde::{Deserialize, Serialize};

use super::clock::Clock;
use super::lock::{Lock, Retention};
use super::name::{NameRecord, ObjectName};
use super::object::{MAX_DESCRIPTION_BYTES, Manifest, ObjectId};
use super::rules::TagHash;
use crate::error::{Refusal, require};

pub const MAX_TAGS: usize = 10;
pub const MAX_SPARE_PARTS: usize = 256;

/// Identifies and orders the versions of one key. It is a time in milliseconds, and then 20 random bits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VersionId(pub u64);

impl VersionId {
    const RANDOM_BITS: u32 = 20;
    /// Lower times are left for name records, whose version numbers stand in for a time.
    const LEAST_MILLIS: u64 = 1 << 31;

    /// The id of a version that is written at the time `millis`, or else just after the version `after`.
    pub fn new(millis: u64, after: Self, random: &Id) -> Self {
        Self::at(millis.max(after.millis() + 1).max(Self::LEAST_MILLIS), &random.0)
    }

    /// The id that the name record with this era and version has as a version. It is below that of any
    /// [`VersionRecord`].
    pub fn of_name(era: Era, version: u64) -> Self {
        Self::at(version.min(Self::LEAST_MILLIS - 1), &encoding::digest("datacube era 1", &era))
    }

    /// The highest id that a version from the time `millis` can have.
    pub(crate) fn last_at(millis: u64) -> Self {
        Self::at(millis.max(Self::LEAST_MILLIS), &[u8::MAX; 32])
    }

    fn at(millis: u64, random: &[u8; 32]) -> Self {
        let random = u64::from_be_bytes(std::array::from_fn(|at| random[at]));
        let millis = millis.min(u64::MAX >> Self::RANDOM_BITS);
        Self(millis << Self::RANDOM_BITS | random >> (u64::BITS - Self::RANDOM_BITS))
    }

    pub fn millis(self) -> u64 {
        self.0 >> Self::RANDOM_BITS
    }

    /// Whether a name record's version number is low enough to give an id, and a body, of its own.
    pub(crate) fn fits(record: &NameRecord) -> bool {
        record.version < Self::LEAST_MILLIS - 1
    }

    /// Parses an id, which must be exactly as it is displayed: 16 lowercase hexadecimal digits.
    pub fn parse(text: &str) -> Option<Self> {
        let id = Self(u64::from_str_radix(text, 16).ok()?);
        (id.to_string() == text).then_some(id)
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One version of a key, or a delete marker.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionRecord {
    pub name: ObjectName,
    /// It follows from `after`, the [subject](Self::subject) and the voters' clocks.
    pub id: VersionId,
    /// The era of the bucket's home cluster at the time of writing.
    pub era: Era,
    /// The key's [`top`](crate::catalog::Head::top), as the writer read it.
    pub after: VersionId,
    /// Whether the write applies only if the key has not changed since then.
    pub is_conditional: bool,
    /// Whether it was written while versioning was not enabled, and so replaces the version `null`.
    pub is_null: bool,
    pub salt: [u8; 8],
    /// `None` makes this a delete marker. If `is_amended` is set, it shares another version's object.
    pub manifest: Option<Manifest>,
    pub tags: Vec<TagHash>,
    pub lock: Lock,
    /// If it completes a multipart upload: the tags of the parts that it leaves out. No other part can be released.
    pub spare_parts: Vec<u64>,
}

impl Signable for VersionRecord {
    const PURPOSE: &'static str = "version";
}

impl VersionRecord {
    /// The subject of the clock readings that date the version.
    pub fn subject(&self) -> Id {
        let content = (&self.name, self.after, self.salt, &self.manifest);
        Id(encoding::digest("datacube version 1", &content))
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        self.id.millis() >= VersionId::LEAST_MILLIS
            && self.manifest.as_ref().is_none_or(Manifest::is_well_formed)
            && self.tags.len() <= MAX_TAGS
            && self.spare_parts.len() <= MAX_SPARE_PARTS
    }
}

/// A write of a version, with all that the rules need to check it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewVersion {
    pub record: Signed<VersionRecord>,
    /// The removal of the version `null`, if the record replaces that.
    pub replaces: Option<Signed<Removal>>,
    pub clock: Clock,
}

impl NewVersion {
    pub(crate) fn verify(&self, network: &NetworkId) -> Result<&VersionRecord, Refusal> {
        let record = self.record.verify(network)?;
        if let Some(signed) = &self.replaces {
            let removal = signed.verify(network)?;
            let is_of_record = signed.signer() == self.record.signer()
                && (&removal.name, removal.successor) == (&record.name, Some(record.id));
            require(is_of_record, Refusal::MALFORMED)?;
        }
        self.clock.verify(network)?;
        let is_sound = record.is_well_formed() && self.clock.subject == record.subject();
        require(is_sound, Refusal::MALFORMED).map(|()| record)
    }
}

/// An owner's order to delete one version for good.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub name: ObjectName,
    pub id: VersionId,
    /// The version's upload, for a catalog that never had the version.
    pub object: Option<ObjectId>,
    /// The version that replaces it. The removal waits for that, so it cannot be taken from a write that failed.
    pub successor: Option<VersionId>,
    pub bypasses_governance: bool,
    /// Lets each of two callers that remove one version learn which of them did.
    pub salt: [u8; 8],
}

impl Signable for Removal {
    const PURPOSE: &'static str = "removal";
}

/// A change to a version. Its data and its other attributes can never change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    pub name: ObjectName,
    pub id: VersionId,
    pub era: Era,
    /// One more than that of the last change to the same aspect of this version in this era.
    pub revision: u64,
    pub change: Change,
}

impl Signable for Amendment {
    const PURPOSE: &'static str = "amendment";
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The tags, hashed for the nodes and encrypted for readers.
    Tags {
        hashes: Vec<TagHash>,
        sealed: Bytes,
    },
    Retention {
        retention: Option<Retention>,
        bypasses_governance: bool,
    },
    Hold(bool),
}

/// What a [`Change`] changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Aspect {
    Tags,
    Retention,
    Hold,
}

impl Change {
    pub fn aspect(&self) -> Aspect {
        match self {
            Self::Tags { .. } => Aspect::Tags,
            Self::Retention { .. } => Aspect::Retention,
            Self::Hold(_) => Aspect::Hold,
        }
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        match self {
            Self::Tags { hashes, sealed } => {
                hashes.len() <= MAX_TAGS && sealed.len() <= MAX_DESCRIPTION_BYTES
            }
            Self::Retention { .. } | Self::Hold(_) => true,
        }
    }
}
