//! The rules for merging a version from the other side of a failover.
//!
//! A key's versions are a set, so the two sides' never conflict. Any node can submit a merge, and a stolen key
//! can sign one in the name of an earlier era. So a merge never weakens a lock.

use datacube_overlay::{Era, Signed};
use datacube_storage::Error;

use super::draft::Draft;
use super::history::{self, History};
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::{
    Amendment, Aspect, Change, Clock, Item, KeptVersion, NameRecord, Origin, Retention, Seen,
    UploadOutcome, VersionId,
};

/// The most aspects and eras that merges may add to what has been seen of one version.
const MAX_SEEN: usize = 48;

impl Draft<'_> {
    /// Only the signed parts of `theirs` count. With a clock that was not read, this gives `Settled` only if
    /// there is nothing to merge at any time.
    pub(super) fn merge_version(&mut self, theirs: &KeptVersion, clock: &Clock) -> Verdict {
        let name = theirs.name();
        let (owner, era) = theirs.writer().ok_or(Refusal::MALFORMED)?;
        let claim = self.bucket(name.bucket())?.ok_or(Refusal::NoSuchBucket)?;
        // Two owners have claimed the bucket. This refusal is not final, so the other catalog is kept.
        require(claim.signer() == owner, Refusal::Busy)?;
        let now = self.reached(clock)?;
        let mut history = self.open_history(name)?;

        if let Some(ours) = self.get(&history::version(name, theirs.id()))? {
            if ours.origin != theirs.origin {
                let is_unlocked = theirs.lock().allows_removal(now, false);
                return require(is_unlocked, Refusal::Busy).map(|()| Effect::Settled);
            }
            let merged = self.amended(ours.clone(), theirs, now, false)?;
            if merged == ours {
                return Ok(Effect::Settled);
            }
            self.now(clock)?;
            self.put(history::version(name, theirs.id()), &merged);
            return Ok(Effect::Applied);
        }

        let removed = self.get(&history::removed(name, theirs.id()))?;
        let seen = removed.as_ref().and_then(|it| it.seen.clone());
        let fresh = KeptVersion::new(theirs.origin.clone());
        let fresh = KeptVersion { seen: seen.clone().unwrap_or_default(), ..fresh };
        let version = self.amended(fresh, theirs, now, true)?;
        let has_ended = removed.is_some() || self.was_overwritten(&history, &version, era)?;
        if has_ended && !outlasts_removal(&version, seen.as_ref(), now) {
            return Ok(Effect::Settled);
        }
        require(seen.is_some() || era < self.era(), Refusal::OutOfStep)?;
        self.require_past(version.id(), clock)?;
        self.take_in(&mut history, version)
    }

    /// Merges a name record into a key that has versions. The other side had no rules for the bucket.
    pub(super) fn merge_name(&mut self, signed: &Signed<NameRecord>) -> Verdict {
        let NameRecord { name, era, .. } = signed.unverified();
        let mut history = self.open_history(name)?;
        let Some(version) = KeptVersion::of_name(signed.clone()) else {
            return Ok(Effect::Settled);
        };
        if self.get(&history::version(name, version.id()))?.is_some()
            || self.get(&history::removed(name, version.id()))?.is_some()
            || self.was_overwritten(&history, &version, *era)?
        {
            return Ok(Effect::Settled);
        }
        require(*era < self.era(), Refusal::OutOfStep)?;
        self.take_in(&mut history, version)
    }

    /// `ours`, with those amendments of `theirs` that should stand. If the version `is_new` here, there is no lock
    /// to keep but the compliance retention that it was written with.
    fn amended(
        &self,
        mut ours: KeptVersion,
        theirs: &KeptVersion,
        now: u64,
        is_new: bool,
    ) -> Result<KeptVersion, Refusal> {
        for signed in &theirs.amendments {
            let amendment = signed.unverified();
            let is_unseen = !ours.seen.has(amendment);
            require(!is_unseen || amendment.era < self.era(), Refusal::OutOfStep)?;
            if prevails(amendment, &ours, now, is_unseen, is_new) {
                ours.amend(signed);
            }
            ours.seen.add(amendment);
            require(!is_unseen || ours.seen.len() <= MAX_SEEN, Refusal::Busy)?;
        }
        Ok(ours)
    }

    /// Whether this catalog has ended the object of `version`, which was written in `era`, in some other way than
    /// by removing that version.
    fn was_overwritten(
        &self,
        history: &History,
        version: &KeptVersion,
        era: Era,
    ) -> Result<bool, Error> {
        if let Origin::Name(signed) = &version.origin
            && history.lineage.as_ref().is_some_and(|it| it.descends_from(signed.unverified()))
        {
            return Ok(true);
        }
        let Some(upload) = version.upload() else { return Ok(false) };
        Ok(match self.upload_outcome(&upload)? {
            None | Some(UploadOutcome::Bound | UploadOutcome::Removed { .. }) => false,
            Some(UploadOutcome::Aborted(aborted)) => aborted == era,
            Some(UploadOutcome::Released(release)) if release.unverified().is_abort => {
                self.abort_era(&upload)? == Some(era)
            }
            Some(UploadOutcome::Released(_)) => true,
        })
    }

    /// Adds `version`, and takes back whatever this catalog has done toward erasing it.
    fn take_in(&mut self, history: &mut History, version: KeptVersion) -> Verdict {
        let name = version.name().clone();
        if let Origin::Name(signed) = &version.origin {
            let record = signed.unverified();
            require(VersionId::fits(record), Refusal::MALFORMED)?;
            if history.lineage.as_ref().is_none_or(|it| record.descends_from(it)) {
                history.lineage = Some(NameRecord { manifest: None, ..record.clone() });
            }
        }
        self.delete(history::removed(&name, version.id()));
        if let Some(upload) = version.upload() {
            // The two sides may have completed one upload with different parts.
            let is_completion = version.manifest().is_some_and(|it| !it.is_amended);
            self.revive(&upload, is_completion)?;
            let key = || table::references(&upload);
            if let Some(mut references) = self.get(&key())?.filter(|_| is_completion) {
                references.spare_parts.clear();
                self.put(key(), &references);
            }
            let unfinished = self.unfinished(&upload.owner, &name, Some(upload.object))?;
            self.finish(unfinished);
            self.close(&upload, &UploadOutcome::Bound, None);
        }
        self.items.extend(version.body().map(|(key, _)| Item::Body(key)));
        self.push(history, version)?;
        Ok(Effect::Applied)
    }
}

/// Whether `amendment` replaces what `ours` has.
fn prevails(
    amendment: &Amendment,
    ours: &KeptVersion,
    now: u64,
    is_unseen: bool,
    is_new: bool,
) -> bool {
    match amendment.change {
        Change::Tags { .. } => {
            is_new
                || (is_unseen
                    && ours.amendment(Aspect::Tags).is_none_or(|it| it.era <= amendment.era))
        }
        Change::Hold(is_held) => is_new || (is_unseen && is_held),
        Change::Retention { retention, .. } => {
            let strength = |it: Option<Retention>| it.map_or((false, 0), |it| it.strength(now));
            let (old, new) = (strength(ours.lock().retention), strength(retention));
            // Compliance cannot have been shortened, so it counts even if a later revision has been seen.
            (is_new && !old.0) || (new > old && (is_unseen || new.0))
        }
    }
}

/// Whether `version` has a lock that its removal did not allow for. `seen` is what this catalog had seen of it.
fn outlasts_removal(version: &KeptVersion, seen: Option<&Seen>, now: u64) -> bool {
    let lock = version.lock();
    let is_unseen =
        |aspect| seen.is_none_or(|seen| version.amendment(aspect).is_some_and(|it| !seen.has(it)));
    lock.compliance_end_millis() > now
        || (lock.end_millis() > now && is_unseen(Aspect::Retention))
        || (lock.is_held && is_unseen(Aspect::Hold))
}
