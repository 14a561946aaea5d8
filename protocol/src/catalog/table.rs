//! The catalog's tables. An entry's key has three parts: the position that decides which cluster
//! the entry belongs to, the table's byte, and whatever identifies the entry within that table. So
//! the entries of a span are one contiguous range of keys.

use std::marker::PhantomData;

use bytes::Bytes;
use datacube_overlay::{
    Application, Era, Genesis, Grant, Id, NodeLabel, PublicKey, Signed, Span, encoding,
};
use datacube_storage::Error;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::eviction::Eviction;
use super::operation::Announcement;
use super::tally::Tally;
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{
    BucketName, BucketRecord, Conflict, Declaration, Enrolment, Lease, MultipartUpload, NameRecord,
    ObjectId, ObjectName, PendingDeletion, SegmentRecord, SettingsRecord, Slot, Upload,
    UploadOutcome, Weight,
};

pub(super) const HISTORIES: u8 = b'H';
pub(super) const LIVE: u8 = b'L';
pub(super) const RULED: u8 = b'R';
pub(super) const VERSION_TALLIES: u8 = b'T';
pub(super) const SETTINGS: u8 = b'a';
pub(super) const BUCKETS: u8 = b'b';
const TALLIES: u8 = b'c';
pub(super) const DECLARATIONS: u8 = b'd';
pub(super) const ENROLMENTS: u8 = b'e';
pub(super) const RULES: u8 = b'f';
pub(super) const PENDING_DELETIONS: u8 = b'g';
const HANDOVERS: u8 = b'h';
pub(super) const TICKETS: u8 = b'i';
pub(super) const VERSIONS: u8 = b'j';
pub(super) const LABELS: u8 = b'k';
pub(super) const LEASES: u8 = b'l';
const NODES: u8 = b'm';
pub(super) const NAMES: u8 = b'n';
pub(super) const OWNERS: u8 = b'o';
pub(super) const MULTIPARTS: u8 = b'p';
pub(super) const LEAVE_NOTICES: u8 = b'q';
const REFERENCES: u8 = b'r';
pub(super) const SEGMENTS: u8 = b's';
pub(super) const TOMBSTONES: u8 = b't';
pub(super) const UPLOAD_OUTCOMES: u8 = b'u';
pub(super) const EVICTIONS: u8 = b'v';
const WEIGHTS: u8 = b'w';
pub(super) const CONFLICTS: u8 = b'x';
/// Parts sort after `MULTIPARTS`, so that a merge opens each upload before it adds the parts.
pub(super) const PARTS: u8 = b'y';
const ABORT_ERAS: u8 = b'z';
/// These sort after `VERSIONS`, so that a merge adds the versions that share an upload before it removes any.
pub(super) const REMOVED: u8 = b'~';

/// The key of an entry, or a prefix of several keys, whose values have the type `T`.
pub struct Key<T>(pub(super) Vec<u8>, PhantomData<T>);

impl<T> Key<T> {
    pub(super) fn followed_by(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    /// What identifies the entry within its table.
    pub(super) fn rest(&self) -> &[u8] {
        &self.0[size_of::<Id>() + 1..]
    }
}

pub(super) fn key<T>(position: Id, table: u8, rest: &[u8]) -> Key<T> {
    Key([&position.0[..], &[table], rest].concat(), PhantomData)
}

/// The position and the table of an entry.
pub fn parse(key: &[u8]) -> Option<(Id, u8)> {
    let (position, rest) = key.split_first_chunk()?;
    Some((Id(*position), *rest.first()?))
}

/// A node that was admitted at some time. The record outlasts the node's membership, so that the
/// node can come back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct NodeRecord {
    pub(super) key: PublicKey,
    pub(super) joined: u64,
    /// The epoch of the view that the node's last announcement made. An announcement from an
    /// earlier epoch is a replay.
    pub(super) epoch: u64,
    pub(super) has_left: bool,
    /// Whether the node was expelled by its cluster, or evicted with the admission key.
    pub(super) is_evicted: bool,
}

pub(super) fn node(id: &Id) -> Key<NodeRecord> {
    key(*id, NODES, &[])
}

/// A node's announcement that it is leaving, kept so that it applies on both sides of a failover.
pub(super) fn leave_notice(id: &Id) -> Key<Signed<Announcement>> {
    key(*id, LEAVE_NOTICES, &[])
}

/// Present once a node that was leaving has said that it has handed everything over. This is of level 2.
pub(super) fn handover(id: &Id) -> Key<()> {
    key(*id, HANDOVERS, &[])
}

/// The network's settings, which are kept at each `end` of the catalog's span.
pub(super) fn settings(end: Id) -> Key<Signed<SettingsRecord>> {
    key(end, SETTINGS, &[])
}

pub(super) fn owner(owner: &PublicKey) -> Key<Application> {
    key(Id(owner.0), OWNERS, &[])
}

pub(super) fn declaration(node: &Id) -> Key<Signed<Declaration>> {
    key(*node, DECLARATIONS, &[])
}

pub(super) fn label(node: &Id) -> Key<Signed<NodeLabel>> {
    key(*node, LABELS, &[])
}

pub(super) fn weight(node: &Id) -> Key<Signed<Weight>> {
    key(*node, WEIGHTS, &[])
}

pub(super) fn eviction(position: Id) -> Key<Signed<Eviction>> {
    key(position, EVICTIONS, &[])
}

/// An invitation that was used, with the application that proves it to anyone.
pub(super) fn ticket(grant: &Grant) -> Key<Application> {
    key(grant.position(), TICKETS, &grant.ticket.0)
}

pub(super) fn tickets(position: Id) -> Key<Application> {
    key(position, TICKETS, &[])
}

pub(super) fn bucket(bucket: &BucketName) -> Key<Signed<BucketRecord>> {
    key(bucket.position(), BUCKETS, &[])
}

pub(super) fn tally(bucket: &BucketName) -> Key<Tally> {
    key(bucket.position(), TALLIES, &[])
}

pub(super) fn enrolment(owner: &PublicKey, bucket: &str) -> Key<Signed<Enrolment>> {
    key(Id(owner.0), ENROLMENTS, bucket.as_bytes())
}

pub(super) fn name(bucket: &BucketName, name: &str) -> Key<Signed<NameRecord>> {
    key(bucket.position(), NAMES, name.as_bytes())
}

/// Tombstones have their own table, so that a listing never has to skip deleted names.
pub(super) fn tombstone(name: &ObjectName) -> Key<Signed<NameRecord>> {
    key(name.bucket().position(), TOMBSTONES, name.key().as_bytes())
}

pub(super) fn conflicts(bucket: &BucketName, name: &str) -> Key<Vec<Conflict>> {
    key(bucket.position(), CONFLICTS, name.as_bytes())
}

/// The multipart uploads whose keys start with `prefix`.
pub(super) fn multiparts(bucket: &BucketName, prefix: &str) -> Key<Signed<MultipartUpload>> {
    key(bucket.position(), MULTIPARTS, prefix.as_bytes())
}

pub(super) fn multipart(name: &ObjectName, object: ObjectId) -> Key<Signed<MultipartUpload>> {
    key(name.bucket().position(), MULTIPARTS, &[name.key().as_bytes(), &[0], &object.0].concat())
}

pub(super) fn slots(bucket: &BucketName, object: ObjectId) -> Key<Slot> {
    key(bucket.position(), PARTS, &object.0)
}

pub(super) fn slot(bucket: &BucketName, object: ObjectId, number: u32) -> Key<Slot> {
    key(bucket.position(), PARTS, &[&object.0[..], &number.to_be_bytes()].concat())
}

fn of_upload<T>(table: u8, upload: &Upload) -> Key<T> {
    key(upload.bucket, table, &encoding::encode(&(upload.object, upload.owner, upload.part)))
}

/// The upload in the key of a lease, an upload outcome or a pending deletion.
pub(super) fn upload_of(key: &[u8]) -> Option<Upload> {
    let (bucket, _, object, owner, part): (_, u8, _, _, _) = encoding::decode(key).ok()?;
    Some(Upload { bucket, object, owner, part })
}

/// Present while the upload is open.
pub(super) fn lease(upload: &Upload) -> Key<Signed<Lease>> {
    of_upload(LEASES, upload)
}

/// Kept for ever, so that a replayed lease cannot reopen an upload, and so that a holder that comes
/// back can always learn the outcome.
pub(super) fn upload_outcome(upload: &Upload) -> Key<UploadOutcome> {
    of_upload(UPLOAD_OUTCOMES, upload)
}

/// The outcomes of the whole of `upload` and of its parts.
pub(super) fn outcomes_of(upload: &Upload) -> Key<UploadOutcome> {
    key(upload.bucket, UPLOAD_OUTCOMES, &encoding::encode(&(upload.object, upload.owner)))
}

/// The era in which a multipart upload was aborted. A completion from any other era was made on the
/// other side of a failover, and outranks the abort.
pub(super) fn abort_era(upload: &Upload) -> Key<Era> {
    of_upload(ABORT_ERAS, upload)
}

/// Present from an upload's end until its holders have been told.
pub(super) fn pending_deletion(upload: &Upload) -> Key<PendingDeletion> {
    of_upload(PENDING_DELETIONS, upload)
}

/// Present while any version refers to an upload.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct References {
    pub(super) versions: u64,
    pub(super) size: u64,
    pub(super) spare_parts: Vec<u64>,
    /// The latest end of compliance retention among those versions that have been removed.
    pub(super) locked_until: u64,
    /// When the earliest of all those versions was written.
    pub(super) first_millis: u64,
}

pub(super) fn references(upload: &Upload) -> Key<References> {
    of_upload(REFERENCES, &upload.whole())
}

pub(super) fn segment(segment: &Id) -> Key<Signed<SegmentRecord>> {
    key(*segment, SEGMENTS, &[])
}

/// Look-ups that a committed state and a draft share.
pub trait Tables {
    fn genesis(&self) -> &Genesis;

    fn era(&self) -> Era;

    fn span(&self) -> Span;

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error>;

    /// The first `limit` keys that start with `prefix` and lie above `after`.
    fn raw_keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error>;

    fn keys_under<T>(
        &self,
        prefix: &Key<T>,
        after: Option<&Key<T>>,
        limit: usize,
    ) -> Result<Vec<Key<T>>, Error> {
        Ok(self
            .raw_keys(&prefix.0, after.map(|key| &key.0[..]), limit)?
            .into_iter()
            .map(|key| Key(key, PhantomData))
            .collect())
    }

    fn has_any<T>(&self, prefix: &Key<T>) -> Result<bool, Error> {
        Ok(!self.keys_under(prefix, None, 1)?.is_empty())
    }

    fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>, Error> {
        self.raw(&key.0)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// The newest settings record. A log at level 1 has none.
    fn settings(&self) -> Result<Option<Signed<SettingsRecord>>, Error> {
        let first = self.get(&settings(self.span().first()))?;
        let last = self.get(&settings(self.span().last()))?;
        Ok(first.into_iter().chain(last).max_by_key(|it| it.unverified().rank()))
    }

    /// The protocol level that the log has committed.
    fn level(&self) -> Result<Level, Error> {
        Ok(self.settings()?.map_or(Level::ONE, |it| it.unverified().level))
    }

    fn is_declared_dead(&self, node: &Id) -> Result<bool, Error> {
        Ok(self.raw(&declaration(node).0)?.is_some())
    }

    fn label(&self, node: &Id) -> Result<Option<Signed<NodeLabel>>, Error> {
        self.get(&label(node))
    }

    fn weight(&self, node: &Id) -> Result<Option<Signed<Weight>>, Error> {
        self.get(&weight(node))
    }

    fn is_owner(&self, key: &PublicKey) -> Result<bool, Error> {
        Ok(*key == self.genesis().first_owner || self.get(&owner(key))?.is_some())
    }

    /// The latest record of `object`, which may be a tombstone.
    fn name(&self, object: &ObjectName) -> Result<Option<Signed<NameRecord>>, Error> {
        match self.get(&name(object.bucket(), object.key()))? {
            None => self.get(&tombstone(object)),
            live => Ok(live),
        }
    }

    fn conflicts(&self, name: &ObjectName) -> Result<Vec<Conflict>, Error> {
        Ok(self.get(&conflicts(name.bucket(), name.key()))?.unwrap_or_default())
    }

    fn lease(&self, upload: &Upload) -> Result<Option<Signed<Lease>>, Error> {
        self.get(&lease(upload))
    }

    /// The lease of `upload`, unless it is from another era.
    fn live_lease(&self, upload: &Upload) -> Result<Option<Lease>, Error> {
        let lease = self.lease(upload)?.map(|signed| signed.unverified().clone());
        Ok(lease.filter(|lease| lease.era == self.era()))
    }

    fn upload_outcome(&self, upload: &Upload) -> Result<Option<UploadOutcome>, Error> {
        match self.get(&upload_outcome(upload))? {
            None if upload.part != 0 => {
                Ok(self.upload_outcome(&upload.whole())?.filter(UploadOutcome::ends_parts))
            }
            own => Ok(own),
        }
    }

    /// Whether the upload of this `erasure` segment may be aborted once its deadline has passed.
    fn can_expire(&self, signed: &Signed<SegmentRecord>) -> Result<bool, Error> {
        let record = signed.unverified();
        let upload = Upload::of_segment(signed);
        // A part waits for its multipart upload to be completed, after which it cannot be added. Every
        // segment of a part that was added is in the catalog.
        let is_abandoned = match upload.part {
            0 => self.live_lease(&upload)?.is_none(),
            _ => {
                self.upload_outcome(&upload.whole())? == Some(UploadOutcome::Bound)
                    && self.segment(&record.key)?.is_none()
            }
        };
        // A stolen key could sign a late segment for a part that a version uses.
        Ok(is_abandoned
            && !self.is_referred_to(&upload)?
            && record.kind.lease().is_some_and(|(era, _)| era == self.era())
            && [upload.bucket, record.key].iter().all(|position| self.span().contains(position))
            && self.upload_outcome(&upload)?.is_none())
    }

    /// Whether a version needs the segments of `upload`, which may be a whole upload or one of its parts.
    fn is_referred_to(&self, upload: &Upload) -> Result<bool, Error> {
        let references = self.get(&references(upload))?;
        Ok(references.is_some_and(|it| upload.part == 0 || !it.spare_parts.contains(&upload.part)))
    }

    fn abort_era(&self, upload: &Upload) -> Result<Option<Era>, Error> {
        self.get(&abort_era(upload))
    }

    fn pending_deletion(&self, upload: &Upload) -> Result<Option<PendingDeletion>, Error> {
        self.get(&pending_deletion(upload))
    }

    fn bucket(&self, name: &BucketName) -> Result<Option<Signed<BucketRecord>>, Error> {
        self.get(&bucket(name))
    }

    fn tally(&self, name: &BucketName) -> Result<Option<Tally>, Error> {
        self.get(&tally(name))
    }

    /// The record of a bucket that belongs to `owner`, even if the bucket has been deleted.
    fn claim_of(
        &self,
        owner: &PublicKey,
        name: &BucketName,
    ) -> Result<Signed<BucketRecord>, Refusal> {
        let bucket = self.bucket(name)?.ok_or(Refusal::NoSuchBucket)?;
        require(bucket.signer() == owner, Refusal::NotOwner).map(|()| bucket)
    }

    /// The record of a bucket that belongs to `owner` and has not been deleted.
    fn own_bucket(
        &self,
        owner: &PublicKey,
        bucket: &BucketName,
    ) -> Result<Signed<BucketRecord>, Refusal> {
        self.standing(self.claim_of(owner, bucket)?)
    }

    /// Whether a bucket has any object, old version or delete marker.
    fn has_contents(&self, bucket: &BucketName) -> Result<bool, Error> {
        Ok(self.has_any(&name(bucket, ""))?
            || self.has_any(&key::<()>(bucket.position(), VERSIONS, &[]))?)
    }

    /// Returns `claim` if its bucket exists. A deleted bucket exists again if a merge has put names
    /// in it.
    fn standing(&self, claim: Signed<BucketRecord>) -> Result<Signed<BucketRecord>, Refusal> {
        let BucketRecord { name: bucket, is_deleted, .. } = claim.unverified();
        let exists = !is_deleted || self.has_contents(bucket)?;
        require(exists, Refusal::NoSuchBucket).map(|()| claim)
    }

    /// The multipart upload that `owner` has open under this name and id.
    fn multipart(
        &self,
        owner: &PublicKey,
        name: &ObjectName,
        object: ObjectId,
    ) -> Result<Option<Signed<MultipartUpload>>, Error> {
        Ok(self.get(&multipart(name, object))?.filter(|multipart| multipart.signer() == owner))
    }

    fn segment(&self, key: &Id) -> Result<Option<Signed<SegmentRecord>>, Error> {
        self.get(&segment(key))
    }
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    encoding::decode(bytes).map_err(|_| Error::Corrupt)
}
