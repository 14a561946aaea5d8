//! A running count of each bucket's objects, so that its size can be read without listing it.
//!
//! A bucket that is created at level 2 has a tally from the start. An older one gets its tally when
//! someone first asks: [`Count`](super::Operation::Count) operations go through its names a page at
//! a time, while writes to the names that have been counted keep the tally current.

use datacube_storage::Error;
use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::{BucketName, NameRecord};

const NAMES_PER_PAGE: usize = if cfg!(test) { 2 } else { 1024 };

/// The number and the total size of a bucket's current objects.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub objects: u64,
    /// An owner can sign any size, so this wraps instead of overflowing.
    pub bytes: u64,
    /// How many pages have been counted.
    pub pages: u64,
    /// While the count is unfinished, the last key that it has covered.
    pub counted_to: Option<String>,
}

impl Tally {
    /// Accounts for `new` replacing `old` as the record of one name.
    pub(super) fn replace(&mut self, old: Option<&NameRecord>, new: &NameRecord) {
        if self.counted_to.as_deref().is_some_and(|last| new.name.key() > last) {
            return;
        }
        if let Some(manifest) = old.and_then(|old| old.manifest.as_ref()) {
            self.objects = self.objects.wrapping_sub(1);
            self.bytes = self.bytes.wrapping_sub(manifest.size);
        }
        if let Some(manifest) = &new.manifest {
            self.objects = self.objects.wrapping_add(1);
            self.bytes = self.bytes.wrapping_add(manifest.size);
        }
    }
}

impl Draft<'_> {
    /// Adds the page of names with this number to the tally of `bucket`.
    pub(super) fn count(&mut self, bucket: &BucketName, page: u64) -> Verdict {
        self.bucket(bucket)?.ok_or(Refusal::NoSuchBucket)?;
        let mut tally = match self.tally(bucket)? {
            Some(tally) if tally.counted_to.is_none() || tally.pages > page => {
                return Ok(Effect::Settled);
            }
            tally => tally.unwrap_or_default(),
        };
        require(tally.pages == page, Refusal::OutOfStep)?;
        let after = tally.counted_to.take().map(|key| table::name(bucket, &key));
        let keys = self.keys_under(&table::name(bucket, ""), after.as_ref(), NAMES_PER_PAGE)?;
        let mut last = None;
        for key in &keys {
            let signed = self.get(key)?.ok_or(Error::Corrupt)?;
            tally.replace(None, signed.unverified());
            last = Some(signed.unverified().name.key().to_owned());
        }
        tally.pages += 1;
        tally.counted_to = last.filter(|_| keys.len() == NAMES_PER_PAGE);
        self.put(table::tally(bucket), &tally);
        Ok(Effect::Applied)
    }
}
