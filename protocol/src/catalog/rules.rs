//! What each operation does to the catalog, and when it is allowed.
//!
//! An operation that is not applied leaves the draft as it was. A rule makes all its checks before its
//! first change, or else runs [`atomically`](Draft::atomically).

use datacube_overlay::{PublicKey, Signed, View};

use super::draft::Draft;
use super::operation::{Operation, Stage, Verified, Vote};
use super::table::{self, Tables};
use super::tally::Tally;
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{BucketRecord, Enrolment, Item, Roster, SegmentRecord};

/// What became of an operation that was not refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Applied,
    /// The catalog already has this change, or a later one that replaces it. The operation must not
    /// go into a batch, and its submitter is told that it succeeded.
    Settled,
}

pub(super) type Verdict = Result<Effect, Refusal>;

impl Draft<'_> {
    /// Applies `operation`. [`Refusal::Disk`] means that this member could not read its catalog,
    /// and so cannot tell whether the operation is valid.
    pub fn apply(&mut self, operation: &Verified) -> Verdict {
        let base = self.base;
        let operation = operation.operation();
        require(base.view().span().contains(&operation.position()), Refusal::OutOfStep)?;
        // Once a log has had its last batch, its keys belong to another log.
        require(base.tip.is_open(), Refusal::Behind)?;
        require(!self.ends_log() && !self.next_views.iter().any(View::has_yielded), Refusal::Busy)?;
        // A follower may be too old for any level that the log has not committed, and would convict
        // the voters that certified such an operation. The raise of the level is the one exception.
        let is_early = operation.level() > Level::ONE && operation.level() > base.level()?;
        require(!is_early || matches!(operation, Operation::Settings { .. }), Refusal::Behind)?;
        match operation {
            Operation::Admit { application, stage: Stage::Ticket, vouches } => {
                self.admit(application, vouches)
            }
            Operation::Admit { application, stage: Stage::Owner, vouches } => {
                self.welcome(application, vouches)
            }
            Operation::Reconfigure { reconfiguration, votes } => {
                self.reconfigure(reconfiguration, votes)
            }
            Operation::Announce(signed) => self.announce(signed),
            Operation::Enrol(signed) => self.enrol(signed),
            Operation::Claim(signed) => self.claim(signed),
            Operation::Lease(signed) => self.renew(signed),
            Operation::Record { record, receipts } => self.record(record, receipts),
            Operation::Bind { record, body, release } => {
                self.bind(record, body, release.as_ref(), None)
            }
            Operation::Write(signed) => self.apply_write(signed.unverified()),
            Operation::Release(signed) => self.release(signed),
            Operation::Discard(signed) => self.discard(signed),
            Operation::Resolve { resolved, votes } => self.resolve(resolved, votes),
            Operation::Evict(signed) => self.evict(signed),
            Operation::DeclareDead(signed) => self.declare_dead(signed),
            Operation::Label(signed) => self.set_label(signed),
            Operation::Weigh(signed) => self.set_weight(signed),
            Operation::Count { bucket, page } => self.count(bucket, *page),
            Operation::Open(signed) => self.open(signed),
            Operation::Part(signed) => self.add_part(signed, None),
            Operation::Merge(record) => self.merge(record),
            Operation::Settings { record, votes, .. } => self.set_settings(record, votes),
            Operation::Readmit { application, stage, joined } => {
                self.readmit(application, *stage, *joined)
            }
            Operation::SetRules(signed) => self.set_rules(signed),
            Operation::AddVersion { version, body } => {
                self.atomically(|draft| draft.add_version(version, body, None))
            }
            Operation::Amend { amendment, clock } => {
                self.atomically(|draft| draft.amend(amendment, clock))
            }
            Operation::Remove { removal, clock } => {
                self.atomically(|draft| draft.remove_version(removal, clock))
            }
            Operation::Expire { name, what, clock } => {
                self.atomically(|draft| draft.expire(name, *what, clock))
            }
            Operation::MergeVersion { version, clock } => {
                self.atomically(|draft| draft.merge_version(version, clock))
            }
        }
    }

    /// Runs `rule`, and keeps its changes only if it applies.
    pub(super) fn atomically(&mut self, rule: impl FnOnce(&mut Self) -> Verdict) -> Verdict {
        self.checkpoint(rule, |verdict| *verdict == Ok(Effect::Applied))
    }

    fn enrol(&mut self, signed: &Signed<Enrolment>) -> Verdict {
        // If a deletion and a claim have the same revision, either may have taken effect. The claim
        // wins here, so that the list never misses a bucket.
        let rank = |it: &Enrolment| (it.revision, !it.is_struck_off);
        let key = table::enrolment(signed.signer(), signed.unverified().name.as_str());
        if self.get(&key)?.is_some_and(|old| rank(old.unverified()) >= rank(signed.unverified())) {
            return Ok(Effect::Settled);
        }
        self.put(key, signed);
        Ok(Effect::Applied)
    }

    fn claim(&mut self, signed: &Signed<BucketRecord>) -> Verdict {
        let name = &signed.unverified().name;
        let existing = self.bucket(name)?;
        if let Some(existing) = &existing {
            require(existing.signer() == signed.signer(), Refusal::NotOwner)?;
            if signed.unverified().revision <= existing.unverified().revision {
                return Ok(Effect::Settled);
            }
        }
        let needs_tally = existing.is_none() && self.base.level()? >= Level::TWO;
        if signed.unverified().is_deleted {
            let is_used = self.has_contents(name)? || self.has_any(&table::multiparts(name, ""))?;
            require(!is_used, Refusal::NotEmpty)?;
            self.void_rules(name)?;
        }
        if needs_tally {
            self.put(table::tally(name), &Tally::default());
        }
        self.put(table::bucket(name), signed);
        Ok(Effect::Applied)
    }

    fn record(&mut self, signed: &Signed<SegmentRecord>, receipts: &[Vote]) -> Verdict {
        let new = signed.unverified();
        let key = signed.unverified().key;
        match self.segment(&key)? {
            Some(existing) => {
                let old = existing.unverified();
                let common = |record: &SegmentRecord| {
                    record.cut_to(old.shards().min(new.shards())).with_roster(Roster::default())
                };
                require(
                    existing.amended(common(old)) == signed.amended(common(new)),
                    Refusal::NotOwner,
                )?;
                if old.roster != new.roster {
                    require(
                        old.roster.revision.checked_add(1) == Some(new.roster.revision),
                        Refusal::Superseded,
                    )?;
                } else if new.shards() <= old.shards() {
                    return Ok(Effect::Settled);
                }
            }
            None => require(new.roster.revision == 0, Refusal::Superseded)?,
        }
        self.require_quorum(receipts.iter().map(|(voter, _)| voter))?;
        self.put(table::segment(&key), signed);
        self.items.push(Item::Segment(key));
        Ok(Effect::Applied)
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
