//! Gives an older bucket its tally, a page of names at a time.

use datacube_storage::Error;

use super::draft::Draft;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::BucketName;

const NAMES_PER_PAGE: usize = if cfg!(test) { 2 } else { 1024 };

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
