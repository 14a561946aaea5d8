//! Adds a version to its key or takes one away, and keeps the key's history, the listing, the tally and the
//! references to uploads in step. It checks nothing: that is up to the rules that call it.

use datacube_overlay::Signed;
use datacube_storage::Error;

use super::draft::Draft;
use super::history::{self, History, Removed, VersionTally, Versions};
use super::table::{self, Tables};
use crate::records::{
    BucketName, KeptVersion, NameRecord, ObjectName, PendingDeletion, Removal, Upload,
    UploadOutcome, VersionId,
};

/// Adds an amount to a sum, or takes it away.
type Apply = fn(u64, u64) -> u64;

impl Draft<'_> {
    /// The history of a key. If it has none yet, its name record becomes its first version.
    pub(super) fn open_history(&mut self, name: &ObjectName) -> Result<History, Error> {
        if let Some(history) = self.get(&history::of(name))? {
            return Ok(history);
        }
        let bucket = name.bucket();
        if self.version_settings(bucket.position())?.is_none() {
            self.put(history::ruled(bucket.position()), &Default::default());
        }
        let mut history = History::default();
        let Some(signed) = self.name(name)? else { return Ok(history) };
        let record = signed.unverified();
        let lineage = NameRecord { manifest: None, ..record.clone() };
        if let Some(version) = KeptVersion::of_name(signed.clone()) {
            if let Some(mut tally) = self.tally(bucket)? {
                tally.replace(Some(record), &lineage);
                self.put(table::tally(bucket), &tally);
            }
            self.delete(table::name(bucket, name.key()));
            self.push(&mut history, version)?;
        }
        history.top = VersionId::of_name(record.era, record.version);
        history.lineage = Some(lineage);
        self.put(history::of(name), &history);
        Ok(history)
    }

    /// Adds `version` in the place that its id gives it.
    pub(super) fn push(
        &mut self,
        history: &mut History,
        mut version: KeptVersion,
    ) -> Result<(), Error> {
        let name = version.name().clone();
        let id = version.id();
        let created = version.created_millis();
        version.replaced_millis =
            history.current.filter(|it| *it > id).map(|it| it.millis().max(created));
        if version.is_current()
            && let Some(previous) = history.current.replace(id)
        {
            self.change_version(&name, previous, |it| it.replaced_millis = Some(created))?;
        }
        // After a merge, two versions may have been written as `null`. The older one then goes by its id.
        version.is_null &= history.null < Some(id);
        if version.is_null
            && let Some(previous) = history.null.replace(id)
        {
            self.change_version(&name, previous, |it| it.is_null = false)?;
        }
        self.refer(&version)?;
        self.save_version(&version)?;
        history.versions += 1;
        self.save_history(&name, history, id);
        Ok(())
    }

    /// Removes `version` for good. If it was current, the next newest becomes current.
    pub(super) fn pull(
        &mut self,
        history: &mut History,
        version: &KeptVersion,
        removal: Option<&Signed<Removal>>,
    ) -> Result<(), Error> {
        let name = version.name();
        let id = version.id();
        self.tally_version(version, u64::wrapping_sub)?;
        self.delete(history::version(name, id));
        let removed = Removed { removal: removal.cloned(), seen: Some(version.seen.clone()) };
        self.put(history::removed(name, id), &removed);
        if version.is_current() {
            self.delete(history::live(name.bucket(), name.key()));
            let next = self.keys_under(&history::versions(name), None, 1)?.pop();
            history.current = next.map_or(Ok(None), |key| self.get(&key))?.map(|it| it.id());
            if let Some(next) = history.current {
                self.change_version(name, next, |it| it.replaced_millis = None)?;
            }
        }
        history.null = history.null.filter(|null| *null != id);
        history.versions = history.versions.saturating_sub(1);
        self.bodies.extend(version.body().map(|(key, _)| (key, None)));
        self.unrefer(version, removal.is_some_and(|it| it.unverified().successor.is_some()))?;
        self.save_history(name, history, id);
        Ok(())
    }

    /// Stores `history`, after a change to the version `id`.
    pub(super) fn save_history(&mut self, name: &ObjectName, history: &mut History, id: VersionId) {
        history.top = id.max(VersionId(history.top.0.saturating_add(1)));
        self.put(history::of(name), history);
        self.last_name = Some(name.clone());
    }

    fn change_version(
        &mut self,
        name: &ObjectName,
        id: VersionId,
        change: impl FnOnce(&mut KeptVersion),
    ) -> Result<(), Error> {
        let mut version = self.get(&history::version(name, id))?.ok_or(Error::Corrupt)?;
        self.tally_version(&version, u64::wrapping_sub)?;
        change(&mut version);
        self.save_version(&version)
    }

    fn save_version(&mut self, version: &KeptVersion) -> Result<(), Error> {
        let name = version.name();
        self.put(history::version(name, version.id()), version);
        let live = history::live(name.bucket(), name.key());
        match version.manifest() {
            _ if !version.is_current() => {}
            Some(_) => self.put(live, &version.id()),
            None => self.delete(live),
        }
        self.tally_version(version, u64::wrapping_add)
    }

    fn tally_version(&mut self, version: &KeptVersion, apply: Apply) -> Result<(), Error> {
        let Some(manifest) = version.manifest() else { return Ok(()) };
        self.change_tally(version.name().bucket(), |tally| {
            if version.is_current() {
                tally.objects = apply(tally.objects, 1);
                tally.bytes = apply(tally.bytes, manifest.size);
            } else {
                tally.old_versions = apply(tally.old_versions, 1);
            }
            if manifest.body_hash().is_some() {
                tally.stored_bytes = apply(tally.stored_bytes, manifest.size);
            }
        })
    }

    fn change_tally(
        &mut self,
        bucket: &BucketName,
        change: impl FnOnce(&mut VersionTally),
    ) -> Result<(), Error> {
        let mut tally = self.get(&history::tally(bucket))?.unwrap_or_default();
        change(&mut tally);
        self.put(history::tally(bucket), &tally);
        Ok(())
    }

    fn refer(&mut self, version: &KeptVersion) -> Result<(), Error> {
        let Some(upload) = version.upload() else { return Ok(()) };
        let mut references = self.get(&table::references(&upload))?.unwrap_or_default();
        if references.versions == 0 {
            references.size = version.size();
            references.first_millis = u64::MAX;
            references.spare_parts =
                version.record().map(|it| it.spare_parts.clone()).unwrap_or_default();
            self.change_tally(version.name().bucket(), |tally| {
                tally.stored_bytes = tally.stored_bytes.wrapping_add(references.size);
            })?;
        }
        references.versions += 1;
        references.first_millis = references.first_millis.min(version.created_millis());
        self.put(table::references(&upload), &references);
        Ok(())
    }

    /// Ends the upload of `version`, if nothing else needs it.
    fn unrefer(&mut self, version: &KeptVersion, is_overwritten: bool) -> Result<(), Error> {
        let Some(upload) = version.upload() else { return Ok(()) };
        let mut references = self.get(&table::references(&upload))?.ok_or(Error::Corrupt)?;
        references.versions = references.versions.saturating_sub(1);
        references.locked_until =
            references.locked_until.max(version.lock().compliance_end_millis());
        if references.versions > 0 {
            self.put(table::references(&upload), &references);
            return Ok(());
        }
        self.delete(table::references(&upload));
        let bucket = version.name().bucket();
        self.change_tally(bucket, |tally| {
            tally.stored_bytes = tally.stored_bytes.wrapping_sub(references.size);
        })?;
        // A conflict keeps its object until it is discarded.
        let conflicts = self.conflicts(version.name())?;
        if conflicts
            .iter()
            .any(|it| !it.is_discarded && Upload::of_name(&it.record) == Some(upload))
        {
            return Ok(());
        }
        let outcome = UploadOutcome::Removed {
            locked_until: references.locked_until,
            revivable_from: self.allows_locks(upload.bucket)?.then_some(references.first_millis),
        };
        let segments = PendingDeletion::segments_in(version.manifest());
        self.close(&upload, &outcome, Some(PendingDeletion { segments, is_overwritten }));
        Ok(())
    }
}
