//! The rules for setting a bucket's rules, and for adding, amending and removing its versions.

use bytes::Bytes;
use datacube_overlay::Signed;
use datacube_storage::Error;

use super::draft::Draft;
use super::history::{self, History, Removed, Ruled, Versions};
use super::rules::{Effect, Verdict};
use super::table::Tables;
use super::write::Run;
use crate::error::{Refusal, require};
use crate::records::{
    Amendment, BucketName, Change, Clock, KeptVersion, Lock, NewVersion, Now, Origin,
    PendingDeletion, Removal, RulesRecord, Upload, UploadOutcome, VersionId, VersionSettings,
    Versioning,
};

/// How many revisions rules from the other side of a failover may be ahead by. Without a limit, a stolen key
/// could sign the last revision, and the rules could never change again.
const MAX_REVISIONS_AHEAD: u64 = 1 << 20;
/// Likewise, how far in the future a version from the other side of a failover may be.
const MAX_MILLIS_AHEAD: u64 = 86_400_000;

impl Draft<'_> {
    pub(super) fn set_rules(&mut self, signed: &Signed<RulesRecord>) -> Verdict {
        let RulesRecord { bucket, settings, .. } = signed.unverified();
        self.claim_of(signed.signer(), bucket)?;
        let old = self.get(&history::ruled(bucket.position()))?.unwrap_or_default();
        if settings.revision <= old.void_to || settings.rank() <= old.settings.rank() {
            return Ok(Effect::Settled);
        }
        let revision = settings.revision.max(old.settings.revision);
        require(revision - old.settings.revision <= MAX_REVISIONS_AHEAD, Refusal::MALFORMED)?;
        let settings = VersionSettings { revision, ..*settings };
        self.put(history::ruled(bucket.position()), &Ruled { settings, ..old });
        self.put(history::rules(bucket.position()), signed);
        self.ruled_buckets.push(bucket.position());
        Ok(Effect::Applied)
    }

    /// Ends the rules of a bucket that is being deleted.
    pub(super) fn void_rules(&mut self, bucket: &BucketName) -> Result<(), Error> {
        let position = bucket.position();
        if let Some(VersionSettings { revision, .. }) = self.version_settings(position)? {
            let settings = VersionSettings { revision, ..Default::default() };
            self.put(history::ruled(position), &Ruled { settings, void_to: revision });
            self.delete(history::rules(position));
        }
        Ok(())
    }

    /// Writes that do not depend on the key's state need not take turns. Each is dated after what its writer
    /// read, so one that lands beneath a newer version was concurrent with that version.
    ///
    /// `run` describes the segments that come in the same operation, if any do.
    pub(super) fn add_version(
        &mut self,
        new: &NewVersion,
        body: &Bytes,
        run: Option<Run>,
    ) -> Verdict {
        let record = new.record.unverified();
        let name = &record.name;
        let owner = new.record.signer();
        let claim = self.claim_of(owner, name.bucket())?;
        if let Some(kept) = self.get(&history::version(name, record.id))? {
            let is_same = kept.record() == Some(record);
            return require(is_same, Refusal::Superseded).map(|()| Effect::Settled);
        }
        if self.get(&history::removed(name, record.id))?.is_some() {
            return Ok(Effect::Settled);
        }
        self.standing(claim)?;
        let settings =
            self.version_settings(name.bucket().position())?.ok_or(Refusal::OutOfStep)?;
        let now = self.now(&new.clock)?;
        let version = KeptVersion::new(Origin::Written(new.record.clone()));
        let needs_retention = settings.default_retention.is_some() && record.manifest.is_some();
        let is_in_step = record.era == self.era()
            && record.id == VersionId::new(now.median, record.after, &new.clock.subject)
            && record.is_null == (settings.versioning != Versioning::Enabled)
            && (record.lock.retention.is_some() || !needs_retention);
        require(is_in_step, Refusal::OutOfStep)?;
        let may_lock = settings.allows_locks && version.can_be_locked();
        require(record.lock == Lock::default() || may_lock, Refusal::MALFORMED)?;

        let mut history = self.open_history(name)?;
        require(record.after <= history.top, Refusal::OutOfStep)?;
        if record.is_conditional || record.is_null {
            require(record.after == history.top, Refusal::Superseded)?;
            history.fence = record.id;
        }
        require(record.id >= history.fence, Refusal::Superseded)?;
        let replaced = history.null.filter(|_| record.is_null);
        require(
            new.replaces.as_ref().map(|it| it.unverified().id) == replaced,
            Refusal::OutOfStep,
        )?;

        if let Some((upload, manifest)) = version.upload().zip(version.manifest()) {
            require(self.is_referred_to(&upload)? == manifest.is_amended, Refusal::NoLease)?;
            if !manifest.is_amended {
                let unfinished = self.unfinished(owner, name, Some(upload.object))?;
                self.bind_upload(&upload, manifest, unfinished.is_some(), run)?;
                self.finish(unfinished);
            }
        }
        self.bodies.extend(version.body().map(|(key, _)| (key, Some(body.clone()))));
        self.push(&mut history, version)?;
        if let Some(removal) = &new.replaces {
            let null = self.get(&history::version(name, removal.unverified().id))?;
            self.remove_kept(&mut history, &null.ok_or(Refusal::Disk)?, removal, now.reached)?;
        }
        Ok(Effect::Applied)
    }

    pub(super) fn amend(&mut self, signed: &Signed<Amendment>, clock: &Clock) -> Verdict {
        let amendment = signed.unverified();
        let Amendment { name, id, era, revision, change } = amendment;
        self.claim_of(signed.signer(), name.bucket())?;
        let settings =
            self.version_settings(name.bucket().position())?.ok_or(Refusal::OutOfStep)?;
        self.open_history(name)?;
        let mut version = self.get(&history::version(name, *id))?.ok_or(Refusal::Superseded)?;
        if version.seen.has(amendment) {
            let is_same = version.amendment(change.aspect()) == Some(amendment);
            return require(is_same, Refusal::Superseded).map(|()| Effect::Settled);
        }
        let is_next = *revision - 1 == version.seen.revision(change.aspect(), *era);
        require(*era == self.era() && is_next, Refusal::OutOfStep)?;
        require(version.manifest().is_some(), Refusal::MALFORMED)?;
        if !matches!(change, Change::Tags { .. }) {
            require(settings.allows_locks && version.can_be_locked(), Refusal::MALFORMED)?;
            // An object from before the rules may have been released under another name.
            if let Some(upload) = version.upload() {
                let is_bound = self.upload_outcome(&upload)? == Some(UploadOutcome::Bound);
                require(is_bound, Refusal::NoLease)?;
            }
        }
        if let Change::Retention { retention, bypasses_governance } = *change
            && let Some(old) = version.lock().retention
        {
            let is_allowed = old.gives_way_to(retention, self.reached(clock)?, bypasses_governance);
            require(is_allowed, Refusal::Locked)?;
        }
        version.seen.add(amendment);
        version.amend(signed);
        self.put(history::version(name, *id), &version);
        Ok(Effect::Applied)
    }

    /// This rule also merges a removal from the other side of a failover, so no era is exempt from a lock.
    pub(super) fn remove_version(&mut self, signed: &Signed<Removal>, clock: &Clock) -> Verdict {
        let Removal { name, id, object, successor, .. } = signed.unverified();
        self.claim_of(signed.signer(), name.bucket())?;
        if let Some(removed) = self.get(&history::removed(name, *id))? {
            let is_same = removed.removal.as_ref() == Some(signed);
            return require(is_same, Refusal::Superseded).map(|()| Effect::Settled);
        }
        let mut history = self.open_history(name)?;
        require(*successor <= Some(history.top), Refusal::OutOfStep)?;
        if let Some(version) = self.get(&history::version(name, *id))? {
            // The write that it came with may have failed, because versioning was turned on.
            let settings = self.version_settings(name.bucket().position())?.unwrap_or_default();
            if let Some(next) = successor.filter(|_| settings.versioning == Versioning::Enabled) {
                let was_written = self.get(&history::version(name, next))?.is_some()
                    || self.get(&history::removed(name, next))?.is_some();
                require(was_written, Refusal::Superseded)?;
            }
            let reached = self.reached(clock)?;
            return self
                .remove_kept(&mut history, &version, signed, reached)
                .map(|()| Effect::Applied);
        }

        self.require_past(*id, clock)?;
        let removed = Removed { removal: Some(signed.clone()), seen: None };
        self.put(history::removed(name, *id), &removed);
        self.save_history(name, &mut history, *id);
        if let Some(upload) = object.map(|it| Upload::new(name.bucket(), it, signed.signer()))
            && self.upload_outcome(&upload)?.is_none()
        {
            let unfinished = self.unfinished(signed.signer(), name, *object)?;
            self.finish(unfinished);
            let revivable_from =
                self.allows_locks(upload.bucket)?.then(|| upload.object.begun().as_millis() as u64);
            let outcome = UploadOutcome::Removed { locked_until: 0, revivable_from };
            self.close(&upload, &outcome, Some(PendingDeletion::default()));
        }
        Ok(Effect::Applied)
    }

    fn remove_kept(
        &mut self,
        history: &mut History,
        version: &KeptVersion,
        removal: &Signed<Removal>,
        now_millis: u64,
    ) -> Result<(), Refusal> {
        let bypasses = removal.unverified().bypasses_governance;
        require(version.lock().allows_removal(now_millis, bypasses), Refusal::Locked)?;
        Ok(self.pull(history, version, Some(removal))?)
    }

    /// The time that `clock` proves. Readings by nodes that no longer vote do not count.
    pub(super) fn now(&self, clock: &Clock) -> Result<Now, Refusal> {
        require(!clock.readings.is_empty(), Refusal::Behind)?;
        let cluster = self.base.cluster();
        clock.now(cluster.quorum(), |key| cluster.view().is_voter(key)).ok_or(Refusal::OutOfStep)
    }

    /// A time that has certainly come, which is zero if the clock was not read.
    pub(super) fn reached(&self, clock: &Clock) -> Result<u64, Refusal> {
        if clock.readings.is_empty() { Ok(0) } else { Ok(self.now(clock)?.reached) }
    }

    /// Checks an id that this catalog has not dated.
    pub(super) fn require_past(&self, id: VersionId, clock: &Clock) -> Result<(), Refusal> {
        let latest = self.now(clock)?.median.saturating_add(MAX_MILLIS_AHEAD);
        require(id <= VersionId::last_at(latest), Refusal::OutOfStep)
    }
}
