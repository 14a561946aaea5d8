//! The rules for releasing an upload, which lets its holders erase it.

use datacube_overlay::Signed;

use super::draft::Draft;
use super::history::Versions;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{
    Conflict, Discard, NameRecord, PendingDeletion, Release, Upload, UploadOutcome,
};

impl Draft<'_> {
    /// Releases an upload or a part, discards a conflict, or merges a release from the other side
    /// of a failover.
    pub(super) fn release(&mut self, signed: &Signed<Release>) -> Verdict {
        let Release { name, object, part, is_abort } = signed.unverified();
        let upload = Upload::of_release(signed);
        let has_it =
            |record: &Signed<NameRecord>| signed.unverified().is_of(signed.signer(), record);
        let outcome = self.upload_outcome(&upload)?;
        if outcome.as_ref().is_some_and(UploadOutcome::ends_parts) {
            return Ok(Effect::Settled);
        }
        let unfinished = self.unfinished(signed.signer(), name, (*part == 0).then_some(*object))?;
        require(!is_abort || outcome != Some(UploadOutcome::Bound), Refusal::NoLease)?;
        // Whatever key the release names.
        require(!self.is_referred_to(&upload)?, Refusal::OutOfStep)?;
        // A stolen key could otherwise release a part that is about to be completed and locked.
        if *part != 0 && self.allows_locks(upload.bucket)? {
            require(self.upload_outcome(&upload.whole())?.is_some(), Refusal::OutOfStep)?;
        }
        let mut conflicts = self.conflicts(name)?;
        let mut pending_deletion = Some(PendingDeletion::default());
        let current = self.name(name)?.filter(has_it);
        let is_level_two = self.base.level()? >= Level::TWO;

        // Never release the name's current object. The release may have been taken from a write
        // that failed, or from a write that is only a conflict in this catalog.
        if let Some(current) = current {
            if is_level_two
                && current.unverified().is_amended()
                && Upload::of_name(&current).is_some()
            {
                return self.yield_to_overwrite(signed, current.unverified(), conflicts);
            }
            let NameRecord { era, version, .. } = *current.unverified();
            // The release is also to be expected if the object was amended here while the other
            // side of a failover overwrote it.
            let is_explained = current.unverified().is_amended()
                || conflicts
                    .iter()
                    .any(|conflict| conflict.record.unverified().covers(era, version));
            return require(is_explained, Refusal::OutOfStep).map(|()| Effect::Settled);
        }
        // At level 1, no two conflicts share an object.
        let most = if is_level_two { usize::MAX } else { 1 };
        let mut has_conflict = false;
        for conflict in conflicts.iter_mut().filter(|conflict| has_it(&conflict.record)).take(most)
        {
            has_conflict = true;
            conflict.is_discarded = true;
            let record = conflict.record.unverified();
            pending_deletion = record.uploaded_object().map(|_| PendingDeletion::of(record, false));
            self.drop_body_of_conflict(&conflict.record);
        }
        if has_conflict {
            self.put(table::conflicts(name.bucket(), name.key()), &conflicts);
        }
        if is_level_two && *is_abort && unfinished.is_some() {
            self.put(table::abort_era(&upload), &self.era());
        }
        self.finish(unfinished);
        self.close(&upload, &UploadOutcome::Released(signed.clone().into()), pending_deletion);
        Ok(Effect::Applied)
    }

    pub(super) fn discard(&mut self, signed: &Signed<Discard>) -> Verdict {
        let Discard { name, era, version } = signed.unverified();
        let mut conflicts = self.conflicts(name)?;
        let is_meant = |it: &&mut Conflict| {
            let record = it.record.unverified();
            !it.is_discarded
                && it.record.signer() == signed.signer()
                && (record.era, record.version) == (*era, *version)
        };
        let Some(conflict) = conflicts.iter_mut().find(is_meant) else {
            return Ok(Effect::Settled);
        };
        conflict.is_discarded = true;
        self.drop_body_of_conflict(&conflict.record);
        self.put(table::conflicts(name.bucket(), name.key()), &conflicts);
        Ok(Effect::Applied)
    }

    /// The body stays if a version may have it too.
    fn drop_body_of_conflict(&mut self, signed: &Signed<NameRecord>) {
        let body = signed.unverified().body(signed.signer());
        if body.is_some_and(|(key, _)| matches!(self.version_body_hash(&key), Ok(None))) {
            self.drop_body(Some(signed));
        }
    }

    /// This side of a failover amended an object, while the other side overwrote or deleted it and has
    /// perhaps erased it. The amendment counts as having come first, so the other side's write becomes
    /// current.
    fn yield_to_overwrite(
        &mut self,
        release: &Signed<Release>,
        amended: &NameRecord,
        mut conflicts: Vec<Conflict>,
    ) -> Verdict {
        let (era, version) = amended.last_blind_write();
        let overwrote = |(_, it): &(usize, &Conflict)| {
            let record = it.record.unverified();
            it.record.signer() == release.signer()
                && record.object() != amended.object()
                && record.covers(era, version)
                && (!it.is_discarded || record.manifest.is_none())
        };
        let latest = conflicts
            .iter()
            .enumerate()
            .filter(overwrote)
            .max_by_key(|(_, it)| it.record.unverified().version);
        let (place, _) = latest.ok_or(Refusal::OutOfStep)?;
        let tally = self.tally(amended.name.bucket())?;

        let winner = conflicts.remove(place).record;
        conflicts.iter_mut().for_each(|it| it.is_discarded |= it.keeps(release));
        self.make_current(&winner, Some(amended), tally);
        let key = table::conflicts(amended.name.bucket(), amended.name.key());
        if conflicts.is_empty() {
            self.delete(key)
        } else {
            self.put(key, &conflicts)
        }
        let pending_deletion = PendingDeletion::of(amended, true);
        self.close(
            &Upload::of_release(release),
            &UploadOutcome::Released(release.clone().into()),
            Some(pending_deletion),
        );
        Ok(Effect::Applied)
    }
}
