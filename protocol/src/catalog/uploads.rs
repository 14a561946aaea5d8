//! The rules for leases, and for clearing up after uploads that have ended.
//!
//! An upload is bound or aborted only in the era in which it began, where a single log decides
//! between the two. Otherwise one side of a partition could erase what the other has acknowledged.

use datacube_overlay::Signed;

use super::draft::Draft;
use super::operation::Vote;
use super::resolution::{Resolution, Resolved};
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::{Lease, PendingDeletion, Upload, UploadOutcome};

impl Draft<'_> {
    pub(super) fn renew(&mut self, signed: &Signed<Lease>) -> Verdict {
        let lease = signed.unverified();
        let upload = Upload::of_lease(signed);
        // A lease is allowed even in a deleted bucket, because a merge may bring in the segments.
        self.claim_of(signed.signer(), &lease.bucket)?;
        require(lease.era == self.view().era(), Refusal::NoLease)?;
        let is_later = self
            .lease(&upload)?
            .is_none_or(|earlier| earlier.unverified().renewals < lease.renewals);
        match self.upload_outcome(&upload)? {
            Some(UploadOutcome::Aborted(_)) => return Err(Refusal::NoLease),
            None if is_later => self.put(table::lease(&upload), signed),
            _ => return Ok(Effect::Settled),
        }
        self.uploads.push(upload);
        Ok(Effect::Applied)
    }

    pub(super) fn resolve(&mut self, resolved: &Resolved, votes: &[Vote]) -> Verdict {
        // Keys outside the span read as absent, so nothing is done to them.
        let mut lapsed = None;
        let mut pending_deletions = Vec::new();
        let mut segments = Vec::new();
        match &resolved.resolution {
            Resolution::Abort(upload, renewals) => {
                lapsed = self
                    .live_lease(upload)?
                    .filter(|lease| lease.renewals == *renewals)
                    .and(Some(*upload));
            }
            Resolution::Expire(record) => {
                lapsed = self.can_expire(record)?.then(|| Upload::of_segment(record));
            }
            Resolution::Forget(uploads) => {
                for upload in uploads {
                    pending_deletions.extend(self.pending_deletion(upload)?.and(Some(upload)));
                }
            }
            Resolution::Drop(keys) => {
                for key in keys {
                    segments.extend(self.segment(key)?.and(Some(key)));
                }
            }
        }
        if lapsed.is_none() && pending_deletions.is_empty() && segments.is_empty() {
            return Ok(Effect::Settled);
        }
        require(resolved.term == self.base.view().term(), Refusal::OutOfStep)?;
        self.require_quorum(votes.iter().map(|(voter, _)| voter))?;
        lapsed.inspect(|upload| {
            self.close(
                upload,
                &UploadOutcome::Aborted(self.view().era()),
                Some(PendingDeletion::default()),
            )
        });
        pending_deletions.iter().for_each(|upload| self.delete(table::pending_deletion(upload)));
        self.uploads.extend(pending_deletions);
        segments.into_iter().for_each(|key| self.delete(table::segment(key)));
        Ok(Effect::Applied)
    }

    /// Records the outcome of `upload` and any pending deletion, and removes its lease if it has
    /// one.
    pub(super) fn close(
        &mut self,
        upload: &Upload,
        outcome: &UploadOutcome,
        pending_deletion: Option<PendingDeletion>,
    ) {
        self.delete(table::lease(upload));
        self.put(table::upload_outcome(upload), outcome);
        pending_deletion.inspect(|pending_deletion| {
            self.put(table::pending_deletion(upload), pending_deletion)
        });
        self.uploads.push(*upload);
    }
}
