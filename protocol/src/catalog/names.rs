//! The rules for names: binding the next version, and merging a record from the other side of a
//! failover.

use bytes::Bytes;
use datacube_overlay::Signed;

use super::draft::Draft;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use super::tally::Tally;
use crate::error::{Refusal, require};
use crate::records::{
    Conflict, Item, Layout, NameRecord, ObjectId, PendingDeletion, Release, Upload, UploadOutcome,
};

/// Conflicts are rare: each needs its own failover, or another owner's claim to the bucket during
/// one.
const MAX_CONFLICTS_PER_OWNER: usize = 16;
/// The limit on one name's conflicts from all owners other than the bucket's, so that they cannot
/// crowd out the bucket's owner. A name's conflicts are one catalog entry, which must fit in a
/// message after a full page of other entries.
const MAX_FOREIGN_CONFLICTS: usize = 24;

impl Draft<'_> {
    pub(super) fn bind(
        &mut self,
        signed: &Signed<NameRecord>,
        body: &Bytes,
        release: Option<&Signed<Release>>,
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
        let unfinished =
            self.unfinished(owner, &record.name, upload.map(|upload| upload.object))?;
        if let Some(upload) = &upload {
            require(unfinished.is_some() || self.live_lease(upload)?.is_some(), Refusal::NoLease)?;
            self.close(upload, &UploadOutcome::Bound, None);
        }
        self.finish(unfinished);
        write_id
            .inspect(|write_id| self.put(table::upload_outcome(write_id), &UploadOutcome::Bound));
        if let Some((release, old)) = release.zip(old) {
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

    /// Merges a record from the other side of a failover. If neither it nor the current record
    /// overwrote the other, the higher version becomes current and the lower becomes a conflict. A
    /// record always becomes a conflict if, in this catalog, its bucket belongs to another owner.
    pub(super) fn merge(&mut self, signed: &Signed<NameRecord>) -> Verdict {
        let record = signed.unverified();
        let owner = signed.signer();
        let claim = self.bucket(record.name.bucket())?.ok_or(Refusal::NoSuchBucket)?;
        let owns_bucket = claim.signer() == owner;
        let current = self.name(&record.name)?.filter(|_| owns_bucket);
        let mut conflicts = self.conflicts(&record.name)?;
        let upload = Upload::of_name(signed);
        let outcome = upload.map(|upload| self.upload_outcome(&upload)).transpose()?.flatten();
        // If the upload was aborted, then either the abort is forged or the write failed and has
        // lost its segments. So the record may be kept as a conflict, but must not replace
        // anything.
        let is_doubtful = matches!(outcome, Some(UploadOutcome::Aborted(_)));
        let is_over = matches!(outcome, Some(UploadOutcome::Released(_)))
            || outcome == Some(UploadOutcome::Aborted(record.era));
        let own = conflicts
            .iter()
            .map(|conflict| &conflict.record)
            .filter(|other| other.signer() == owner);
        let mut known = own.chain(&current).map(Signed::unverified);
        let is_known = known.any(|other| {
            let is_twin = other.object().is_some() && other.object() == record.object();
            let is_amendment = record.is_amended() && record.covers(other.era, other.version);
            other.covers(record.era, record.version) || (is_twin && !is_amendment)
        });
        if is_over || is_known {
            return Ok(Effect::Settled);
        }
        require(record.era < self.view().era(), Refusal::OutOfStep)?;

        let rank = |record: &NameRecord| (record.version, record.era);
        let old = current.as_ref().map(Signed::unverified);
        let wins = owns_bucket && !is_doubtful && old.is_none_or(|old| rank(record) > rank(old));
        let is_overwritten = |other: &NameRecord| record.covers(other.era, other.version);
        let is_stale = |it: &mut Conflict| {
            !is_doubtful && it.record.signer() == owner && is_overwritten(it.record.unverified())
        };
        let stale = Vec::from_iter(conflicts.extract_if(.., is_stale));
        let loser = if wins {
            current.clone().filter(|old| !is_overwritten(old.unverified()))
        } else {
            Some(signed.clone())
        };
        // A tombstone that loses has no data to fetch. It is kept as a discarded conflict, only so
        // that the versions that it deleted are not merged in again.
        conflicts.extend(loser.map(|record| Conflict {
            is_discarded: record.unverified().manifest.is_none(),
            record,
        }));
        let own = conflicts.iter().filter(|conflict| conflict.record.signer() == owner);
        let foreign =
            conflicts.iter().filter(|conflict| conflict.record.signer() != claim.signer());
        require(
            own.count() <= MAX_CONFLICTS_PER_OWNER && foreign.count() <= MAX_FOREIGN_CONFLICTS,
            Refusal::Busy,
        )?;
        let unfinished = self.unfinished(owner, &record.name, record.object())?;
        let tally = self.tally(record.name.bucket())?;

        self.finish(unfinished);
        upload.inspect(|upload| self.close(upload, &UploadOutcome::Bound, None));
        stale.iter().for_each(|conflict| self.drop_body(Some(&conflict.record)));
        if wins {
            self.make_current(signed, old, tally);
            self.drop_body(current.as_ref().filter(|old| is_overwritten(old.unverified())));
        }
        let key = table::conflicts(record.name.bucket(), record.name.key());
        match conflicts.is_empty() {
            true if stale.is_empty() => {}
            true => self.delete(key),
            false => self.put(key, &conflicts),
        }
        self.items.extend(record.body(owner).map(|(key, _)| Item::Body(key)));
        Ok(Effect::Applied)
    }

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

    fn make_current(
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

    fn drop_body(&mut self, record: Option<&Signed<NameRecord>>) {
        let body = record.and_then(|record| record.unverified().body(record.signer()));
        self.bodies.extend(body.map(|(key, _)| (key, None)));
    }
}

/// The fields that an amendment must not change.
fn contents(record: &NameRecord) -> Option<(ObjectId, &Layout)> {
    record.manifest.as_ref().map(|manifest| (manifest.id, &manifest.layout))
}

#[cfg(test)]
mod tests {
    use datacube_overlay::transport::MAX_HEAD_BYTES;
    use datacube_overlay::{Era, Id, encoding};

    use super::*;
    use crate::catalog::merge_tests::write;
    use crate::fixtures::{ALICE, signed};
    use crate::records::{Extent, Index, MAX_DESCRIPTION_BYTES, MAX_INDEXES, MAX_KEY_BYTES};

    #[test]
    fn the_most_conflicts_of_the_longest_record_leave_room_in_a_message_for_a_page() {
        let id = Id([0; 32]);
        let mut record = write(ALICE, None, 0, 1).unverified().clone();
        let extent =
            Extent { segment: id, content: id, root: id.0, salt: [0; 16], plain_bytes: u32::MAX };
        record.name = format!("{}/{}", "b".repeat(63), "k".repeat(MAX_KEY_BYTES)).parse().unwrap();
        record.earlier = vec![(Era::of(u64::MAX), u64::MAX); 16];
        let manifest = record.manifest.as_mut().unwrap();
        manifest.description = vec![0; MAX_DESCRIPTION_BYTES].into();
        manifest.layout =
            Layout::Indexed(vec![Index { extent, covered_bytes: u64::MAX }; MAX_INDEXES]);
        let conflict = Conflict { record: signed(ALICE, record), is_discarded: false };
        let entry =
            encoding::encode(&vec![conflict; MAX_CONFLICTS_PER_OWNER + MAX_FOREIGN_CONFLICTS]);
        assert!(entry.len() + (640 << 10) <= MAX_HEAD_BYTES, "{}", entry.len());
    }
}
