//! Listing buckets, and the objects in one.

use std::time::SystemTime;

use datacube_protocol::catalog::{Answer, MAX_PAGE_ENTRIES, Query};
use datacube_protocol::records::{
    BucketName, Class, Enrolment, MAX_KEY_BYTES, Manifest, ObjectName, folder_of,
};
use datacube_protocol::{Error, Refusal};
use futures_util::{StreamExt, stream};

use crate::buckets::Bucket;
use crate::client::Client;
use crate::encryption::{Attributes, Description, ObjectKey};
use crate::quorum::Reading;

const BUCKETS_AT_ONCE: usize = 16;

/// One object in a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The object's key, without the bucket's name.
    pub key: String,
    /// The object's length in bytes.
    pub size: u64,
    /// The object's storage class.
    pub class: Class,
    /// When the object was written, by the writer's clock.
    pub written: SystemTime,
    /// The MD5 of the object's bytes, or `None` if the object was assembled from parts. Reads are
    /// verified by stronger means, and do not depend on the MD5.
    pub md5: Option<[u8; 16]>,
    /// The attributes that are stored with the object.
    pub attributes: Attributes,
}

impl Entry {
    pub(super) fn of(
        name: &ObjectName,
        manifest: &Manifest,
        key: &ObjectKey,
    ) -> Result<Self, Error> {
        let Description { md5, attributes } = Description::open(key, &manifest.description)?;
        Ok(Self {
            key: name.key().into(),
            size: manifest.size,
            class: manifest.class,
            written: manifest.written(),
            md5,
            attributes,
        })
    }
}

/// One page of a listing. A page shows the bucket as it was at a single moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The objects, in byte order of their keys.
    pub entries: Vec<Entry>,
    /// The folders (common prefixes) in this page. Only [`Client::list_folded`] returns any.
    pub folders: Vec<String>,
    /// If there are more entries, the value to pass as `after` to get the next page.
    pub next: Option<String>,
    /// Whether this page is [provisional](crate::Object::is_provisional).
    pub is_provisional: bool,
}

impl Client {
    /// Lists up to `limit` objects whose keys start with `prefix` and sort after `after`.
    ///
    /// A page has at most 1,000 entries, and may have fewer than `limit` even if more follow, so
    /// use [`Page::next`] to find the end. The cost of a page does not depend on the size of the
    /// bucket.
    pub async fn list(
        &self,
        bucket: &BucketName,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page, Error> {
        self.list_folded(bucket, prefix, "", after, limit).await
    }

    /// Like [`list`](Self::list), but groups the keys that contain `delimiter` after the prefix
    /// into *folders*. A folder is the start of such a key, up to and including the first
    /// `delimiter` after the prefix.
    ///
    /// A folder counts as one entry toward `limit`, and costs as much to list as one entry. If
    /// `after` lies inside a folder, that folder is left out.
    pub async fn list_folded(
        &self,
        bucket: &BucketName,
        prefix: &str,
        delimiter: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page, Error> {
        require_key_length(delimiter)?;
        require_key_length(prefix).and(require_key_length(after.unwrap_or_default()))?;
        if limit == 0 {
            return Err(Error::Invalid("a page must have room for an entry".into()));
        }
        let limit = limit.min(MAX_PAGE_ENTRIES) as u32;
        let query = Query::Names {
            bucket: bucket.clone(),
            prefix: prefix.into(),
            delimiter: delimiter.into(),
            after: after.map(Into::into),
            limit,
        };
        let Reading { answer: Answer::Names { records, more }, is_provisional, .. } =
            self.read_catalog(query, false).await?
        else {
            return Err(Error::Forged);
        };

        let mut page = Page { is_provisional, ..Page::default() };
        let mut last = after;
        for signed in &records {
            let record = self.signed_by(&self.owner(), signed)?;
            let key = record.name.key();
            let folder = folder_of(record.name.key(), prefix, delimiter);
            let shown = Some(folder.unwrap_or(key));
            let belongs = record.name.bucket() == bucket && key.starts_with(prefix) && shown > last;
            let manifest = record.manifest.as_ref().filter(|_| belongs).ok_or(Error::Forged)?;
            match folder {
                Some(folder) => page.folders.push(folder.into()),
                None => page.entries.push(self.entry(&record.name, manifest)?),
            }
            last = shown;
        }
        if more {
            page.next = Some(last.filter(|_| !records.is_empty()).ok_or(Error::Forged)?.into());
        }
        Ok(page)
    }

    /// Lists the owner's buckets, in order of name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>, Error> {
        let mut enrolled = self.enrolled().await?;
        let network = self.network();
        // Skip deleted buckets, unless their home cluster has left its first era. Only a merge
        // after a failover can put objects back into a deleted bucket.
        enrolled.retain(|it| {
            !it.is_struck_off
                || network.cluster_of(&it.name.position()).view().era() != Default::default()
        });
        let mut found = stream::iter(enrolled)
            .map(|it| async move { self.bucket(&it.name).await })
            .buffered(BUCKETS_AT_ONCE);
        let mut buckets = Vec::new();
        while let Some(bucket) = found.next().await {
            match bucket {
                // The bucket was enrolled, but its creation was interrupted or another owner
                // claimed the name first.
                Err(Error::Refused(Refusal::NoSuchBucket | Refusal::NotOwner)) => {}
                bucket => buckets.push(bucket?),
            }
        }
        Ok(buckets)
    }

    /// Every bucket that the owner has ever tried to create, in order of name.
    pub(super) async fn enrolled(&self) -> Result<Vec<Enrolment>, Error> {
        let mut all: Vec<Enrolment> = Vec::new();
        loop {
            let query = Query::Buckets { after: all.last().map(|it| it.name.clone()) };
            let Answer::Buckets { records, more } = self.read_catalog(query, false).await?.answer
            else {
                return Err(Error::Forged);
            };
            for signed in &records {
                match self.signed_by(&self.owner(), signed)? {
                    next if all.last().is_none_or(|last| last.name < next.name) => {
                        all.push(next.clone())
                    }
                    _ => return Err(Error::Forged),
                }
            }
            if !more || records.is_empty() {
                return Ok(all);
            }
        }
    }
}

pub(super) fn require_key_length(key: &str) -> Result<(), Error> {
    let too_long = || Error::Invalid(format!("a key or a prefix is at most {MAX_KEY_BYTES} bytes"));
    (key.len() <= MAX_KEY_BYTES).then_some(()).ok_or_else(too_long)
}
