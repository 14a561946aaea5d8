//! Listing buckets, and the objects in one.

use std::time::SystemTime;

use super::Client;
use crate::catalog::{Answer, MAX_PAGE_ENTRIES, Query};
use crate::records::{BucketName, Class, MAX_KEY_BYTES};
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
        if prefix.len().max(after.map_or(0, str::len)) > MAX_KEY_BYTES {
            return Err(Error::Invalid(format!(
                "a key or a prefix is at most {MAX_KEY_BYTES} bytes"
            )));
        }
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
        let (Answer::Names { records, more }, _) = self.ask(query, false).await? else {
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
        Ok(Page { next: next.transpose()?, entries })
    }

    /// The owner's buckets, in order.
    pub async fn buckets(&self) -> Result<Vec<BucketName>, Error> {
        let (mut buckets, mut after) = (Vec::new(), None);
        loop {
            let query = Query::Buckets { after: after.clone() };
            let (Answer::Buckets { records, more }, _) = self.ask(query, false).await? else {
                return Err(Error::Forged);
            };
            for signed in &records {
                let name = self.signed_by(&self.owner(), signed)?.0.clone();
                if after.replace(name.clone()).is_some_and(|previous| previous >= name) {
                    return Err(Error::Forged);
                }
                match self.bucket(&name).await {
                    Ok(_) => buckets.push(name),
                    // The claim that should have followed was cut short, or came second.
                    Err(Error::Refused(Refusal::NoSuchBucket | Refusal::NotOwner)) => {}
                    Err(error) => return Err(error),
                }
            }
            if !more || records.is_empty() {
                return Ok(buckets);
            }
        }
    }
}
