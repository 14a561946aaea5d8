//! Listing buckets, and the objects in one.

use std::time::SystemTime;

use super::Client;
use crate::catalog::{Answer, MAX_PAGE_ENTRIES, Query};
use crate::records::{BucketName, Class, MAX_KEY_BYTES};
use crate::session::Reading;
use crate::{Error, Refusal};

/// One object in a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its key, without the bucket.
    pub key: String,
    /// Its length in bytes.
    pub size: u64,
    /// How it is kept.
    pub class: Class,
    /// When it was written, by the writer's clock.
    pub written: SystemTime,
}

/// Part of a listing, as the bucket stood at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// In byte order of their keys.
    pub entries: Vec<Entry>,
    /// If more follow, what to pass as `after` to get them.
    pub next: Option<String>,
    /// Whether it is [provisional](crate::Object::is_provisional).
    pub is_provisional: bool,
}

impl Client {
    /// Lists up to `limit` objects whose keys start with `prefix` and come after `after`.
    ///
    /// A page has at most 1,000 entries and may have fewer, so go by [`Page::next`]. Its cost does
    /// not depend on the size of the bucket.
    pub async fn list(
        &self,
        bucket: &BucketName,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page, Error> {
        require_key_length(prefix).and(require_key_length(after.unwrap_or_default()))?;
        if limit == 0 {
            return Err(Error::Invalid("a page must have room for an entry".into()));
        }
        let limit = limit.min(MAX_PAGE_ENTRIES) as u32;
        let query = Query::Names {
            bucket: bucket.clone(),
            prefix: prefix.into(),
            after: after.map(Into::into),
            limit,
        };
        let Reading { answer: Answer::Names { records, more }, is_provisional, .. } =
            self.read_catalog(query, false).await?
        else {
            return Err(Error::Forged);
        };

        let mut entries: Vec<Entry> = Vec::new();
        for signed in &records {
            let record = self.signed_by(&self.owner(), signed)?;
            let (key, previous) =
                (record.name.key(), entries.last().map(|entry| &*entry.key).or(after));
            let belongs =
                record.name.bucket() == bucket && key.starts_with(prefix) && Some(key) > previous;
            let manifest = record.manifest.as_ref().filter(|_| belongs).ok_or(Error::Forged)?;
            entries.push(Entry {
                key: key.into(),
                size: manifest.size,
                class: manifest.class,
                written: manifest.written(),
            });
        }
        let next = more.then(|| entries.last().map(|entry| entry.key.clone()).ok_or(Error::Forged));
        Ok(Page { next: next.transpose()?, entries, is_provisional })
    }

    /// The owner's buckets, in order.
    pub async fn buckets(&self) -> Result<Vec<BucketName>, Error> {
        let mut buckets = Vec::new();
        for name in self.enrolled().await? {
            let reading = self.read_catalog(Query::Bucket(name.clone()), false).await;
            match reading.and_then(|reading| self.own_bucket(&name, reading.answer)) {
                Ok(_) => buckets.push(name),
                // The claim that should have followed was cut short, or came second.
                Err(Error::Refused(Refusal::NoSuchBucket | Refusal::NotOwner)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(buckets)
    }

    /// The buckets that the owner has set out to claim, in order.
    pub(super) async fn enrolled(&self) -> Result<Vec<BucketName>, Error> {
        let mut names: Vec<BucketName> = Vec::new();
        loop {
            let query = Query::Buckets { after: names.last().cloned() };
            let Answer::Buckets { records, more } = self.read_catalog(query, false).await?.answer
            else {
                return Err(Error::Forged);
            };
            for signed in &records {
                let name = &self.signed_by(&self.owner(), signed)?.0;
                names.push(
                    Some(name)
                        .filter(|name| Some(*name) > names.last())
                        .ok_or(Error::Forged)?
                        .clone(),
                );
            }
            if !more || records.is_empty() {
                return Ok(names);
            }
        }
    }
}

pub(super) fn require_key_length(key: &str) -> Result<(), Error> {
    let too_long = || Error::Invalid(format!("a key or a prefix is at most {MAX_KEY_BYTES} bytes"));
    (key.len() <= MAX_KEY_BYTES).then_some(()).ok_or_else(too_long)
}
