//! The rules for binding the next version of a name.

use bytes::Bytes;
use datacube_overlay::Signed;

use super::draft::Draft;
use super::history::Versions;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use super::tally::Tally;
use super::write::Run;
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{
    Layout, Manifest, NameRecord, ObjectId, PendingDeletion, Release, Upload, UploadOutcome,
};

impl Draft<'_> {
    /// `run` describes the segments that come in the same operation, if any do.
    pub(super) fn bind(
        &mut self,
        signed: &Signed<NameRecord>,
        body: &Bytes,
        release: Option<&Signed<Release>>,
        run: Option<Run>,
    ) -> Verdict {
        let record = signed.unverified();
        let owner = signed.signer();
        let claim = self.claim_of(owner, record.name.bucket())?;
        let previous = self.name(&record.name)?;
        let old = previous.as_ref().map(Signed::unverified);
        let era = self.view().era();
        let write_id =
            record.write_id.map(|write_id| Upload::new(record.name.bucket(), write_id, owner));
        if let Some(old) = old.filter(|old| old.covers(record.era, record.version)) {
            let has_landed = match write_id {
                Some(write_id) => self.upload_outcome(&write_id)? == Some(UploadOutcome::Bound),
                // Once a later version is in place, the catalog cannot tell whether this record was
                // ever bound. That does not matter if a blind write has been bound since the writer
                // read the name: the result is as if this write took effect just before the blind
                // one. If no blind write has been bound since, this record was not bound either.
                None => old.version > record.version && old.last_blind >= record.version,
            };
            return require(old == record || has_landed, Refusal::Superseded)
                .map(|()| Effect::Settled);
        }
        self.standing(claim)?;
        // The writer then reads the name again, and learns that the bucket takes versions.
        let is_ruled = self.version_settings(record.name.bucket().position())?.is_some();
        require(!is_ruled, Refusal::OutOfStep)?;
        let next = NameRecord::after(old, record.name.clone(), era, record.manifest.clone());
        let mut upload = Upload::of_name(signed);
        let mut replaced = previous.as_ref().and_then(Upload::of_name);
        if record.is_amended() {
            require(old.map(contents) == Some(contents(record)), Refusal::OutOfStep)?;
            (upload, replaced) = (None, None);
        }
        let is_next = *record == next.with_write_id(old, record.write_id);
        require(is_next && release.map(Upload::of_release) == replaced, Refusal::OutOfStep)?;
        if let Some(write_id) = &write_id {
            // The conditional-write id must be unused. If it had a lease, the lease could expire,
            // and an upload that is bound must never be aborted.
            require(
                self.upload_outcome(write_id)?.is_none() && self.lease(write_id)?.is_none(),
                Refusal::MALFORMED,
            )?;
        }
        let tally = self.tally(record.name.bucket())?;
        // A conflict that shares the replaced object keeps it, until the conflict is discarded.
        let is_shared = match release {
            Some(release) if self.base.level()? >= Level::TWO => {
                self.conflicts(&record.name)?.iter().any(|it| it.keeps(release))
            }
            _ => false,
        };
        let unfinished =
            self.unfinished(owner, &record.name, upload.map(|upload| upload.object))?;
        if let Some((upload, manifest)) = upload.as_ref().zip(record.manifest.as_ref()) {
            self.bind_upload(upload, manifest, unfinished.is_some(), run)?;
        }
        self.finish(unfinished);
        write_id
            .inspect(|write_id| self.put(table::upload_outcome(write_id), &UploadOutcome::Bound));
        if let Some((release, old)) = release.zip(old).filter(|_| !is_shared) {
            let pending_deletion = PendingDeletion::of(old, record.manifest.is_some());
            self.close(
                &Upload::of_release(release),
                &UploadOutcome::Released(release.clone().into()),
                Some(pending_deletion),
            );
        }
        self.make_current(signed, old, tally);
        self.drop_body(previous.as_ref());
        self.bodies.extend(record.body(owner).map(|(key, _)| (key, Some(body.clone()))));
        Ok(Effect::Applied)
    }

    /// Marks `upload` as bound, if it is open: as a multipart upload, in this `run`, or by a lease.
    pub(super) fn bind_upload(
        &mut self,
        upload: &Upload,
        manifest: &Manifest,
        is_multipart: bool,
        run: Option<Run>,
    ) -> Result<(), Refusal> {
        let is_leased = run.is_some_and(|run| run.is_whole) || self.live_lease(upload)?.is_some();
        require(is_multipart || is_leased, Refusal::NoLease)?;
        self.require_segments(manifest, run)?;
        self.close(upload, &UploadOutcome::Bound, None);
        Ok(())
    }

    pub(super) fn make_current(
        &mut self,
        signed: &Signed<NameRecord>,
        previous: Option<&NameRecord>,
        tally: Option<Tally>,
    ) {
        let NameRecord { name, manifest, .. } = signed.unverified();
        if let Some(mut tally) = tally {
            tally.replace(previous, signed.unverified());
            self.put(table::tally(name.bucket()), &tally);
        }
        let live = table::name(name.bucket(), name.key());
        let dead = table::tombstone(name);
        let (now, other) = if manifest.is_some() { (live, dead) } else { (dead, live) };
        self.put(now, signed);
        if previous.is_some_and(|previous| previous.manifest.is_some() != manifest.is_some()) {
            self.delete(other);
        }
        self.last_name = Some(name.clone());
    }

    pub(super) fn drop_body(&mut self, record: Option<&Signed<NameRecord>>) {
        let body = record.and_then(|record| record.unverified().body(record.signer()));
        self.bodies.extend(body.map(|(key, _)| (key, None)));
    }
}

/// The fields that an amendment must not change.
fn contents(record: &NameRecord) -> Option<(ObjectId, &Layout)> {
    record.manifest.as_ref().map(|manifest| (manifest.id, &manifest.layout))
}
