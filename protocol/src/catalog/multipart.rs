//! The rules for multipart uploads. An upload ends when its name is bound to it, or when it is
//! released.

use datacube_overlay::{PublicKey, Signed};
use datacube_storage::Error;

use super::draft::Draft;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use super::write::Run;
use crate::error::{Refusal, require};
use crate::records::{MAX_PARTS, MultipartUpload, ObjectId, ObjectName, PartRecord, Slot, Upload};

const MAX_REPLACEMENTS: usize = 256;

/// The catalog keys of an open multipart upload. They are looked up before anything is changed,
/// because the look-up can fail.
pub(super) struct Unfinished {
    multipart: table::Key<Signed<MultipartUpload>>,
    slots: Vec<table::Key<Slot>>,
}

impl Draft<'_> {
    pub(super) fn open(&mut self, signed: &Signed<MultipartUpload>) -> Verdict {
        let MultipartUpload { name, object, .. } = signed.unverified();
        let owner = signed.signer();
        if self.multipart(owner, name, *object)?.is_some()
            || self.upload_outcome(&Upload::new(name.bucket(), *object, owner))?.is_some()
        {
            return Ok(Effect::Settled);
        }
        self.standing(self.claim_of(owner, name.bucket())?).map_err(|refusal| match refusal {
            // An upload into a deleted bucket counts as abandoned. A merge treats `NoLease` as
            // final.
            Refusal::NoSuchBucket => Refusal::NoLease,
            other => other,
        })?;
        self.put(table::multipart(name, *object), signed);
        Ok(Effect::Applied)
    }

    /// `run` describes the segments that come in the same operation, if any do.
    pub(super) fn add_part(&mut self, signed: &Signed<PartRecord>, run: Option<Run>) -> Verdict {
        let PartRecord { name, number, tag, manifest } = signed.unverified();
        self.multipart(signed.signer(), name, manifest.id)?.ok_or(Refusal::NoLease)?;
        let key = table::slot(name.bucket(), manifest.id, *number);
        let replaced = self.get(&key)?.map_or(Vec::new(), |Slot { current, replaced }| {
            [replaced, vec![current.unverified().tag]].concat()
        });
        if replaced.contains(tag) {
            return Ok(Effect::Settled);
        }
        require(replaced.len() <= MAX_REPLACEMENTS, Refusal::Superseded)?;
        self.require_segments(manifest, run)?;
        self.put(key, &Slot { current: signed.clone(), replaced });
        Ok(Effect::Applied)
    }

    /// The multipart upload of `object`, if `owner` has one open.
    pub(super) fn unfinished(
        &self,
        owner: &PublicKey,
        name: &ObjectName,
        object: Option<ObjectId>,
    ) -> Result<Option<Unfinished>, Error> {
        let Some(object) = object else { return Ok(None) };
        if self.multipart(owner, name, object)?.is_none() {
            return Ok(None);
        }
        let slots =
            self.keys_under(&table::slots(name.bucket(), object), None, MAX_PARTS as usize)?;
        Ok(Some(Unfinished { multipart: table::multipart(name, object), slots }))
    }

    pub(super) fn finish(&mut self, upload: Option<Unfinished>) {
        if let Some(Unfinished { multipart, slots }) = upload {
            self.delete(multipart);
            slots.into_iter().for_each(|slot| self.delete(slot));
        }
    }
}
