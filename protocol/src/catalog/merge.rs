//! The rules for merging a name from the other side of a failover.

use datacube_overlay::Signed;
use datacube_storage::Error;

use super::draft::Draft;
use super::history;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{Conflict, Item, MAX_PARTS, NameRecord, Upload, UploadOutcome};

/// Conflicts are rare: each needs its own failover, or another owner's claim to the bucket during
/// one.
const MAX_CONFLICTS_PER_OWNER: usize = 16;
/// The limit on one name's conflicts from all owners other than the bucket's, so that they cannot
/// crowd out the bucket's owner. A name's conflicts are one catalog entry, which must fit in a
/// message after a full page of other entries.
const MAX_FOREIGN_CONFLICTS: usize = 24;

const MAX_REVIVED_PARTS: usize = 10 * MAX_PARTS as usize;

/// What the outcome of a record's upload in this catalog allows the record to become.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Prospect {
    Sound,
    /// It may be kept as a conflict, but must not replace anything.
    Doubtful,
    Over,
}

impl Draft<'_> {
    /// Merges a record from the other side of a failover. If neither it nor the current record
    /// overwrote the other, the higher version becomes current and the lower becomes a conflict. A
    /// record always becomes a conflict if, in this catalog, its bucket belongs to another owner.
    pub(super) fn merge(&mut self, signed: &Signed<NameRecord>) -> Verdict {
        let record = signed.unverified();
        let owner = signed.signer();
        let claim = self.bucket(record.name.bucket())?.ok_or(Refusal::NoSuchBucket)?;
        let owns_bucket = claim.signer() == owner;
        if owns_bucket && self.get(&history::of(&record.name))?.is_some() {
            return self.atomically(|draft| draft.merge_name(signed));
        }
        let current = self.name(&record.name)?.filter(|_| owns_bucket);
        let mut conflicts = self.conflicts(&record.name)?;
        let upload = Upload::of_name(signed);
        let level = self.base.level()?;
        let prospect =
            upload.map_or(Ok(Prospect::Sound), |upload| self.prospect(&upload, record, level))?;
        let is_doubtful = prospect == Prospect::Doubtful;
        let overwrote = |later: &NameRecord, earlier: &NameRecord| match level {
            Level::ONE => later.covers(earlier.era, earlier.version),
            _ => later.descends_from(earlier),
        };
        let own = conflicts
            .iter()
            .map(|conflict| &conflict.record)
            .filter(|other| other.signer() == owner);
        let known = own.chain(&current).map(Signed::unverified);
        let has_twin = known.clone().any(|other| other.object() == record.object());
        let is_repeat = known.clone().any(|other| {
            repeats(record, other, level) && !(record.is_amended() && overwrote(record, other))
        });
        // A repeated inline write has a body of its own. Its holders may drop that only once the catalog
        // shows the record as discarded.
        let leaves_body = level >= Level::TWO && record.body_hash().is_some();
        if prospect == Prospect::Over
            || known.clone().any(|other| overwrote(other, record))
            || (is_repeat && !leaves_body)
        {
            return Ok(Effect::Settled);
        }
        require(record.era < self.view().era(), Refusal::OutOfStep)?;

        let rank = |record: &NameRecord| (record.version, record.era);
        let old = current.as_ref().map(Signed::unverified);
        let wins = owns_bucket
            && !is_doubtful
            && !is_repeat
            && old.is_none_or(|old| rank(record) > rank(old));
        let is_overwritten = |other: &NameRecord| overwrote(record, other);
        let is_stale = |it: &mut Conflict| {
            !is_doubtful
                && !is_repeat
                && it.record.signer() == owner
                && is_overwritten(it.record.unverified())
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
            is_discarded: is_repeat || record.unverified().manifest.is_none(),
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

        if let Some(upload) = upload.filter(|_| level >= Level::TWO) {
            self.revive(&upload, has_twin)?;
        }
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
        if is_repeat {
            self.drop_body(Some(signed));
        } else {
            self.items.extend(record.body(owner).map(|(key, _)| Item::Body(key)));
        }
        Ok(Effect::Applied)
    }

    fn prospect(
        &self,
        upload: &Upload,
        record: &NameRecord,
        level: Level,
    ) -> Result<Prospect, Error> {
        Ok(match self.upload_outcome(upload)? {
            None | Some(UploadOutcome::Bound | UploadOutcome::Removed { .. }) => Prospect::Sound,
            Some(UploadOutcome::Aborted(era)) if era == record.era => Prospect::Over,
            // Either the abort is forged, or the write failed and has lost its segments.
            Some(UploadOutcome::Aborted(_)) => Prospect::Doubtful,
            Some(UploadOutcome::Released(release))
                if release.unverified().is_abort && level >= Level::TWO =>
            {
                match self.abort_era(upload)? {
                    Some(era) if era == record.era => Prospect::Over,
                    Some(_) => Prospect::Sound,
                    None => Prospect::Doubtful,
                }
            }
            Some(UploadOutcome::Released(_)) => Prospect::Over,
        })
    }

    /// Takes back what this catalog has done toward erasing `upload`. If it has completed the upload
    /// too, it may have released parts that the other completion uses. Nothing changes if this fails.
    pub(super) fn revive(&mut self, upload: &Upload, has_twin: bool) -> Result<(), Error> {
        let limit = if has_twin { MAX_REVIVED_PARTS } else { 0 };
        for key in self.keys_under(&table::outcomes_of(upload), None, limit)? {
            table::upload_of(&key.0).inspect(|part| self.delete(table::pending_deletion(part)));
            self.delete(key);
        }
        self.delete(table::pending_deletion(upload));
        self.delete(table::abort_era(upload));
        Ok(())
    }
}

/// Whether `record` adds nothing to `other`, because both bind the same object.
fn repeats(record: &NameRecord, other: &NameRecord, level: Level) -> bool {
    let Some((new, old)) = record.manifest.as_ref().zip(other.manifest.as_ref()) else {
        return false;
    };
    // The two sides can complete one upload with different parts, or give one object different
    // attributes.
    let is_distinct = new.layout != old.layout || (new.is_amended && new != old);
    new.id == old.id && (level == Level::ONE || !is_distinct)
}

#[cfg(test)]
mod tests {
    use datacube_overlay::transport::MAX_HEAD_BYTES;
    use datacube_overlay::{Era, Id, encoding};

    use super::*;
    use crate::catalog::merge_tests::write;
    use crate::fixtures::{ALICE, signed};
    use crate::records::{
        Extent, Index, Layout, MAX_DESCRIPTION_BYTES, MAX_INDEXES, MAX_KEY_BYTES,
    };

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
