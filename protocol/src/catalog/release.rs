//! The rules for releasing an upload, which lets its holders erase it.

use datacube_overlay::Signed;

use super::draft::Draft;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::{NameRecord, PendingDeletion, Release, Upload, UploadOutcome};

impl Draft<'_> {
    /// Releases an upload or a part, discards a conflict, or merges a release from the other side
    /// of a failover.
    pub(super) fn release(&mut self, signed: &Signed<Release>) -> Verdict {
        let Release { name, object, part, is_abort } = signed.unverified();
        let upload = Upload::of_release(signed);
        let has_it = |record: &Signed<NameRecord>| {
            record.signer() == signed.signer()
                && record.unverified().object() == Some(*object)
                && *part == 0
        };
        let outcome = self.upload_outcome(&upload)?;
        if matches!(outcome, Some(UploadOutcome::Released(_))) {
            return Ok(Effect::Settled);
        }
        let unfinished = self.unfinished(signed.signer(), name, (*part == 0).then_some(*object))?;
        require(!is_abort || outcome != Some(UploadOutcome::Bound), Refusal::NoLease)?;
        let mut conflicts = self.conflicts(name)?;
        let mut pending_deletion = Some(PendingDeletion::default());
        // Never release the name's current object. The release may have been taken from a write
        // that failed, or from a write that is only a conflict in this catalog.
        if let Some(current) = self.name(name)?.filter(has_it) {
            let NameRecord { era, version, .. } = *current.unverified();
            // The release is also to be expected if the object was amended here while the other
            // side of a failover overwrote it.
            let is_explained = current.unverified().is_amended()
                || conflicts
                    .iter()
                    .any(|conflict| conflict.record.unverified().covers(era, version));
            return require(is_explained, Refusal::OutOfStep).map(|()| Effect::Settled);
        }
        if let Some(conflict) = conflicts.iter_mut().find(|conflict| has_it(&conflict.record)) {
            conflict.is_discarded = true;
            let record = conflict.record.unverified();
            pending_deletion = record.uploaded_object().map(|_| PendingDeletion::of(record, false));
            self.drop_body(Some(&conflict.record));
            self.put(table::conflicts(name.bucket(), name.key()), &conflicts);
        }
        self.finish(unfinished);
        self.close(&upload, &UploadOutcome::Released(signed.clone().into()), pending_deletion);
        Ok(Effect::Applied)
    }
}
