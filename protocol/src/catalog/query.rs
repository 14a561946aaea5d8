//! What an owner may ask of the catalog. Members at one height give the same answer, to the byte.

use datacube_overlay::{Id, PublicKey, Signed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::history::{self, Head, Selector, VersionTally, Versions};
use super::listing::{Listing, MAX_PAGE_BYTES, MAX_PAGE_ENTRIES, Scope};
use super::state::State;
use super::table::{self, Key, Tables};
use super::tally::Tally;
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{
    BucketName, BucketRecord, Enrolment, KeptVersion, MultipartUpload, NameRecord, ObjectId,
    ObjectName, RulesRecord, Slot, VersionSettings, folder_of,
};

/// A read of the catalog. In a bucket that has rules, `Name` and `Shared` are answered with a [`Head`], and
/// `Names` with versions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Query {
    /// The record of a name in one of the caller's own buckets.
    Name(ObjectName),
    /// The record of any owner's name, but only while the name is bound to this object.
    Shared(ObjectName, ObjectId),
    /// The record of one of the caller's own buckets.
    Bucket(BucketName),
    /// A page of a bucket's names. Of the keys that share a [folder](folder_of), only the first is
    /// returned.
    Names {
        bucket: BucketName,
        prefix: String,
        delimiter: String,
        after: Option<String>,
        limit: u32,
    },
    Buckets {
        after: Option<BucketName>,
    },
    /// A page of the caller's conflicts in a bucket, which may belong to another owner.
    Conflicts {
        bucket: BucketName,
        prefix: String,
        after: Option<String>,
    },
    /// The record of any bucket, which shows its owner, even if the bucket has been deleted.
    Claim(BucketName),
    /// A page of the open multipart uploads, ordered by key and then by id.
    Multiparts {
        bucket: BucketName,
        prefix: String,
        after: Option<(ObjectName, ObjectId)>,
    },
    /// One open multipart upload, and up to `limit` of its parts with numbers above `after`.
    Parts {
        name: ObjectName,
        object: ObjectId,
        after: u32,
        limit: u32,
    },
    /// The tally of one of the caller's own buckets. This and all that follow are of level 2.
    Tally(BucketName),
    Rules(BucketName),
    Version(ObjectName, Selector),
    Versions(Listing),
}

/// The result of a [`Query`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// The latest record, which may be a tombstone.
    Name(Option<Box<Signed<NameRecord>>>),
    Bucket(Signed<BucketRecord>),
    Names {
        records: Vec<Signed<NameRecord>>,
        more: bool,
    },
    Buckets {
        records: Vec<Signed<Enrolment>>,
        more: bool,
    },
    /// If there are more conflicts, `next` is the key to continue after.
    Conflicts {
        records: Vec<Signed<NameRecord>>,
        next: Option<String>,
    },
    Multiparts {
        records: Vec<Signed<MultipartUpload>>,
        more: bool,
    },
    Parts {
        multipart: Box<Signed<MultipartUpload>>,
        slots: Vec<Slot>,
        more: bool,
    },
    /// The tallies of the keys that have name records, and of those that have versions.
    Tally(Option<Tally>, VersionTally),
    Rules(Option<VersionSettings>, Option<Signed<RulesRecord>>),
    Head(Box<Head>),
    Versions {
        versions: Vec<KeptVersion>,
        more: bool,
    },
}

impl Answer {
    /// The protocol level that is needed to decode the records in it.
    pub fn level(&self) -> Level {
        let of_name = |it: &Signed<NameRecord>| it.unverified().level();
        let of_multipart = |it: &Signed<MultipartUpload>| it.unverified().class.level();
        let highest = match self {
            Self::Name(record) => record.as_deref().map(of_name),
            Self::Bucket(record) => Some(record.unverified().class.level()),
            Self::Names { records, .. } | Self::Conflicts { records, .. } => {
                records.iter().map(of_name).max()
            }
            Self::Multiparts { records, .. } => records.iter().map(of_multipart).max(),
            Self::Parts { multipart, .. } => Some(of_multipart(multipart)),
            Self::Buckets { .. } | Self::Tally(..) => None,
            Self::Rules(..) | Self::Head(_) | Self::Versions { .. } => Some(Level::TWO),
        };
        highest.unwrap_or(Level::ONE)
    }
}

impl Query {
    /// The position whose cluster can answer `asker`.
    pub fn position(&self, asker: &PublicKey) -> Id {
        match self {
            Self::Name(name)
            | Self::Shared(name, _)
            | Self::Version(name, _)
            | Self::Parts { name, .. } => name.bucket().position(),
            Self::Bucket(bucket)
            | Self::Claim(bucket)
            | Self::Tally(bucket)
            | Self::Rules(bucket)
            | Self::Versions(Listing { bucket, .. })
            | Self::Names { bucket, .. }
            | Self::Multiparts { bucket, .. }
            | Self::Conflicts { bucket, .. } => bucket.position(),
            Self::Buckets { .. } => Id(asker.0),
        }
    }

    /// Whether the answer can return to an earlier value, as a listing does when a name is created
    /// and then deleted. For such a query, equal answers show the same state only at the same
    /// height.
    pub fn can_recur(&self) -> bool {
        matches!(
            self,
            Self::Shared(..)
                | Self::Tally(_)
                | Self::Versions(_)
                | Self::Names { .. }
                | Self::Conflicts { .. }
                | Self::Multiparts { .. }
        )
    }
}

impl State {
    pub fn answer(&self, asker: &PublicKey, query: &Query) -> Result<Answer, Refusal> {
        require(self.view().span().contains(&query.position(asker)), Refusal::OutOfStep)?;
        let is_ruled = || self.version_settings(query.position(asker)).map(|it| it.is_some());
        let versions = |listing: &Listing| {
            self.own_bucket(asker, &listing.bucket)?;
            let (versions, more) = self.list_versions(listing)?;
            Ok::<_, Refusal>(Answer::Versions { versions, more })
        };
        Ok(match query {
            Query::Name(name) if is_ruled()? => {
                self.answer(asker, &Query::Version(name.clone(), Selector::Current))?
            }
            Query::Shared(name, object) if is_ruled()? => {
                let current = self.head(name, Selector::Current)?.version;
                let version = current.filter(|it| it.manifest().is_some_and(|it| it.id == *object));
                Answer::Head(Box::new(Head { version, ..Head::default() }))
            }
            Query::Names { bucket, prefix, delimiter, after, limit } if is_ruled()? => {
                versions(&Listing {
                    bucket: bucket.clone(),
                    prefix: prefix.clone(),
                    delimiter: delimiter.clone(),
                    after: after.clone().map(|key| (key, None)),
                    limit: *limit,
                    scope: Scope::Live,
                })?
            }
            Query::Versions(listing) => versions(listing)?,
            Query::Version(name, selector) => {
                self.own_bucket(asker, name.bucket())?;
                Answer::Head(Box::new(self.head(name, *selector)?))
            }
            Query::Rules(bucket) => {
                self.own_bucket(asker, bucket)?;
                Answer::Rules(
                    self.version_settings(bucket.position())?,
                    self.rules(bucket.position())?,
                )
            }
            Query::Name(name) => {
                self.own_bucket(asker, name.bucket())?;
                Answer::Name(self.name(name)?.map(Box::new))
            }
            Query::Shared(name, object) => {
                Answer::Name(self.name(name)?.map(Box::new).filter(|record| {
                    record
                        .unverified()
                        .manifest
                        .as_ref()
                        .is_some_and(|manifest| manifest.id == *object)
                }))
            }
            Query::Bucket(name) => Answer::Bucket(self.own_bucket(asker, name)?),
            Query::Tally(name) => {
                self.own_bucket(asker, name)?;
                Answer::Tally(
                    self.tally(name)?,
                    self.get(&history::tally(name))?.unwrap_or_default(),
                )
            }
            Query::Claim(name) => Answer::Bucket(self.bucket(name)?.ok_or(Refusal::NoSuchBucket)?),
            Query::Conflicts { bucket, prefix, after } => {
                let after = after.as_ref().map(|key| table::conflicts(bucket, key));
                let (groups, more) =
                    self.list(table::conflicts(bucket, prefix), after, MAX_PAGE_ENTRIES)?;
                let conflicts = groups.into_iter().flatten();
                let next =
                    conflicts.clone().last().map(|last| last.record.unverified().name.key().into());
                let own = conflicts
                    .filter(|conflict| !conflict.is_discarded && conflict.record.signer() == asker);
                Answer::Conflicts {
                    records: own.map(|conflict| conflict.record).collect(),
                    next: next.filter(|_| more),
                }
            }
            Query::Names { bucket, prefix, delimiter, after, limit } => {
                self.own_bucket(asker, bucket)?;
                self.names(bucket, (prefix, delimiter), after.as_deref(), *limit as usize)?
            }
            Query::Multiparts { bucket, prefix, after } => {
                self.own_bucket(asker, bucket)?;
                let after = after.as_ref().map(|(name, object)| table::multipart(name, *object));
                let (records, more) =
                    self.list(table::multiparts(bucket, prefix), after, MAX_PAGE_ENTRIES)?;
                Answer::Multiparts { records, more }
            }
            Query::Parts { name, object, after, limit } => {
                self.own_bucket(asker, name.bucket())?;
                let multipart =
                    self.multipart(asker, name, *object)?.ok_or(Refusal::NoLease)?.into();
                let after = table::slot(name.bucket(), *object, *after);
                let (slots, more) = match limit {
                    0 => (Vec::new(), true),
                    _ => self.list(
                        table::slots(name.bucket(), *object),
                        Some(after),
                        *limit as usize,
                    )?,
                };
                Answer::Parts { multipart, slots, more }
            }
            Query::Buckets { after } => {
                let after = after.as_ref().map(|name| table::enrolment(asker, name.as_str()));
                let (records, more) =
                    self.list(table::enrolment(asker, ""), after, MAX_PAGE_ENTRIES)?;
                Answer::Buckets { records, more }
            }
        })
    }

    /// A page of a listing. It skips each folder in one seek, however many keys the folder has.
    fn names(
        &self,
        bucket: &BucketName,
        (prefix, delimiter): (&str, &str),
        after: Option<&str>,
        limit: usize,
    ) -> Result<Answer, Refusal> {
        let start = table::name(bucket, prefix);
        if delimiter.is_empty() {
            let (records, more) =
                self.list(start, after.map(|key| table::name(bucket, key)), limit)?;
            return Ok(Answer::Names { records, more });
        }
        let beyond = |key: &str| match folder_of(key, prefix, delimiter) {
            // UTF-8 never contains 0xFF, so this sorts after every key in the folder.
            Some(folder) => [table::name(bucket, folder).0, vec![u8::MAX]].concat(),
            None => table::name(bucket, key).0,
        };
        let mut records = Vec::new();
        let mut bytes = 0;
        let mut after = after.map(beyond);
        while let Some(key) = self.keys(&start.0, after.as_deref(), 1)?.pop() {
            if records.len() == limit.clamp(1, MAX_PAGE_ENTRIES) || bytes >= MAX_PAGE_BYTES {
                return Ok(Answer::Names { records, more: true });
            }
            let value = self.raw(&key)?.ok_or(Refusal::Disk)?;
            let record: Signed<NameRecord> = table::decode(&value)?;
            (bytes, after) = (bytes + value.len(), Some(beyond(record.unverified().name.key())));
            records.push(record);
        }
        Ok(Answer::Names { records, more: false })
    }

    fn list<T: DeserializeOwned>(
        &self,
        prefix: Key<T>,
        after: Option<Key<T>>,
        limit: usize,
    ) -> Result<(Vec<T>, bool), Refusal> {
        let after = after.as_ref().map(|key| &key.0[..]);
        let (entries, more) =
            self.page(&prefix.0, after, limit.clamp(1, MAX_PAGE_ENTRIES), MAX_PAGE_BYTES)?;
        let records = entries.iter().map(|(_, value)| table::decode(value));
        Ok((records.collect::<Result<_, _>>()?, more))
    }
}
