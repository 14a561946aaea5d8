//! The rules for the operations that let owners and nodes in, and that change the view.

use datacube_overlay::{
    Admission, Application, Change, Contact, Id, Member, PublicKey, Role, Signed, View,
};

use super::operation::{Motion, Vote, Vouching};
use super::rules::Verdict;
use super::table::{self, Enlistment};
use super::{Announcement, Digest, Draft, Effect, News, Tables};
use crate::Refusal;
use crate::error::require;

impl Draft<'_> {
    pub(super) fn admit(&mut self, application: &Application, vouches: &[Vouching]) -> Verdict {
        let admission = application.verify(self.genesis())?;
        if check_ticket(self, &admission)? {
            return Ok(Effect::Settled);
        }
        self.require_quorum(vouches.iter().map(|vouch| &vouch.voter))?;
        if let Some((id, contact)) = &admission.node {
            require(self.enlistment(id)?.is_none(), datacube_overlay::Error::AlreadyMember.into())?;
            // The middle one of a quorum's clocks lies between two honest ones.
            let is_voter = |vouch: &&Vouching| self.base.view().count_voters([&vouch.voter]) == 1;
            let mut times = Vec::from_iter(vouches.iter().filter(is_voter).map(|vouch| vouch.time));
            times.sort_unstable();
            let (key, joined) = (contact.key, times[times.len() / 2]);
            let next = self.view().admit(*id, contact.clone(), joined)?;
            self.enlist(id, Enlistment { key, joined, epoch: 0, has_left: false }, next)?;
        }
        self.put(table::ticket(&admission.grant), &holders(&admission));
        Ok(Effect::Applied)
    }

    pub(super) fn welcome(&mut self, application: &Application, vouches: &[Vouching]) -> Verdict {
        if self.is_owner(&application.owner())? {
            return Ok(Effect::Settled);
        }
        self.require_quorum(vouches.iter().map(|vouch| &vouch.voter))?;
        self.put(table::owner(&application.owner()), &());
        Ok(Effect::Applied)
    }

    pub(super) fn announce(&mut self, signed: &Signed<Announcement>) -> Verdict {
        let (Announcement { id, epoch, news }, key) = (signed.unverified(), signed.signer());
        let mut node =
            self.enlistment(id)?.filter(|node| node.key == *key).ok_or(Refusal::Stranger)?;
        let view = self.view();
        require(*epoch <= view.epoch(), Refusal::OutOfStep)?;
        let next = match (news, view.member(key)) {
            (News::Leave, _) if node.has_left => return Ok(Effect::Settled),
            (News::Leave, None) => {
                self.put(table::node(id), &Enlistment { has_left: true, ..node });
                return Ok(Effect::Applied);
            }
            (News::Leave, Some(_)) => {
                node.has_left = true;
                view.leaving(key)?
            }
            (_, None) if node.has_left => return Err(Refusal::Retired),
            _ if *epoch < node.epoch => return Ok(Effect::Settled),
            (News::Here(address), None) => {
                view.admit(*id, Contact { key: *key, address: address.clone() }, node.joined)?
            }
            (News::Here(address), Some(_)) => {
                // If it fell silent while it was leaving, it goes on with that, unless it is the
                // last.
                let found = view.found(key, address.clone())?;
                let leaving = found.leaving(key).ok().filter(|_| node.has_left);
                node.has_left = leaving.is_some();
                leaving.unwrap_or(found)
            }
            (News::Ready, Some(member)) if member.role != Role::Joining => {
                return Ok(Effect::Settled);
            }
            (News::Ready, _) => view.ready(key, &self.genesis().settings)?,
            (News::Gone, _) => view.gone(key)?,
        };
        self.enlist(id, node, next).map(|()| Effect::Applied)
    }

    pub(super) fn carry(&mut self, motion: &Motion, votes: &[Vote]) -> Verdict {
        let view = self.base.view();

        // A voter takes its votes back by announcing itself, or they could be saved up and used
        // late.
        let mut standing = Vec::new();
        for voter in votes.iter().filter_map(|(key, _)| view.member(key)) {
            standing.extend((!self.has_spoken(voter, motion)?).then_some(&voter.contact.key));
        }
        self.require_quorum(standing)?;
        if let Change::Depart(key) = &motion.change {
            let member = view.member(key).ok_or(Refusal::OutOfStep)?;
            require(!self.has_spoken(member, motion)?, Refusal::OutOfStep)?;
        }
        let next = motion.outcome(view).ok_or(Refusal::OutOfStep)?;
        let absorbed = match (&motion.change, &motion.absorbed) {
            (Change::Absorb(right), Some(part)) if Digest::of(part).is_some() => {
                Some((right.term(), part.clone()))
            }
            (Change::Absorb(_), _) | (_, Some(_)) => return Err(Refusal::MALFORMED),
            _ => None,
        };
        // Alone in its batch, so that what is handed over is a state that everyone has already.
        require(self.is_empty(), Refusal::Busy)?;
        (self.next_views, self.absorbed) = (next, absorbed);
        Ok(Effect::Applied)
    }

    fn has_spoken(&self, member: &Member, since: &Motion) -> Result<bool, Refusal> {
        Ok(self.enlistment(&member.id)?.is_some_and(|node| node.epoch > since.epoch))
    }

    fn enlist(&mut self, id: &Id, node: Enlistment, next: View) -> Result<(), Refusal> {
        // A certificate names one view, so a batch may change it only once.
        require(self.next_views.is_empty(), Refusal::Busy)?;
        self.put(table::node(id), &Enlistment { epoch: next.epoch(), ..node });
        self.next_views = vec![next];
        Ok(())
    }

    fn enlistment(&self, id: &Id) -> Result<Option<Enlistment>, Refusal> {
        let ((founder, contact), joined) = (&self.genesis().founder, self.genesis().founded);
        let first = Enlistment { key: contact.key, joined, epoch: 0, has_left: false };
        Ok(self.get(&table::node(id))?.or((id == founder).then_some(first)))
    }
}

/// Whether these same guests have used the invitation already. Fails if others have.
pub(crate) fn check_ticket(tables: &impl Tables, admission: &Admission) -> Result<bool, Refusal> {
    match tables.get(&table::ticket(&admission.grant))? {
        Some(earlier) => {
            require(earlier == holders(admission), Refusal::UsedInvitation).map(|()| true)
        }
        None => Ok(false),
    }
}

fn holders(admission: &Admission) -> (PublicKey, Option<PublicKey>) {
    (admission.owner, admission.node.as_ref().map(|(_, contact)| contact.key))
}
