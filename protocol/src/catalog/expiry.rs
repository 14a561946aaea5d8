//! Carrying out lifecycle rules. Any node may ask for an expiry: every follower checks it against the rules that
//! the owner signed, and against a quorum's clocks.

use datacube_overlay::{Id, encoding};
use datacube_storage::Error;

use super::draft::Draft;
use super::history::{self, Selector, Versions};
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::{
    Clock, Expiring, ExpiryRule, KeptVersion, MultipartUpload, ObjectId, ObjectName, Origin,
    PendingDeletion, RulesRecord, Upload, UploadOutcome, VersionId, Versioning, due,
};

/// When `version` expires under `rules`, if nothing else changes. The time is in milliseconds since 1970.
pub fn expiry_of_version(
    catalog: &impl Tables,
    rules: &RulesRecord,
    version: &KeptVersion,
) -> Result<Option<u64>, Error> {
    let name = version.name();
    let created = version.created_millis();
    let is_match = |rule: &&ExpiryRule| rule.matches(name.key(), version.size(), version.tags());
    let mut times = Vec::new();
    for rule in rules.expiries.iter().filter(is_match) {
        let by_age = rule.current_after.map(|age| due(created, age));
        match (version.replaced_millis, version.manifest()) {
            (Some(replaced), _) => {
                if let Some(age) = rule.old_after
                    && !is_among_newest(catalog, version, rule.old_kept)?
                {
                    times.push(due(replaced.max(created), age));
                }
            }
            (None, Some(_)) => times.extend(by_age.into_iter().chain(rule.current_from)),
            (None, None) if catalog.head(name, Selector::Current)?.versions == 1 => {
                times.extend(by_age.into_iter().chain(rule.removes_lone_markers.then_some(0)));
            }
            (None, None) => {}
        }
    }
    let Some(soonest) = times.into_iter().min() else { return Ok(None) };
    // A lock does not stop a delete marker from being put on top, but it stops a removal.
    let lock = match (version.is_current(), rules.settings.versioning) {
        (false, _) => Some(version.lock()),
        (true, Versioning::Enabled) => None,
        (true, _) => catalog.head(name, Selector::Null)?.version.map(|null| null.lock()),
    };
    let lock = lock.unwrap_or_default();
    Ok((!lock.is_held).then(|| soonest.max(lock.end_millis())))
}

/// When `upload` is aborted under `rules`.
pub fn expiry_of_upload(rules: &RulesRecord, upload: &MultipartUpload) -> Option<u64> {
    let rules = rules.expiries.iter().filter(|it| upload.name.key().starts_with(&it.prefix));
    rules.filter_map(|rule| Some(due(upload.started_millis, rule.uploads_after?))).min()
}

/// Whether `version` is one of the `count` newest old versions of its key.
fn is_among_newest(catalog: &impl Tables, version: &KeptVersion, count: u8) -> Result<bool, Error> {
    if count == 0 {
        return Ok(false);
    }
    let own = history::version(version.name(), version.id());
    let newest =
        catalog.keys_under(&history::versions(version.name()), None, usize::from(count) + 1)?;
    Ok(newest.iter().any(|key| key.0 == own.0))
}

impl Draft<'_> {
    pub(super) fn expire(&mut self, name: &ObjectName, what: Expiring, clock: &Clock) -> Verdict {
        let id = match what {
            Expiring::Upload(object) => return self.expire_upload(name, object, clock),
            Expiring::Current(id) | Expiring::Old(id) => id,
        };
        let version = self.head(name, Selector::Id(id))?.version;
        let Some(version) = version.filter(|it| Expiring::of(it) == what) else {
            return Ok(Effect::Settled);
        };
        let (rules, now) = self.rules_and_time(name, clock)?;
        let is_due = expiry_of_version(self, &rules, &version)?.is_some_and(|due| due <= now);
        require(is_due, Refusal::OutOfStep)?;

        let mut history = self.open_history(name)?;
        let versioning = rules.settings.versioning;
        let is_only = versioning == Versioning::Off && history.versions == 1 && version.is_null;
        if !version.is_current() || version.manifest().is_none() || is_only {
            self.pull(&mut history, &version, None)?;
            return Ok(Effect::Applied);
        }
        let is_null = versioning != Versioning::Enabled;
        if let Some(null) = self.head(name, Selector::Null)?.version.filter(|_| is_null) {
            self.pull(&mut history, &null, None)?;
        }
        let random = Id(encoding::digest("datacube expiry 1", &(name, id)));
        let marker = VersionId::new(now, history.top, &random);
        history.fence = marker;
        let marker = KeptVersion::new(Origin::Expiry(name.clone(), marker));
        self.push(&mut history, KeptVersion { is_null, ..marker })?;
        Ok(Effect::Applied)
    }

    fn expire_upload(&mut self, name: &ObjectName, object: ObjectId, clock: &Clock) -> Verdict {
        let Some(signed) = self.get(&table::multipart(name, object))? else {
            return Ok(Effect::Settled);
        };
        let (rules, now) = self.rules_and_time(name, clock)?;
        let is_due = expiry_of_upload(&rules, signed.unverified()).is_some_and(|due| due <= now);
        require(is_due, Refusal::OutOfStep)?;
        let unfinished = self.unfinished(signed.signer(), name, Some(object))?;
        self.finish(unfinished);
        // The same id may have been opened under several keys, and completed under one.
        let upload = Upload::new(name.bucket(), object, signed.signer());
        if self.upload_outcome(&upload)?.is_none() {
            let revivable_from = Some(signed.unverified().started_millis);
            let outcome = UploadOutcome::Removed { locked_until: 0, revivable_from };
            self.close(&upload, &outcome, Some(PendingDeletion::default()));
        }
        Ok(Effect::Applied)
    }

    /// The clock must have been read for these very rules. Older readings could date a delete marker before the
    /// rules that caused it.
    fn rules_and_time(
        &self,
        name: &ObjectName,
        clock: &Clock,
    ) -> Result<(RulesRecord, u64), Refusal> {
        let signed = self.rules(name.bucket().position())?.ok_or(Refusal::OutOfStep)?;
        require(clock.subject == RulesRecord::subject(&signed), Refusal::OutOfStep)?;
        Ok((signed.unverified().clone(), self.now(clock)?.reached))
    }
}
