//! The life cycle of an object's segments. They are leased while they are written, then bound to a
//! name or aborted, and finally released. Only the bucket's home cluster knows which state an
//! upload is in, so every holder asks that cluster.

use datacube_overlay::{Era, Id, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use super::name::{BucketName, Conflict, NameRecord, ObjectName};
use super::object::{Layout, Manifest, ObjectId};
use crate::levels::Level;

/// Identifies the segments of one object. It includes the owner's public key, so that no other
/// owner can lease or release them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Upload {
    /// The position of its bucket.
    pub bucket: Id,
    pub object: ObjectId,
    pub owner: PublicKey,
    /// Zero for the whole object. Otherwise a random tag that identifies the segments of one part
    /// of a multipart upload. Those segments are deleted when the part or the whole object is
    /// released.
    pub part: u64,
}

impl Upload {
    pub fn new(bucket: &BucketName, object: ObjectId, owner: &PublicKey) -> Self {
        Self { bucket: bucket.position(), object, owner: *owner, part: 0 }
    }

    pub fn whole(self) -> Self {
        Self { part: 0, ..self }
    }

    /// Whether `other` is this upload, or one of its parts.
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

    /// The upload that a name record binds. `None` for a tombstone or an inline object.
    pub fn of_name(signed: &Signed<NameRecord>) -> Option<Self> {
        let record = signed.unverified();
        Some(Self::new(record.name.bucket(), record.uploaded_object()?, signed.signer()))
    }
}

/// Opens or renews an upload. It tells the bucket's home cluster that the segments are still
/// wanted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub bucket: BucketName,
    pub object: ObjectId,
    pub renewals: u64,
    /// The era of the bucket's home cluster when the upload began. In any other era, the upload
    /// cannot be bound and its lease cannot expire.
    pub era: Era,
}

impl Signable for Lease {
    const PURPOSE: &'static str = "lease";
}

/// An owner's permission to delete the segments of an object, or of one part.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub name: ObjectName,
    pub object: ObjectId,
    /// The part to release, or zero for the whole object. See [`Upload::part`].
    pub part: u64,
    /// Whether this aborts an upload. An abort is refused once the upload is bound, so it cannot
    /// undo a write that finishes first.
    pub is_abort: bool,
}

impl Release {
    pub fn of(name: &ObjectName, object: ObjectId) -> Self {
        Self { name: name.clone(), object, part: 0, is_abort: false }
    }

    /// Whether this release, signed by `owner`, is of the whole object that `record` binds.
    pub fn is_of(&self, owner: &PublicKey, record: &Signed<NameRecord>) -> bool {
        record.signer() == owner
            && record.unverified().object() == Some(self.object)
            && self.part == 0
    }

    /// Whether a merge could undo the release: the other side of a partition may have completed the
    /// upload, or have completed it with this part.
    pub fn is_revocable(&self) -> bool {
        self.is_abort || self.part != 0
    }
}

impl Signable for Release {
    const PURPOSE: &'static str = "release";
}

/// What has become of an upload that is no longer open.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum UploadOutcome {
    /// A name was bound to the upload.
    Bound,
    /// The owner released the upload.
    Released(Box<Signed<Release>>),
    /// The upload's lease expired in this era.
    Aborted(Era),
    /// The upload's last version was removed, or a lifecycle rule aborted it. This is of level 2. Both times are
    /// in milliseconds since 1970.
    Removed {
        /// The end of any compliance retention. Each holder waits until its own clock shows this.
        locked_until: u64,
        /// When it was written, if the other side of a partition could have locked or completed it.
        revivable_from: Option<u64>,
    },
}

impl UploadOutcome {
    /// The protocol level that is needed to decode it.
    pub fn level(&self) -> Level {
        if matches!(self, Self::Removed { .. }) { Level::TWO } else { Level::ONE }
    }

    /// Whether an upload's parts have this outcome when the whole has it.
    pub fn ends_parts(&self) -> bool {
        matches!(self, Self::Released(_) | Self::Removed { .. })
    }
}

/// An upload that was released or aborted, and whose holders have yet to be told to delete it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingDeletion {
    /// The upload's segments, if its name record listed them. If not, any cluster may hold some.
    pub segments: Option<Vec<Id>>,
    /// Whether the object was overwritten, in which case a client may still be reading it.
    pub is_overwritten: bool,
}

impl PendingDeletion {
    pub fn of(record: &NameRecord, is_overwritten: bool) -> Self {
        Self { segments: Self::segments_in(record.manifest.as_ref()), is_overwritten }
    }

    pub(crate) fn segments_in(manifest: Option<&Manifest>) -> Option<Vec<Id>> {
        let Layout::Direct(extents) = &manifest?.layout else { return None };
        Some(extents.iter().map(|extent| extent.segment).collect())
    }
}

impl Conflict {
    /// Whether the conflict has not been discarded, and is of the object that `release` names.
    pub fn keeps(&self, release: &Signed<Release>) -> bool {
        !self.is_discarded && release.unverified().is_of(release.signer(), &self.record)
    }
}
