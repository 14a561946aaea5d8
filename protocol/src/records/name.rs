//! Buckets, keys, and the records that bind them to objects.

use std::fmt;
use std::str::FromStr;

use datacube_overlay::{Era, Id, PublicKey, Signable, Signed, encoding};
use serde::{Deserialize, Serialize};

use super::class::Class;
use super::object::{Manifest, ObjectId};
use crate::error::Error;
use crate::levels::Level;

/// The longest key, in bytes of UTF-8.
pub const MAX_KEY_BYTES: usize = 1024;

const MAX_BUCKET_BYTES: usize = 63;
pub const MAX_REGION_BYTES: usize = 64;
/// The most earlier eras that a name record lists. Once the list is full, a record from an era
/// older than all of those listed counts as overwritten.
const MAX_EARLIER_ERAS: usize = 16;

/// A bucket's name: 1 to 63 ASCII letters, digits, `.`, `_` and `-`, starting with a letter or a
/// digit. Names are shared by the whole network, and the first owner to use one keeps it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct BucketName(String);

impl BucketName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The position that determines the bucket's home cluster.
    #[doc(hidden)]
    pub fn position(&self) -> Id {
        Id(encoding::digest("datacube bucket 1", self))
    }
}

impl TryFrom<String> for BucketName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self, Error> {
        let is_valid = name.len() <= MAX_BUCKET_BYTES
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        is_valid.then_some(Self(name)).ok_or_else(|| {
            Error::Invalid(format!(
                "a bucket's name is 1 to {MAX_BUCKET_BYTES} ASCII letters, digits, '.', '_' and '-', \
                 and starts with a letter or a digit, as in photos/2026/cat.jpg"
            ))
        })
    }
}

impl FromStr for BucketName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for BucketName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// `bucket/key`. A key is any text of 1 to [`MAX_KEY_BYTES`] bytes, and never a path: `a//b` and
/// `../c` are keys like any other.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(BucketName, String)")]
pub struct ObjectName {
    bucket: BucketName,
    key: String,
}

impl ObjectName {
    /// The name of `key` in `bucket`.
    pub fn new(bucket: BucketName, key: impl Into<String>) -> Result<Self, Error> {
        let key = key.into();
        match key.len() {
            1..=MAX_KEY_BYTES => Ok(Self { bucket, key }),
            0 => {
                Err(Error::Invalid("an object's name is BUCKET/KEY, and the key is missing".into()))
            }
            bytes => {
                Err(Error::Invalid(format!("a key is at most {MAX_KEY_BYTES} bytes, not {bytes}")))
            }
        }
    }

    /// The bucket.
    pub fn bucket(&self) -> &BucketName {
        &self.bucket
    }

    /// The key within the bucket.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The folder that a listing of `prefix` would show in place of this name, if any. The folder
    /// is the key up to and including the first `delimiter` after `prefix`.
    pub fn folder(&self, prefix: &str, delimiter: &str) -> Option<&str> {
        folder_of(&self.key, prefix, delimiter)
    }
}

impl TryFrom<(BucketName, String)> for ObjectName {
    type Error = Error;

    fn try_from((bucket, key): (BucketName, String)) -> Result<Self, Error> {
        Self::new(bucket, key)
    }
}

impl FromStr for ObjectName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let (bucket, key) = name.split_once('/').unwrap_or((name, ""));
        Self::new(bucket.parse()?, key)
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.bucket, self.key)
    }
}

/// What a listing of `prefix` shows in place of `key`: the key up to and including the first
/// `delimiter` after that prefix, if there is one.
pub fn folder_of<'a>(key: &'a str, prefix: &str, delimiter: &str) -> Option<&'a str> {
    let at = key.strip_prefix(prefix)?.find(delimiter).filter(|_| !delimiter.is_empty())?;
    key.get(..prefix.len() + at + delimiter.len())
}

/// Claims a bucket for its signer, and gives its settings.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketRecord {
    pub name: BucketName,
    /// The least number of shards for each segment. This is how the bucket's stretch is stored.
    pub shards: u32,
    /// The class of a write that does not specify one.
    pub class: Class,
    pub copies: u8,
    pub nines: u8,
    /// One more than the revision of the bucket record that this one replaces.
    pub revision: u64,
    pub created_millis: u64,
    /// The region that is reported to S3 clients. It has no other effect.
    pub region: String,
    /// Whether the bucket has been deleted. The name still belongs to its owner. If a merge after a
    /// failover brings objects back into the bucket, the bucket exists again.
    pub is_deleted: bool,
}

impl Signable for BucketRecord {
    const PURPOSE: &'static str = "bucket";
}

/// An entry in its signer's list of buckets. The entry is written before the bucket is claimed, and
/// marked as removed after the bucket is deleted. So the list never misses a bucket, though it may
/// include one that does not exist.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
    pub name: BucketName,
    /// The revision of the bucket's record.
    pub revision: u64,
    /// Whether the bucket has been removed from the list.
    pub is_struck_off: bool,
}

impl Signable for Enrolment {
    const PURPOSE: &'static str = "enrolment";
}

/// Binds a name to an object, or to none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameRecord {
    pub name: ObjectName,
    /// One more than the version of the record that this one replaces. Writes are ordered by
    /// version, never by a clock.
    pub version: u64,
    /// The era of the bucket's home cluster at the time of writing. Within an era a name has one
    /// history, but across eras the history may fork.
    pub era: Era,
    /// For each other era in this record's history, the last version that was written in that era.
    pub earlier: Vec<(Era, u64)>,
    /// `None` makes this a tombstone.
    pub manifest: Option<Manifest>,
    /// The conditional-write id, set if the write depends on the record that it replaces. The home
    /// cluster keeps the id for ever as an upload outcome, so the writer can learn whether the
    /// write took effect even after the name has been overwritten.
    pub write_id: Option<ObjectId>,
    /// The latest version, up to this one, that was a blind write: one with no `write_id`, which
    /// did not depend on the record that it replaced.
    pub last_blind: u64,
}

impl Signable for NameRecord {
    const PURPOSE: &'static str = "name";
}

/// A write that is concurrent with a name's current record, because the two were made on different
/// sides of a failover.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    pub record: Signed<NameRecord>,
    /// Whether the owner has discarded this write. It stays listed so that it is not merged again.
    pub is_discarded: bool,
}

/// An owner's order to discard the conflict with this era and version, and to keep its object. It is
/// for a conflict that shares its object with another record of the name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discard {
    pub name: ObjectName,
    pub era: Era,
    pub version: u64,
}

impl Signable for Discard {
    const PURPOSE: &'static str = "discard";
}

impl NameRecord {
    /// The record that comes next after `previous`, in `era`.
    pub fn after(
        previous: Option<&Self>,
        name: ObjectName,
        era: Era,
        manifest: Option<Manifest>,
    ) -> Self {
        let history =
            previous.iter().flat_map(|it| it.earlier.iter().copied().chain([(it.era, it.version)]));
        let mut earlier = Vec::from_iter(history.filter(|(other, _)| *other != era));
        earlier.sort_unstable();
        earlier.drain(..earlier.len().saturating_sub(MAX_EARLIER_ERAS));
        let version = previous.map_or(1, |previous| previous.version.saturating_add(1));
        Self { name, version, era, earlier, manifest, write_id: None, last_blind: version }
    }

    /// Sets `write_id`, and sets `last_blind` to match. `previous` is the record being replaced.
    pub fn with_write_id(self, previous: Option<&Self>, write_id: Option<ObjectId>) -> Self {
        let last_blind = write_id.map_or(self.version, |_| previous.map_or(0, |it| it.last_blind));
        Self { write_id, last_blind, ..self }
    }

    /// Whether this record is `version` of `era`, or directly or indirectly overwrote that version.
    pub fn covers(&self, era: Era, version: u64) -> bool {
        let mut history = self.earlier.iter().copied().chain([(self.era, self.version)]);
        history.any(|(own, last)| own == era && version <= last)
            || (self.earlier.len() == MAX_EARLIER_ERAS && era < self.earlier[0].0)
    }

    /// Like [`covers`](Self::covers), but also compares the history of `other`. A merge can take a name
    /// back to a lower version, after which one era has two records with the same version.
    pub fn descends_from(&self, other: &Self) -> bool {
        self.covers(other.era, other.version)
            && other.earlier.iter().all(|(era, version)| self.covers(*era, *version))
    }

    /// The era and version of the last write in this record's history that did not depend on the record
    /// before it.
    pub fn last_blind_write(&self) -> (Era, u64) {
        let version = self.last_blind.max(1);
        let earlier =
            self.earlier.iter().filter(|(_, last)| *last >= version).min_by_key(|(_, last)| *last);
        (earlier.map_or(self.era, |(era, _)| *era), version)
    }

    pub fn is_well_formed(&self) -> bool {
        self.earlier.len() <= MAX_EARLIER_ERAS
            && self.manifest.as_ref().is_none_or(Manifest::is_well_formed)
    }

    /// The protocol level that is needed to decode the record.
    pub fn level(&self) -> Level {
        self.manifest.as_ref().map_or(Level::ONE, |manifest| manifest.class.level())
    }

    pub fn is_amended(&self) -> bool {
        self.manifest.as_ref().is_some_and(|manifest| manifest.is_amended)
    }

    pub fn object(&self) -> Option<ObjectId> {
        self.manifest.as_ref().map(|manifest| manifest.id)
    }

    /// The object's id, if the object is stored in segments and not inline.
    pub fn uploaded_object(&self) -> Option<ObjectId> {
        self.object().filter(|_| self.body_hash().is_none())
    }

    /// The hash of the body, if the object is inline.
    pub fn body_hash(&self) -> Option<Id> {
        self.manifest.as_ref()?.body_hash()
    }

    /// If the object is inline, the key under which its body is stored, and the body's hash.
    pub fn body(&self, owner: &PublicKey) -> Option<(BodyKey, Id)> {
        let Self { era, version, .. } = *self;
        self.body_hash()
            .map(|hash| (BodyKey { name: self.name.clone(), era, version, owner: *owner }, hash))
    }
}

/// Identifies the body of an inline object. The body's hash is not used for this, for two reasons:
/// no two records can ever share a body, and a holder can tell from the key which cluster to ask
/// whether the body is still wanted.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BodyKey {
    pub name: ObjectName,
    pub era: Era,
    pub version: u64,
    /// Keeps owners' bodies apart, since any owner's record can be merged in as a conflict of a
    /// name.
    pub owner: PublicKey,
}

impl BodyKey {
    pub fn position(&self) -> Id {
        self.name.bucket().position()
    }

    /// A hash for ranking holders, which spreads the bodies of one bucket over the members.
    pub fn seed(&self) -> Id {
        Id(datacube_overlay::encoding::digest("datacube body 1", self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_checked_when_typed_and_when_decoded() {
        let long = format!("b/{}", "é".repeat(512));
        for good in ["b/k", "B.1_-/a//b", "b/../x", "b//", "b/\n", &long] {
            assert_eq!(good.parse::<ObjectName>().unwrap().to_string(), good);
        }
        for bad in ["", "b", "b/", "/k", "../k", "-b/k", "a b/k", "é/k", &format!("{long}x")] {
            assert!(bad.parse::<ObjectName>().is_err(), "{bad:?}");
            let parts = encoding::encode(&bad.split_once('/').unwrap_or((bad, "")));
            assert!(encoding::decode::<ObjectName>(&parts).is_err());
        }
    }
}
