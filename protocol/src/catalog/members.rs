//! The rules for the operations that admit owners and nodes, and that change the view.

use datacube_overlay::{
    Admission, Application, Change, Contact, Id, Member, NodeLabel, PublicKey, Role, Signed, View,
};

use super::digest::Digest;
use super::draft::Draft;
use super::eviction::Eviction;
use super::operation::{Announcement, News, Reconfiguration, Stage, Vote, Vouching};
use super::rules::{Effect, Verdict};
use super::table::{self, NodeRecord, Tables};
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{Declaration, Weight};
use crate::views::{founders, is_founded};

impl NodeRecord {
    fn new(key: PublicKey, joined: u64) -> Self {
        Self { key, joined, epoch: 0, has_left: false, is_evicted: false }
    }
}

impl Draft<'_> {
    pub(super) fn admit(&mut self, application: &Application, vouches: &[Vouching]) -> Verdict {
        let admission = application.verify(self.genesis())?;
        if check_ticket(self, &admission)? {
            return Ok(Effect::Settled);
        }
        self.require_quorum(vouches.iter().map(|vouch| &vouch.voter))?;
        if let Some((id, contact)) = &admission.node {
            require(
                self.node_record(id)?.is_none(),
                datacube_overlay::Error::AlreadyMember.into(),
            )?;
            // The median of a quorum's clocks lies between two honest clocks.
            let is_voter = |vouch: &&Vouching| self.base.view().is_voter(&vouch.voter);
            let mut times = Vec::from_iter(vouches.iter().filter(is_voter).map(|vouch| vouch.time));
            times.sort_unstable();
            let key = contact.key;
            let joined = times[times.len() / 2];
            let next = self.view().admit(*id, contact.clone(), joined)?;
            self.record_node(id, NodeRecord::new(key, joined), next)?;
        }
        self.put(table::ticket(&admission.grant), application);
        Ok(Effect::Applied)
    }

    pub(super) fn welcome(&mut self, application: &Application, vouches: &[Vouching]) -> Verdict {
        if self.is_owner(&application.owner())? {
            return Ok(Effect::Settled);
        }
        self.require_quorum(vouches.iter().map(|vouch| &vouch.voter))?;
        self.put(table::owner(&application.owner()), application);
        Ok(Effect::Applied)
    }

    /// Repeats an admission from the other side of a failover. The voters that vouched for it are
    /// unknown here, so the invitation's expiry is not checked. It must still be an invitation of
    /// this network, and still works only once.
    pub(super) fn readmit(
        &mut self,
        application: &Application,
        stage: Stage,
        joined: u64,
    ) -> Verdict {
        let admission = application.verify(self.genesis())?;
        let is_known = match stage {
            Stage::Ticket => check_ticket(self, &admission)?,
            Stage::Owner => self.is_owner(&admission.owner)?,
        };
        if is_known {
            return Ok(Effect::Settled);
        }
        require(self.view().era().number() > 0, Refusal::OutOfStep)?;
        match (stage, &admission.node) {
            (Stage::Owner, _) => self.put(table::owner(&admission.owner), application),
            (Stage::Ticket, node) => {
                if let Some((id, contact)) = node {
                    require(self.node_record(id)?.is_none(), Refusal::UsedInvitation)?;
                    self.put(table::node(id), &NodeRecord::new(contact.key, joined));
                }
                self.put(table::ticket(&admission.grant), application);
            }
        }
        Ok(Effect::Applied)
    }

    pub(super) fn evict(&mut self, signed: &Signed<Eviction>) -> Verdict {
        let key = table::eviction(signed.unverified().position());
        let unknown = datacube_overlay::Error::NotMember;
        if self.get(&key)?.is_some() {
            return Ok(Effect::Settled);
        }
        match signed.unverified() {
            Eviction::Owner(owner) => require(self.is_owner(owner)?, unknown.into())?,
            Eviction::Node(id) => {
                let node = NodeRecord { is_evicted: true, ..self.node_record(id)?.ok_or(unknown)? };
                match self.view().member(&node.key) {
                    Some(_) => self.record_node(
                        id,
                        node,
                        self.view().apply(&Change::Expel(node.key))?.remove(0),
                    )?,
                    None => self.put(table::node(id), &node),
                }
            }
        }
        self.put(key, signed);
        Ok(Effect::Applied)
    }

    pub(super) fn declare_dead(&mut self, signed: &Signed<Declaration>) -> Verdict {
        let Declaration { node: id, key } = signed.unverified();
        if self.is_declared_dead(id)? {
            return Ok(Effect::Settled);
        }
        if let Some(node) = self.node_record(id)?
            && self.view().member(key).is_some()
        {
            let next = self.view().apply(&Change::Depart(*key))?.remove(0);
            self.record_node(id, node, next)?;
        }
        self.put(table::declaration(id), signed);
        Ok(Effect::Applied)
    }

    pub(super) fn set_label(&mut self, signed: &Signed<NodeLabel>) -> Verdict {
        let label = signed.unverified();
        if self.label(&label.node)?.is_some_and(|old| !label.replaces(old.unverified())) {
            return Ok(Effect::Settled);
        }
        self.put(table::label(&label.node), signed);
        Ok(Effect::Applied)
    }

    pub(super) fn set_weight(&mut self, signed: &Signed<Weight>) -> Verdict {
        let weight = signed.unverified();
        let member = self.view().member(signed.signer());
        require(member.is_some_and(|it| it.id == weight.node), Refusal::Stranger)?;
        if self.weight(&weight.node)?.is_some_and(|old| !weight.replaces(old.unverified())) {
            return Ok(Effect::Settled);
        }
        self.put(table::weight(&weight.node), signed);
        Ok(Effect::Applied)
    }

    pub(super) fn announce(&mut self, signed: &Signed<Announcement>) -> Verdict {
        let Announcement { id, epoch, news } = signed.unverified();
        let key = signed.signer();
        let mut node =
            self.node_record(id)?.filter(|node| node.key == *key).ok_or(Refusal::Stranger)?;
        let view = self.view();
        require(!node.is_evicted, Refusal::Evicted)?;
        require(*epoch <= view.epoch(), Refusal::OutOfStep)?;
        // The operator may have been wrong, and the node may have the only copy of a write. So a node
        // that was declared dead is let back in, but only to leave.
        let is_dead = self.is_declared_dead(id)?;
        // The same holds for a node that was dropped while it was leaving.
        let is_level_two = self.base.level()? >= Level::TWO;
        let owes_data = is_level_two
            && matches!(news, News::Here(_))
            && self.get(&table::handover(id))?.is_none();
        let next = match (news, view.member(key)) {
            (News::Leave, _) if node.has_left => return Ok(Effect::Settled),
            (News::Leave, None) => {
                self.put(table::node(id), &NodeRecord { has_left: true, ..node });
                self.put(table::leave_notice(id), signed);
                return Ok(Effect::Applied);
            }
            (News::Leave, Some(_)) => {
                node.has_left = true;
                view.leaving(key)?
            }
            (_, None) if node.has_left && !owes_data => return Err(Refusal::Retired),
            _ if *epoch < node.epoch => return Ok(Effect::Settled),
            (News::Here(address), None) => {
                let admitted =
                    view.admit(*id, Contact { key: *key, address: address.clone() }, node.joined)?;
                if is_dead || node.has_left { admitted.leaving(key)? } else { admitted }
            }
            (News::Here(address), Some(_)) => {
                // A node that fell silent while it was leaving resumes leaving, unless it is the
                // last member.
                let found = view.found(key, address.clone())?;
                let leaving = found.leaving(key).ok().filter(|_| node.has_left || is_dead);
                node.has_left &= leaving.is_some();
                leaving.unwrap_or(found)
            }
            (News::Ready, Some(member)) if member.role != Role::Joining => {
                return Ok(Effect::Settled);
            }
            // Otherwise the nodes of one site could pass for several sites, and fill a core.
            (News::Ready, _) if is_level_two && id.needs_label() && self.label(id)?.is_none() => {
                return Err(Refusal::OutOfStep);
            }
            (News::Ready, _) => view.ready(key, &self.genesis().settings)?,
            (News::Gone, _) => {
                node.has_left |= is_dead;
                view.gone(key)?
            }
        };
        self.record_node(id, node, next)?;
        match news {
            News::Leave => self.put(table::leave_notice(id), signed),
            News::Gone if is_level_two => self.put(table::handover(id), &()),
            _ if !node.has_left => self.delete(table::leave_notice(id)),
            _ => {}
        }
        Ok(Effect::Applied)
    }

    pub(super) fn reconfigure(
        &mut self,
        reconfiguration: &Reconfiguration,
        votes: &[Vote],
    ) -> Verdict {
        let view = self.base.view();

        // A voter withdraws its earlier votes by making an announcement. Otherwise votes could be
        // saved and used after the voter had stopped wanting the change.
        let mut standing = Vec::new();
        for voter in votes.iter().filter_map(|(key, _)| view.member(key)) {
            standing
                .extend((!self.has_spoken(voter, reconfiguration)?).then_some(&voter.contact.key));
        }
        self.require_quorum(standing)?;
        if let Change::Depart(key) = &reconfiguration.change {
            let member = view.member(key).ok_or(Refusal::OutOfStep)?;
            require(!self.has_spoken(member, reconfiguration)?, Refusal::OutOfStep)?;
        }
        let next = reconfiguration.outcome(view).ok_or(Refusal::OutOfStep)?;
        let absorbed = match (&reconfiguration.change, &reconfiguration.absorbed) {
            (Change::Absorb(other) | Change::Succeed(other), Some(part))
                if Digest::of(part).is_some() =>
            {
                Some((other.term(), part.clone()))
            }
            (Change::Absorb(_) | Change::Succeed(_), _) | (_, Some(_)) => {
                return Err(Refusal::MALFORMED);
            }
            _ => None,
        };
        // A reconfiguration must come before any other change in its batch, so that the state that
        // is handed over is one that every follower already has.
        require(self.is_empty(), Refusal::Busy)?;
        if let Change::Split(_) = reconfiguration.change {
            let founders = founders(&next, self.genesis()).ok_or(Refusal::OutOfStep)?;
            let credentials = founders.iter().map(|member| self.base.credential(&member.id));
            let credentials: Vec<_> = credentials.collect::<Result<_, _>>()?;
            require(is_founded(&next, &credentials, self.genesis()), Refusal::OutOfStep)?;
            self.credentials = credentials;
        }
        let mut expelled = None;
        if let Change::Expel(key) = &reconfiguration.change
            && let Some(id) = view.member(key).map(|member| member.id)
        {
            expelled = self.node_record(&id)?.map(|node| (id, node));
        }
        self.carry_settings(&next)?;
        if let Some((id, node)) = expelled {
            self.put(table::node(&id), &NodeRecord { is_evicted: true, ..node });
        }
        (self.next_views, self.absorbed) = (next, absorbed);
        self.is_failover = matches!(reconfiguration.change, Change::Succeed(_));
        Ok(Effect::Applied)
    }

    /// Whether `member` has made an announcement since the epoch of the reconfiguration.
    fn has_spoken(&self, member: &Member, since: &Reconfiguration) -> Result<bool, Refusal> {
        Ok(self.node_record(&member.id)?.is_some_and(|node| node.epoch > since.epoch))
    }

    fn record_node(&mut self, id: &Id, node: NodeRecord, next: View) -> Result<(), Refusal> {
        // A certificate names one view, so a batch may change it only once.
        require(self.next_views.is_empty(), Refusal::Busy)?;
        self.put(table::node(id), &NodeRecord { epoch: next.epoch(), ..node });
        self.next_views = vec![next];
        Ok(())
    }

    fn node_record(&self, id: &Id) -> Result<Option<NodeRecord>, Refusal> {
        let (founder, contact) = &self.genesis().founder;
        let joined = self.genesis().founded;
        let first = NodeRecord::new(contact.key, joined);
        Ok(self.get(&table::node(id))?.or((id == founder).then_some(first)))
    }
}

/// Whether this same owner and node have already used the invitation. Fails if anyone else has.
pub fn check_ticket(tables: &impl Tables, admission: &Admission) -> Result<bool, Refusal> {
    match tables.get(&table::ticket(&admission.grant))? {
        Some(earlier) => require(
            holders(&earlier.verify(tables.genesis())?) == holders(admission),
            Refusal::UsedInvitation,
        )
        .map(|()| true),
        None => Ok(false),
    }
}

fn holders(admission: &Admission) -> (PublicKey, Option<PublicKey>) {
    (admission.owner, admission.node.as_ref().map(|(_, contact)| contact.key))
}
