//! What each operation does to the catalog, and when it may.
//!
//! Every rule makes all its checks before its first change, so an operation that is not applied
//! leaves the draft as it was.

use bytes::Bytes;
use datacube_overlay::{Admission, Application, PublicKey, Role, Signature, Signed, View};

use super::table::{self, Upload};
use super::{Announcement, Draft, Operation, Tables, Verified};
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

type Verdict = Result<Effect, Refusal>;

impl Draft<'_> {
    /// Applies `operation`. [`Refusal::Disk`] means that this member cannot tell.
    pub(crate) fn apply(&mut self, operation: &Verified) -> Verdict {
        match operation.operation() {
            Operation::Admit { application, vouches } => self.admit(application, vouches),
            Operation::Announce(signed) => self.announce(signed),
            Operation::Enrol(signed) => self.enrol(signed),
            Operation::Claim(signed) => self.claim(signed),
            Operation::Lease(signed) => self.lease(signed),
            Operation::Record { record, receipts } => self.record(record, receipts),
            Operation::Bind { record, body } => self.bind(record, body),
        }
    }

    fn admit(&mut self, application: &Application, vouches: &[(PublicKey, Signature)]) -> Verdict {
        let admission = application.verify(self.network().genesis())?;
        if check_ticket(self, &admission)? {
            return Ok(Effect::Settled);
        }
        // One honest clock is enough.
        self.require_core(vouches, self.network().tolerated_liars() + 1)?;
        if let Some((id, contact)) = &admission.node {
            self.change_view(self.view().admit(*id, contact.clone())?)?;
        }
        self.put(table::ticket(&admission.grant.ticket), &holders(&admission));
        self.put(table::owner(&admission.owner), &());
        Ok(Effect::Applied)
    }

    fn announce(&mut self, signed: &Signed<Announcement>) -> Verdict {
        let (view, key) = (self.view(), signed.signer());
        let member = view.member(key).ok_or(Refusal::Stranger)?;
        let (is_in_step, next) = match signed.unverified() {
            Announcement::Ready { .. } if member.role != Role::Joining => {
                return Ok(Effect::Settled);
            }
            Announcement::Ready { roles_epoch } => (
                *roles_epoch == view.roles_epoch(),
                view.ready(key, &self.network().genesis().settings)?,
            ),
            Announcement::Moved { epoch, address } => {
                (*epoch == view.epoch(), view.moved(key, address.clone())?)
            }
        };
        require(is_in_step, Refusal::OutOfStep)?;
        self.change_view(next)?;
        Ok(Effect::Applied)
    }

    /// A certificate names one view, so a batch may change it only once.
    fn change_view(&mut self, next: View) -> Result<(), Refusal> {
        require(self.next_view.is_none(), Refusal::Busy)?;
        self.next_view = Some(next);
        Ok(())
    }

    fn enrol(&mut self, signed: &Signed<Enrolment>) -> Verdict {
        require(self.is_owner(signed.signer())?, Refusal::Stranger)?;
        let key = table::enrolment(signed.signer(), signed.unverified().0.as_str());
        if self.get(&key)?.is_some() {
            return Ok(Effect::Settled);
        }
        self.put(key, signed);
        Ok(Effect::Applied)
    }

    fn claim(&mut self, signed: &Signed<BucketRecord>) -> Verdict {
        require(self.is_owner(signed.signer())?, Refusal::Stranger)?;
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

    fn record(
        &mut self,
        signed: &Signed<SegmentRecord>,
        receipts: &[(PublicKey, Signature)],
    ) -> Verdict {
        require(self.is_owner(signed.signer())?, Refusal::Stranger)?;
        let key = signed.unverified().key;
        if let Some(existing) = self.segment(&key)? {
            return require(existing == *signed, Refusal::NotOwner).map(|()| Effect::Settled);
        }
        self.require_core(receipts, self.network().quorum())?;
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

    fn require_core(
        &self,
        signatures: &[(PublicKey, Signature)],
        needed: usize,
    ) -> Result<(), Refusal> {
        let signers = self.network().view().count_core(signatures.iter().map(|(key, _)| key));
        require(signers >= needed, Refusal::OutOfStep)
    }
}

/// Whether these same guests have used the invitation already. Fails if others have.
pub(crate) fn check_ticket(tables: &impl Tables, admission: &Admission) -> Result<bool, Refusal> {
    match tables.get(&table::ticket(&admission.grant.ticket))? {
        Some(earlier) => {
            require(earlier == holders(admission), Refusal::UsedInvitation).map(|()| true)
        }
        None => Ok(false),
    }
}

fn holders(admission: &Admission) -> (PublicKey, Option<PublicKey>) {
    (admission.owner, admission.node.as_ref().map(|(_, contact)| contact.key))
}
