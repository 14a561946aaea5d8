//! Listing buckets, and the objects in one.

use datacube_protocol::catalog::{Answer, Query, Scope};
use datacube_protocol::records::{BucketName, Enrolment, folder_of};
use datacube_protocol::{Error, Refusal};
use futures_util::{StreamExt, stream};

use super::entry::Entry;
use super::versions::listing;
use crate::buckets::Bucket;
use crate::client::Client;
use crate::settings_bucket::is_settings_bucket;

const BUCKETS_AT_ONCE: usize = 16;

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
        let after = after.map(|key| (key.into(), None));
        let kept = self
            .kept_page(listing(bucket, (prefix, delimiter), after, limit, Scope::Live)?)
            .await?;
        let mut page = Page { is_provisional: kept.is_provisional, ..Page::default() };
        let mut last = None;
        for version in &kept.versions {
            let key = version.name().key();
            let folder = folder_of(key, prefix, delimiter);
            match folder {
                Some(folder) => page.folders.push(folder.into()),
                None => page.entries.push(self.version_of(version).entry.ok_or(Error::Forged)?),
            }
            last = Some(folder.unwrap_or(key));
        }
        Ok(Page { next: last.filter(|_| kept.more).map(Into::into), ..page })
    }

    /// Lists the owner's buckets, in order of name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>, Error> {
        let mut enrolled = self.enrolled().await?;
        enrolled.retain(|it| !is_settings_bucket(&self.0.owner, it.name.as_str()));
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
