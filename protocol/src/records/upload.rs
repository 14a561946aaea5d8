//! The life of an object's segments: leased while they are written, then bound to a name or
//! aborted, and at last released. Only the bucket's home knows which, and every holder asks it.

use datacube_overlay::{Era, Id, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use super::name::{BucketName, NameRecord, ObjectName};
use super::object::{Layout, ObjectId};

/// Names the segments of one object. The owner is part of it, so that no other can speak for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Upload {
    /// The position of its bucket.
    pub bucket: Id,
    pub object: ObjectId,
    pub owner: PublicKey,
    /// Zero for the whole object. Otherwise it is random, and names the segments of one part, which
    /// end when either they or the whole are released.
    pub part: u64,
}

impl Upload {
    pub fn new(bucket: &BucketName, object: ObjectId, owner: &PublicKey) -> Self {
        Self { bucket: bucket.position(), object, owner: *owner, part: 0 }
    }

    pub fn whole(self) -> Self {
        Self { part: 0, ..self }
    }

    /// Whether `other` is this, or a part of it.
    pub fn includes(&self, other: &Self) -> bool {
        self == other || *self == other.whole()
    }

    pub fn of_lease(signed: &Signed<Lease>) -> Self {
        let Lease { bucket, object, .. } = signed.unverified();
        Self::new(bucket, *object, signed.signer())
    }

    pub fn of_release(signed: &Signed<Release>) -> Self {
        let Release { name, object, part, .. } = signed.unverified();
        Self { part: *part, ..Self::new(name.bucket(), *object, signed.signer()) }
    }

    /// `None` for a tombstone or an inline object.
    pub fn of_name(signed: &Signed<NameRecord>) -> Option<Self> {
        let record = signed.unverified();
        Some(Self::new(record.name.bucket(), record.uploaded_object()?, signed.signer()))
    }
}

/// Opens or renews an upload, telling the bucket's home that its segments are wanted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub bucket: BucketName,
    pub object: ObjectId,
    pub renewals: u64,
    /// That of the bucket's home when the upload began. In any other, it can neither be bound nor lapse.
    pub era: Era,
}

impl Signable for Lease {
    const PURPOSE: &'static str = "lease";
}

/// "I have no more use for this object."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub name: ObjectName,
    pub object: ObjectId,
    /// As [`Upload::part`].
    pub part: u64,
    /// It does not hold once the upload is bound, and so cannot undo a write that finishes first.
    pub is_abort: bool,
}

impl Release {
    pub fn of(name: &ObjectName, object: ObjectId) -> Self {
        Self { name: name.clone(), object, part: 0, is_abort: false }
    }
}

impl Signable for Release {
    const PURPOSE: &'static str = "release";
}

/// What has become of an upload that is no longer open.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum UploadOutcome {
    Bound,
    Released(Box<Signed<Release>>),
    /// Its lease lapsed in this era.
    Aborted(Era),
}

/// An upload that has ended, whose holders have yet to be told.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingDeletion {
    /// Its segments, if its name listed them. Otherwise they could be anywhere.
    pub segments: Option<Vec<Id>>,
    /// Another object has taken its place, so someone may be in the middle of reading it.
    pub is_overwritten: bool,
}

impl PendingDeletion {
    pub fn of(record: &NameRecord, is_overwritten: bool) -> Self {
        let segments = match record.manifest.as_ref().map(|manifest| &manifest.layout) {
            Some(Layout::Direct(extents)) => {
                Some(extents.iter().map(|extent| extent.segment).collect())
            }
            _ => None,
        };
        Self { segments, is_overwritten }
    }
}
