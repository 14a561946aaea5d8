//! The rules for names: binding the next version, and merging one from across a succession.

use bytes::Bytes;
use datacube_overlay::Signed;

use super::rules::Verdict;
use super::{Draft, Effect, Tables, table};
use crate::Refusal;
use crate::error::require;
use crate::records::{Fate, Grave, Item, NameRecord, Release, Upload, Variant};

/// Each takes a succession of its own, or another owner's claim to the bucket in one.
const MAX_VARIANTS_PER_OWNER: usize = 16;
const MAX_VARIANTS: usize = 64;

impl Draft<'_> {
    pub(super) fn bind(
        &mut self,
        signed: &Signed<NameRecord>,
        body: &Bytes,
        release: Option<&Signed<Release>>,
    ) -> Verdict {
        let record = signed.unverified();
        self.require_bucket(record.name.bucket(), signed.signer())?;
        let previous = self.name(&record.name)?;
        let (old, era) = (previous.as_ref().map(Signed::unverified), self.view().era());
        if let Some(old) = old.filter(|old| old.covers(record.era, record.version)) {
            // With a later version in place, there is no telling whether this one ever was, and no
            // need to. Its writer read the version before, so the later one was begun and bound
            // while this write was under way. It is as if this write landed just before that one.
            return require(old == record || old.version > record.version, Refusal::Superseded)
                .map(|()| Effect::Settled);
        }
        let is_next =
            *record == NameRecord::after(old, record.name.clone(), era, record.manifest.clone());
        let (upload, replaced) =
            (Upload::of_name(signed), previous.as_ref().and_then(Upload::of_name));
        require(is_next && release.map(Upload::of_release) == replaced, Refusal::OutOfStep)?;
        if let Some(upload) = &upload {
            require(self.lease(upload)?.is_some(), Refusal::NoLease)?;
            self.close(upload, &Fate::Bound, None);
        }
        if let Some((release, old)) = release.zip(old) {
            let grave = Grave::of(old, record.manifest.is_some());
            self.close(
                &Upload::of_release(release),
                &Fate::Released(release.clone().into()),
                Some(grave),
            );
        }
        self.make_current(signed, old);
        self.drop_body(old);
        self.bodies.extend(record.body().map(|(key, _)| (key, Some(body.clone()))));
        Ok(Effect::Applied)
    }

    /// Of two records neither of which was written over the other, the higher version becomes the
    /// name and the other a variant. So does any record in a bucket that is another owner's here.
    pub(super) fn merge(&mut self, signed: &Signed<NameRecord>) -> Verdict {
        let (record, owner) = (signed.unverified(), signed.signer());
        let owns_bucket =
            self.bucket(record.name.bucket())?.ok_or(Refusal::NoSuchBucket)?.signer() == owner;
        let (current, mut variants) =
            (self.name(&record.name)?.filter(|_| owns_bucket), self.variants(&record.name)?);
        let upload = Upload::of_name(signed);
        let fate = upload.map(|upload| self.fate(&upload)).transpose()?.flatten();
        // Either the other side has finished it, or it is a write that failed here and has lost its
        // segments. So it may be kept, and must not take the place of anything.
        let is_doubtful = matches!(fate, Some(Fate::Aborted(_)));
        let is_over =
            matches!(fate, Some(Fate::Released(_))) || fate == Some(Fate::Aborted(record.era));
        let own =
            variants.iter().map(|variant| &variant.record).filter(|other| other.signer() == owner);
        let mut known = own.chain(&current).map(Signed::unverified);
        let is_known = known.any(|other| {
            other.covers(record.era, record.version)
                || (other.object().is_some() && other.object() == record.object())
        });
        if is_over || is_known {
            return Ok(Effect::Settled);
        }
        require(record.era < self.view().era(), Refusal::OutOfStep)?;

        let rank = |record: &NameRecord| (record.version, record.era);
        let old = current.as_ref().map(Signed::unverified);
        let wins = owns_bucket && !is_doubtful && old.is_none_or(|old| rank(record) > rank(old));
        let is_overwritten = |other: &NameRecord| record.covers(other.era, other.version);
        let is_stale = |it: &mut Variant| {
            !is_doubtful && it.record.signer() == owner && is_overwritten(it.record.unverified())
        };
        let stale = Vec::from_iter(variants.extract_if(.., is_stale));
        let loser = if wins {
            current.clone().filter(|old| !is_overwritten(old.unverified()))
        } else {
            Some(signed.clone())
        };
        // A deletion that loses has nothing to fetch, and is kept only to cover what it deleted.
        variants.extend(loser.map(|record| Variant {
            is_discarded: record.unverified().manifest.is_none(),
            record,
        }));
        let own = variants.iter().filter(|variant| variant.record.signer() == owner);
        require(
            own.count() <= MAX_VARIANTS_PER_OWNER && variants.len() <= MAX_VARIANTS,
            Refusal::Busy,
        )?;

        upload.inspect(|upload| self.close(upload, &Fate::Bound, None));
        stale.iter().for_each(|variant| self.drop_body(Some(variant.record.unverified())));
        if wins {
            self.make_current(signed, old);
            self.drop_body(old.filter(|old| is_overwritten(old)));
        }
        let key = table::variants(record.name.bucket(), record.name.key());
        match variants.is_empty() {
            true if stale.is_empty() => {}
            true => self.delete(key),
            false => self.put(key, &variants),
        }
        self.items.extend(record.body().map(|(key, _)| Item::Body(key)));
        Ok(Effect::Applied)
    }

    /// Discards a variant, or takes in a release from across a succession.
    pub(super) fn release(&mut self, signed: &Signed<Release>) -> Verdict {
        let (Release { name, object }, upload) = (signed.unverified(), Upload::of_release(signed));
        let has_it = |record: &Signed<NameRecord>| {
            record.signer() == signed.signer() && record.unverified().object() == Some(*object)
        };
        if matches!(self.fate(&upload)?, Some(Fate::Released(_))) {
            return Ok(Effect::Settled);
        }
        let (mut variants, mut grave) = (self.variants(name)?, Some(Grave::default()));
        // It may have been taken from a write that failed, or from one that is only a variant here.
        if let Some(current) = self.name(name)?.filter(has_it) {
            let NameRecord { era, version, .. } = *current.unverified();
            let is_explained =
                variants.iter().any(|variant| variant.record.unverified().covers(era, version));
            return require(is_explained, Refusal::OutOfStep).map(|()| Effect::Settled);
        }
        if let Some(variant) = variants.iter_mut().find(|variant| has_it(&variant.record)) {
            variant.is_discarded = true;
            let record = variant.record.unverified();
            grave = record.uploaded_object().map(|_| Grave::of(record, false));
            self.drop_body(Some(record));
            self.put(table::variants(name.bucket(), name.key()), &variants);
        }
        self.close(&upload, &Fate::Released(signed.clone().into()), grave);
        Ok(Effect::Applied)
    }

    fn make_current(&mut self, signed: &Signed<NameRecord>, previous: Option<&NameRecord>) {
        let NameRecord { name, manifest, .. } = signed.unverified();
        let (live, dead) = (table::name(name.bucket(), name.key()), table::tombstone(name));
        let (now, other) = if manifest.is_some() { (live, dead) } else { (dead, live) };
        self.put(now, signed);
        if previous.is_some_and(|previous| previous.manifest.is_some() != manifest.is_some()) {
            self.delete(other);
        }
        self.last_name = Some(name.clone());
    }

    fn drop_body(&mut self, record: Option<&NameRecord>) {
        self.bodies.extend(record.and_then(NameRecord::body).map(|(key, _)| (key, None)));
    }
}
