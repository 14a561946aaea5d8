//! The life of an object's segments: leased while they are written, then bound to a name or
//! aborted, and at last released. Only the bucket's home knows which, and every holder asks it.

use datacube_overlay::{Era, Id, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use super::{BucketName, Layout, NameRecord, ObjectId, ObjectName};

/// Names the segments of one object. The owner is part of it, so that no other can speak for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Upload {
    /// The position of its bucket.
    pub(crate) bucket: Id,
    pub(crate) object: ObjectId,
    pub(crate) owner: PublicKey,
}

impl Upload {
    pub(crate) fn of_lease(signed: &Signed<Lease>) -> Self {
        let Lease { bucket, object, .. } = signed.unverified();
        Self { bucket: bucket.position(), object: *object, owner: *signed.signer() }
    }

    pub(crate) fn of_release(signed: &Signed<Release>) -> Self {
        let Release { name, object } = signed.unverified();
        Self { bucket: name.bucket().position(), object: *object, owner: *signed.signer() }
    }

    /// `None` for a tombstone or an inline object.
    pub(crate) fn of_name(signed: &Signed<NameRecord>) -> Option<Self> {
        let (bucket, object) =
            (signed.unverified().name.bucket().position(), signed.unverified().uploaded_object()?);
        Some(Self { bucket, object, owner: *signed.signer() })
    }
}

/// Opens or renews an upload, telling the bucket's home that its segments are wanted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(crate) bucket: BucketName,
    pub(crate) object: ObjectId,
    pub(crate) renewals: u64,
    /// That of the bucket's home, as the writer knew it.
    pub(crate) era: Era,
}

impl Signable for Lease {
    const PURPOSE: &'static str = "lease";
}

/// "I have no more use for this object."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Release {
    pub(crate) name: ObjectName,
    pub(crate) object: ObjectId,
}

impl Signable for Release {
    const PURPOSE: &'static str = "release";
}

/// What has become of an upload that is no longer open.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fate {
    Bound,
    Released(Box<Signed<Release>>),
    /// Its lease lapsed in this era.
    Aborted(Era),
}

/// An upload that has ended, whose holders have yet to be told.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grave {
    /// Its segments, if its name listed them. Otherwise they could be anywhere.
    pub(crate) segments: Option<Vec<Id>>,
    /// Another object has taken its place, so someone may be in the middle of reading it.
    pub(crate) is_overwritten: bool,
}

impl Grave {
    pub(crate) fn of(record: &NameRecord, is_overwritten: bool) -> Self {
        let segments = match record.manifest.as_ref().map(|manifest| &manifest.layout) {
            Some(Layout::Direct(extents)) => {
                Some(extents.iter().map(|extent| extent.segment).collect())
            }
            _ => None,
        };
        Self { segments, is_overwritten }
    }
}
