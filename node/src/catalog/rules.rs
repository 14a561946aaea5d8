//! What each operation does to the catalog, and when it may.
//!
//! Every rule makes all its checks before its first change, so an operation that is not applied
//! leaves the draft as it was.

use bytes::Bytes;
use datacube_overlay::{PublicKey, Signed, View};

use super::table::{self, Upload};
use super::{Draft, Operation, Stage, Tables, Verified, Vote};
use crate::Refusal;
use crate::error::require;
use crate::records::{BucketName, BucketRecord, Enrolment, Lease, NameRecord, SegmentRecord};

/// What became of an operation that was not refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Applied,
    /// The catalog has this change, or a later one in its place. So the operation has no business
    /// in a batch, and whoever submitted it has what they asked for.
    Settled,
}

pub(super) type Verdict = Result<Effect, Refusal>;

impl Draft<'_> {
    /// Applies `operation`. [`Refusal::Disk`] means that this member cannot tell.
    pub(crate) fn apply(&mut self, operation: &Verified) -> Verdict {
        let (base, operation) = (self.base, operation.operation());
        require(base.view().span().contains(&operation.position()), Refusal::OutOfStep)?;
        // From its last batch on, these keys are another log's.
        require(base.tip.is_open(), Refusal::Behind)?;
        require(!self.ends_log() && !self.next_views.iter().any(View::has_yielded), Refusal::Busy)?;
        match operation {
            Operation::Admit { application, stage: Stage::Ticket, vouches } => {
                self.admit(application, vouches)
            }
            Operation::Admit { application, stage: Stage::Owner, vouches } => {
                self.welcome(application, vouches)
            }
            Operation::Carry { motion, votes } => self.carry(motion, votes),
            Operation::Announce(signed) => self.announce(signed),
            Operation::Enrol(signed) => self.enrol(signed),
            Operation::Claim(signed) => self.claim(signed),
            Operation::Lease(signed) => self.lease(signed),
            Operation::Record { record, receipts } => self.record(record, receipts),
            Operation::Bind { record, body } => self.bind(record, body),
        }
    }

    fn enrol(&mut self, signed: &Signed<Enrolment>) -> Verdict {
        let key = table::enrolment(signed.signer(), signed.unverified().0.as_str());
        if self.get(&key)?.is_some() {
            return Ok(Effect::Settled);
        }
        self.put(key, signed);
        Ok(Effect::Applied)
    }

    fn claim(&mut self, signed: &Signed<BucketRecord>) -> Verdict {
        let name = &signed.unverified().name;
        match self.require_bucket(name, signed.signer()) {
            Err(Refusal::NoSuchBucket) => self.put(table::bucket(name), signed),
            other => return other.map(|()| Effect::Settled),
        }
        Ok(Effect::Applied)
    }

    fn lease(&mut self, signed: &Signed<Lease>) -> Verdict {
        let Lease { bucket, object, renewals } = signed.unverified();
        self.require_bucket(bucket, signed.signer())?;
        let key = table::upload(bucket, object);
        match self.get(&key)? {
            Some(Upload::Open { renewals: earlier }) if earlier >= *renewals => {
                return Ok(Effect::Settled);
            }
            Some(Upload::Bound) => return Ok(Effect::Settled),
            _ => self.put(key, &Upload::Open { renewals: *renewals }),
        }
        Ok(Effect::Applied)
    }

    fn record(&mut self, signed: &Signed<SegmentRecord>, receipts: &[Vote]) -> Verdict {
        let key = signed.unverified().key;
        if let Some(existing) = self.segment(&key)? {
            return require(existing == *signed, Refusal::NotOwner).map(|()| Effect::Settled);
        }
        self.require_quorum(receipts.iter().map(|(voter, _)| voter))?;
        self.put(table::segment(&key), signed);
        self.segments.push(key);
        Ok(Effect::Applied)
    }

    fn bind(&mut self, signed: &Signed<NameRecord>, body: &Bytes) -> Verdict {
        let record = signed.unverified();
        let name = &record.name;
        self.require_bucket(name.bucket(), signed.signer())?;
        let previous = self.name(name)?;
        let is_current = previous.as_ref() == Some(signed);
        let previous = previous.as_ref().map(Signed::unverified);
        let version = previous.map_or(0, |previous| previous.version);
        // With a later version in place, there is no telling whether this one ever was, and no need
        // to. Its writer read the version before, so the later one was begun and bound while this
        // write was under way. It is as if this write landed just before that one.
        if is_current || record.version < version {
            return Ok(Effect::Settled);
        }
        require(record.version != version, Refusal::Superseded)?;
        require(record.version == version + 1, Refusal::OutOfStep)?;
        if let Some(manifest) = record.manifest.as_ref().filter(|_| record.body().is_none()) {
            let key = table::upload(name.bucket(), &manifest.id);
            require(matches!(self.get(&key)?, Some(Upload::Open { .. })), Refusal::NoLease)?;
            self.put(key, &Upload::Bound);
        }

        let (live, dead) = (table::name(name.bucket(), name.key()), table::tombstone(name));
        let (now, other) = if record.manifest.is_some() { (live, dead) } else { (dead, live) };
        self.put(now, signed);
        if previous.is_some_and(|previous| previous.manifest.is_some() != record.manifest.is_some())
        {
            self.delete(other);
        }
        self.bodies.extend(previous.and_then(NameRecord::body).map(|(key, _)| (key, None)));
        self.bodies.extend(record.body().map(|(key, _)| (key, Some(body.clone()))));
        Ok(Effect::Applied)
    }

    fn require_bucket(&self, name: &BucketName, owner: &PublicKey) -> Result<(), Refusal> {
        let bucket = self.get(&table::bucket(name))?.ok_or(Refusal::NoSuchBucket)?;
        require(bucket.signer() == owner, Refusal::NotOwner)
    }

    pub(super) fn require_quorum<'a>(
        &self,
        signers: impl IntoIterator<Item = &'a PublicKey>,
    ) -> Result<(), Refusal> {
        require(
            self.base.view().count_voters(signers) >= self.base.cluster().quorum(),
            Refusal::OutOfStep,
        )
    }
}
