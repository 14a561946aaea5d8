//! What an owner may ask of the catalog. Members at one height give the same answer, to the byte.

use datacube_overlay::{Id, PublicKey, Signed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::table::{self, Key};
use super::{State, Tables};
use crate::Refusal;
use crate::error::require;
use crate::records::{BucketName, BucketRecord, Enrolment, NameRecord, ObjectId, ObjectName};

pub(crate) const MAX_PAGE_ENTRIES: usize = 1000;
const MAX_PAGE_BYTES: usize = 512 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Query {
    /// A name of the asker's own.
    Name(ObjectName),
    /// Anyone's name, while it is bound to this object.
    Shared(ObjectName, ObjectId),
    /// A bucket of the asker's own.
    Bucket(BucketName),
    Names {
        bucket: BucketName,
        prefix: String,
        after: Option<String>,
        limit: u32,
    },
    Buckets {
        after: Option<BucketName>,
    },
    /// The asker's variants in a bucket, which need not be its own.
    Variants {
        bucket: BucketName,
        prefix: String,
        after: Option<String>,
    },
    /// Whose a bucket is.
    Claim(BucketName),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Answer {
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
    /// With the key to go on after, if there are more.
    Variants {
        records: Vec<Signed<NameRecord>>,
        next: Option<String>,
    },
}

impl Query {
    /// The position whose cluster can answer `asker`.
    pub(crate) fn position(&self, asker: &PublicKey) -> Id {
        match self {
            Self::Name(name) | Self::Shared(name, _) => name.bucket().position(),
            Self::Bucket(bucket)
            | Self::Claim(bucket)
            | Self::Names { bucket, .. }
            | Self::Variants { bucket, .. } => bucket.position(),
            Self::Buckets { .. } => Id(asker.0),
        }
    }

    /// Whether its answer can go back to what it was, as a listing does when a name comes and goes.
    /// Equal answers then show the same state only if they are from the same height.
    pub(crate) fn can_recur(&self) -> bool {
        matches!(self, Self::Shared(..) | Self::Names { .. } | Self::Variants { .. })
    }
}

impl State {
    pub(crate) fn answer(&self, asker: &PublicKey, query: &Query) -> Result<Answer, Refusal> {
        require(self.view().span().contains(&query.position(asker)), Refusal::OutOfStep)?;
        Ok(match query {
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
            Query::Claim(name) => Answer::Bucket(self.bucket(name)?.ok_or(Refusal::NoSuchBucket)?),
            Query::Variants { bucket, prefix, after } => {
                let after = after.as_ref().map(|key| table::variants(bucket, key));
                let (groups, more) =
                    self.list(table::variants(bucket, prefix), after, MAX_PAGE_ENTRIES)?;
                let variants = groups.into_iter().flatten();
                let next =
                    variants.clone().last().map(|last| last.record.unverified().name.key().into());
                let own = variants
                    .filter(|variant| !variant.is_discarded && variant.record.signer() == asker);
                Answer::Variants {
                    records: own.map(|variant| variant.record).collect(),
                    next: next.filter(|_| more),
                }
            }
            Query::Names { bucket, prefix, after, limit } => {
                self.own_bucket(asker, bucket)?;
                let after = after.as_ref().map(|key| table::name(bucket, key));
                let (records, more) =
                    self.list(table::name(bucket, prefix), after, *limit as usize)?;
                Answer::Names { records, more }
            }
            Query::Buckets { after } => {
                let after = after.as_ref().map(|name| table::enrolment(asker, name.as_str()));
                let (records, more) =
                    self.list(table::enrolment(asker, ""), after, MAX_PAGE_ENTRIES)?;
                Answer::Buckets { records, more }
            }
        })
    }

    fn own_bucket(
        &self,
        asker: &PublicKey,
        name: &BucketName,
    ) -> Result<Signed<BucketRecord>, Refusal> {
        let bucket = self.bucket(name)?.ok_or(Refusal::NoSuchBucket)?;
        require(bucket.signer() == asker, Refusal::NotOwner).map(|()| bucket)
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
