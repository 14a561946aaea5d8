//! The catalog's tables. An entry's key is the position that decides which cluster it belongs to,
//! then its table's byte, then whatever tells it apart there. So a span is one run of keys.

use std::marker::PhantomData;

use bytes::Bytes;
use datacube_overlay::{Genesis, Grant, Id, PublicKey, Signed, encoding};
use datacube_storage::Error;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::records::{
    BucketName, BucketRecord, Enrolment, NameRecord, ObjectId, ObjectName, SegmentRecord,
};

pub(super) const NAMES: u8 = b'n';
pub(super) const SEGMENTS: u8 = b's';

/// The key of an entry, or the start of several, whose values are `T`s.
pub(crate) struct Key<T>(pub(super) Vec<u8>, PhantomData<T>);

fn key<T>(position: Id, table: u8, rest: &[u8]) -> Key<T> {
    Key([&position.0[..], &[table], rest].concat(), PhantomData)
}

/// The position and the table of an entry.
pub(crate) fn parse(key: &[u8]) -> Option<(Id, u8)> {
    let (position, rest) = key.split_first_chunk()?;
    Some((Id(*position), *rest.first()?))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Upload {
    Open {
        renewals: u64,
    },
    /// Kept for good, so that a replayed lease cannot reopen what a name now rests on.
    Bound,
}

/// A node that was ever admitted. This outlasts its membership, so that it can come back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Enlistment {
    pub(super) key: PublicKey,
    pub(super) joined: u64,
    /// That of the view which its last announcement made. Anything said earlier is a replay.
    pub(super) epoch: u64,
    pub(super) has_left: bool,
}

pub(super) fn node(id: &Id) -> Key<Enlistment> {
    key(*id, b'm', &[])
}

pub(super) fn owner(owner: &PublicKey) -> Key<()> {
    key(Id(owner.0), b'o', &[])
}

/// An invitation that was used, and by which owner and node.
pub(super) fn ticket(grant: &Grant) -> Key<(PublicKey, Option<PublicKey>)> {
    key(grant.position(), b'i', &grant.ticket.0)
}

pub(super) fn bucket(bucket: &BucketName) -> Key<Signed<BucketRecord>> {
    key(bucket.position(), b'b', &[])
}

pub(super) fn enrolment(owner: &PublicKey, bucket: &str) -> Key<Signed<Enrolment>> {
    key(Id(owner.0), b'e', bucket.as_bytes())
}

pub(super) fn name(bucket: &BucketName, name: &str) -> Key<Signed<NameRecord>> {
    key(bucket.position(), NAMES, name.as_bytes())
}

/// Apart from the names, so that a listing never has to step over what was deleted.
pub(super) fn tombstone(name: &ObjectName) -> Key<Signed<NameRecord>> {
    key(name.bucket().position(), b't', name.key().as_bytes())
}

pub(super) fn upload(bucket: &BucketName, object: &ObjectId) -> Key<Upload> {
    key(bucket.position(), b'u', &object.0)
}

pub(super) fn segment(segment: &Id) -> Key<Signed<SegmentRecord>> {
    key(*segment, SEGMENTS, &[])
}

/// Look-ups that a committed state and a draft share.
pub(crate) trait Tables {
    fn genesis(&self) -> &Genesis;

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error>;

    fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>, Error> {
        self.raw(&key.0)?.map(|bytes| decode(&bytes)).transpose()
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

    fn segment(&self, key: &Id) -> Result<Option<Signed<SegmentRecord>>, Error> {
        self.get(&segment(key))
    }
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    encoding::decode(bytes).map_err(|_| Error::Corrupt)
}
