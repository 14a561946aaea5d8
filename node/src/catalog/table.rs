//! The catalog's tables. An entry's key is its table's byte, then the position that decides which
//! cluster it belongs to, then whatever tells it apart there.

use std::marker::PhantomData;

use bytes::Bytes;
use datacube_overlay::{Id, PublicKey, Signed, encoding};
use datacube_storage::Error;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::keyspace;
use crate::network::Network;
use crate::records::{
    BucketName, BucketRecord, Enrolment, NameRecord, ObjectId, ObjectName, SegmentRecord,
};

/// Which copy of the catalog in a store is meant. A snapshot is downloaded into the next one, so
/// that a crash halfway leaves the old one whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Generation(bool);

impl Generation {
    pub(crate) fn other(self) -> Self {
        Self(!self.0)
    }

    /// The key in the store of the catalog's `key`.
    pub(crate) fn key(self, key: &[u8]) -> Vec<u8> {
        [&[keyspace::CATALOG, self.0.into()], key].concat()
    }
}

/// The key of an entry, or the start of several, whose values are `T`s.
pub(crate) struct Key<T>(pub(super) Vec<u8>, PhantomData<T>);

fn key<T>(table: u8, position: &[u8], rest: &[u8]) -> Key<T> {
    Key([&[table], position, rest].concat(), PhantomData)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Upload {
    Open {
        renewals: u64,
    },
    /// Kept for good, so that a replayed lease cannot reopen what a name now rests on.
    Bound,
}

pub(super) fn owner(owner: &PublicKey) -> Key<()> {
    key(b'o', &owner.0, &[])
}

/// An invitation that was used, and by which owner and node.
pub(super) fn ticket(ticket: &PublicKey) -> Key<(PublicKey, Option<PublicKey>)> {
    key(b'i', &ticket.0, &[])
}

pub(super) fn bucket(bucket: &BucketName) -> Key<Signed<BucketRecord>> {
    key(b'b', &bucket.position().0, &[])
}

pub(super) fn enrolment(owner: &PublicKey, bucket: &str) -> Key<Signed<Enrolment>> {
    key(b'e', &owner.0, bucket.as_bytes())
}

pub(super) fn name(bucket: &BucketName, name: &str) -> Key<Signed<NameRecord>> {
    key(b'n', &bucket.position().0, name.as_bytes())
}

pub(super) fn all_names() -> Key<Signed<NameRecord>> {
    key(b'n', &[], &[])
}

/// Apart from the names, so that a listing never has to step over what was deleted.
pub(super) fn tombstone(name: &ObjectName) -> Key<Signed<NameRecord>> {
    key(b't', &name.bucket().position().0, name.key().as_bytes())
}

pub(super) fn upload(bucket: &BucketName, object: &ObjectId) -> Key<Upload> {
    key(b'u', &bucket.position().0, &object.0)
}

pub(super) fn segment(segment: &Id) -> Key<Signed<SegmentRecord>> {
    key(b's', &segment.0, &[])
}

pub(super) fn all_segments() -> Key<Signed<SegmentRecord>> {
    key(b's', &[], &[])
}

/// Look-ups that a committed state and a draft share.
pub(crate) trait Tables {
    fn network(&self) -> &Network;

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error>;

    fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>, Error> {
        self.raw(&key.0)?.map(|bytes| decode(&bytes)).transpose()
    }

    fn is_owner(&self, key: &PublicKey) -> Result<bool, Error> {
        Ok(*key == self.network().genesis().first_owner || self.get(&owner(key))?.is_some())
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
