//! How one view becomes the next, and how to tell that it has.
//!
//! A split is the last change of a cluster, and gives two views. A merge takes two changes. The
//! right cluster *yields*, which is its last, and then whichever cluster owns the ids just before
//! it *absorbs* it. Since every cluster yields to the left, none can wait for one that waits for
//! it.

use serde::{Deserialize, Serialize};

use crate::view::MAX_CLUSTER_MEMBERS;
use crate::{
    Address, Contact, Error, Exit, Id, Member, PublicKey, Role, Settings, Side, Span, Term, View,
    encoding,
};

/// A change that the voters make by their own judgement. See [`crate::policy`].
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Change {
    /// This member has been silent for the membership timeout.
    Depart(PublicKey),
    /// These are the core and the voters now.
    Seat {
        /// Who holds copies.
        core: Vec<PublicKey>,
        /// Who votes.
        voters: Vec<PublicKey>,
    },
    /// The cluster becomes two, each with its span and its core.
    Split([(Span, Vec<PublicKey>); 2]),
    /// The cluster stops, to be absorbed. The core of this side will serve both.
    Yield(Side),
    /// The cluster takes in this neighbour, which has yielded.
    Absorb(Box<View>),
    /// This member has kept misbehaving, and may not come back.
    Expel(PublicKey),
    /// Failover: the cluster takes over the span of this neighbour, which has lost its quorum.
    Succeed(Box<View>),
    /// The cluster moves on to the next [`Era`](crate::Era), to rank above a rival.
    Outrank,
}

impl View {
    /// The view after admitting a node, which first `joined` at that many seconds since 1970.
    pub fn admit(&self, id: Id, contact: Contact, joined: u64) -> Result<Self, Error> {
        if self.members.iter().any(|member| member.id == id || member.contact.key == contact.key) {
            return Err(Error::AlreadyMember);
        }
        if self.members.len() >= MAX_CLUSTER_MEMBERS {
            return Err(Error::ClusterFull);
        }
        let mut members = self.members.clone();
        let place = members.partition_point(|member| member.id < id);
        let role = Role::Joining;
        members.insert(place, Member { id, contact, joined, role, votes: false, exit: None });
        self.with_members(members)
    }

    /// The view after a joining node has the catalog. Only then may it be given a seat, for a voter
    /// that cannot yet vote counts against the quorum.
    pub fn ready(&self, key: &PublicKey, settings: &Settings) -> Result<Self, Error> {
        if self.member(key).is_some_and(|member| member.role != Role::Joining) {
            return Err(Error::AlreadyMember);
        }
        let is_seated = self.has_vacant_seat(settings);
        self.edited(key, |member| {
            (member.role, member.votes) =
                (if is_seated { Role::Core } else { Role::Spare }, is_seated);
        })
    }

    /// The view after a member has said that it is at `address`, and so is not silent.
    pub fn found(&self, key: &PublicKey, address: Address) -> Result<Self, Error> {
        self.edited(key, |member| {
            member.contact.address = address;
            member.exit = member.exit.filter(|exit| *exit != Exit::Silent);
        })
    }

    /// The view after a member has asked to leave.
    pub fn leaving(&self, key: &PublicKey) -> Result<Self, Error> {
        let can_take_over = |member: &Member| member.is_staying() && member.contact.key != *key;
        if self.span == Span::WHOLE && !self.members.iter().any(can_take_over) {
            return Err(Error::LastNode);
        }
        self.edited(key, |member| member.exit = Some(Exit::Asked))
    }

    /// The view after a member that is leaving has handed everything over.
    pub fn gone(&self, key: &PublicKey) -> Result<Self, Error> {
        self.member(key).filter(|member| member.role == Role::Leaving).ok_or(Error::NotMember)?;
        self.edited(key, |member| member.exit = Some(Exit::Silent))
    }

    /// The view after `change`, or for a split the two.
    pub fn apply(&self, change: &Change) -> Result<Vec<Self>, Error> {
        let views = match change {
            Change::Depart(key) => {
                vec![self.edited(key, |member| member.exit = Some(Exit::Silent))?]
            }
            Change::Seat { core, voters } => {
                vec![self.with_members(seat(&self.members, core, voters)?)?]
            }
            Change::Split(halves) => {
                let half = |(span, core): &(Span, Vec<PublicKey>)| {
                    let mut members = self.members.clone();
                    members.retain(|member| span.contains(&member.id));
                    Ok(self.successor(None, *span, seat(&members, core, core)?, None))
                };
                halves.iter().map(half).collect::<Result<_, Error>>()?
            }
            Change::Yield(side) => {
                vec![self.successor(None, self.span, self.members.clone(), Some(*side))]
            }
            Change::Absorb(right) => vec![self.merged(right).ok_or(Error::Change)?],
            Change::Expel(key) => {
                vec![
                    self.leaving(key)
                        .and_then(|_| self.edited(key, |m| m.exit = Some(Exit::Silent)))?,
                ]
            }
            Change::Succeed(failed) => {
                return Ok(vec![self.taking_over(failed).ok_or(Error::Change)?]);
            }
            Change::Outrank => vec![self.in_next_era(None, self.span, self.members.clone(), &[])],
        };
        let absorbed = if let Change::Absorb(right) = change { Some(&**right) } else { None };
        self.leads_to(absorbed, &views).then_some(views).ok_or(Error::Change)
    }

    /// Whether `next` may come after this view, with no other term between. `absorbed` is the last
    /// view of the neighbour, if this is a merge.
    ///
    /// This is all that stands between a hostile core and the keys of other clusters.
    pub fn leads_to(&self, absorbed: Option<&Self>, next: &[Self]) -> bool {
        let has_shape = match (absorbed, next) {
            (None, [one]) => one.span == self.span,
            (None, [left, right]) => left.span.join(&right.span) == Some(self.span),
            (Some(right), [merged]) => {
                // The left side has no say over the members and the core that the right has named.
                self.merged(right).is_some_and(|expected| {
                    let of_right = |view: &Self| {
                        let members = view.members.iter();
                        Vec::from_iter(members.filter(|m| right.span.contains(&m.id)).cloned())
                    };
                    (expected.span, expected.term) == (merged.span, merged.term)
                        && of_right(&expected) == of_right(merged)
                        && merged.epoch > right.epoch
                })
            }
            _ => false,
        };
        let is_sound = |view: &Self| {
            let is_same = (view.span, view.era()) == (self.span, self.era());
            let incarnation = if is_same { self.incarnation } else { view.epoch };
            // Otherwise a hostile core could use up the eras, and so make failover impossible.
            let era = self.era().max(absorbed.map(Self::era).unwrap_or_default());
            (view.network, view.incarnation) == (self.network, incarnation)
                && view.epoch > self.epoch
                && view.era().number() <= era.number() + 1
                && view.term == self.term_of(absorbed, view)
                && view.is_well_formed()
        };
        !self.has_yielded() && has_shape && next.iter().all(is_sound)
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        self.members.len() <= 2 * MAX_CLUSTER_MEMBERS
            && self.members.is_sorted_by(|a, b| a.id < b.id)
            && self.members.iter().all(|member| self.span.contains(&member.id))
            && [self.voters().count(), self.core().count()]
                .iter()
                .all(|seats| (1..=Settings::MAX_CORE_SIZE).contains(seats))
            && (self.span.first() != Span::WHOLE.first() || !self.has_yielded())
    }

    fn merged(&self, right: &Self) -> Option<Self> {
        let side = if right.yielded? == Side::Left { self } else { right };
        // No cluster can know which keys the others have admitted, and a merge must never fail.
        let mut members = [&self.members[..], &right.members].concat();
        members.retain(|member| {
            side.member(&member.contact.key).is_none_or(|own| own.id == member.id)
        });
        let members = seat(&members, &keys(side.core()), &keys(side.voters())).ok()?;
        let merged = self.successor(Some(right), self.span.join(&right.span)?, members, None);
        Some(self.in_own_era(right, merged))
    }

    fn edited(&self, key: &PublicKey, edit: impl FnOnce(&mut Member)) -> Result<Self, Error> {
        let mut members = self.members.clone();
        edit(members.iter_mut().find(|member| member.contact.key == *key).ok_or(Error::NotMember)?);
        self.with_members(members)
    }

    fn with_members(&self, members: Vec<Member>) -> Result<Self, Error> {
        let next = [self.successor(None, self.span, members, None)];
        self.leads_to(None, &next).then_some(next).map(|[next]| next).ok_or(Error::Change)
    }

    pub(crate) fn successor(
        &self,
        absorbed: Option<&Self>,
        span: Span,
        mut members: Vec<Member>,
        yielded: Option<Side>,
    ) -> Self {
        // Only a seat holds back a member that is on its way out.
        members.retain(|member| member.is_seated() || member.exit != Some(Exit::Silent));
        for member in members.iter_mut().filter(|m| m.exit.is_some() && !m.is_seated()) {
            member.role = Role::Leaving;
        }
        let epoch = self.epoch.max(absorbed.map_or(0, Self::epoch)).saturating_add(1);
        let mut next = Self { span, epoch, yielded, members, ..*self };
        let holders = |view: &Self| (view.span, keys(view.core()), keys(view.spares()));
        if holders(&next) != holders(self) {
            next.roles_epoch = epoch;
        }
        if (span, next.era()) != (self.span, self.era()) {
            next.incarnation = epoch;
        }
        next.term = self.term_of(absorbed, &next);
        next
    }

    pub(crate) fn term_of(&self, absorbed: Option<&Self>, next: &Self) -> Term {
        let charter = |view: &Self| (view.span, keys(view.voters()), view.yielded, view.era());
        if charter(next) == charter(self) {
            return self.term;
        }
        let earlier = (self.term, absorbed.map(Self::term));
        Term(encoding::digest("datacube term 1", &(earlier, charter(next))))
    }
}

/// `members`, with exactly these in the core and these voting.
fn seat(
    members: &[Member],
    core: &[PublicKey],
    voters: &[PublicKey],
) -> Result<Vec<Member>, Error> {
    let mut members = members.to_vec();
    for member in members.iter_mut().filter(|m| matches!(m.role, Role::Core | Role::Spare)) {
        member.role = if core.contains(&member.contact.key) { Role::Core } else { Role::Spare };
        member.votes = voters.contains(&member.contact.key);
    }
    let count = |is_in: fn(&Member) -> bool| members.iter().filter(|member| is_in(member)).count();
    let counts = (count(|member| member.role == Role::Core), count(|member| member.votes));
    (counts == (core.len(), voters.len())).then_some(members).ok_or(Error::NotMember)
}

pub(crate) fn keys<'a>(members: impl IntoIterator<Item = &'a Member>) -> Vec<PublicKey> {
    members.into_iter().map(|member| member.contact.key).collect()
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::Genesis;
    use crate::span::tests::span;

    pub(crate) fn contact(n: u8) -> Contact {
        Contact { key: PublicKey([n; 32]), address: "a:1".parse().unwrap() }
    }

    pub(crate) fn key(n: u8) -> PublicKey {
        contact(n).key
    }

    /// Node `n` is in the left half if `n` is even, and so on down.
    pub(crate) fn with(view: View, nodes: impl IntoIterator<Item = u8>) -> View {
        nodes.into_iter().fold(view, |view, n| {
            let admitted = view.admit(Id([n.reverse_bits(); 32]), contact(n), 0).unwrap();
            admitted.ready(&key(n), &Settings::default()).unwrap()
        })
    }

    pub(crate) fn view_of(nodes: u8) -> View {
        let genesis =
            Genesis::new(key(0), (Id([0; 32]), contact(0)), key(0), Settings::default(), 0);
        with(genesis.first_view(), 1..nodes)
    }

    pub(crate) fn halves() -> [View; 2] {
        let cores = [[0, 2, 4, 6], [1, 3, 5, 7]].map(|core| core.map(key).to_vec());
        let [left, right] = cores;
        let split = Change::Split([(span(0..=0x7f), left), (span(0x80..=0xff), right)]);
        view_of(12).apply(&split).unwrap().try_into().unwrap()
    }

    #[test]
    fn the_core_fills_first_and_only_with_nodes_that_are_ready() {
        let admitted = view_of(1).admit(Id([1; 32]), contact(1), 0).unwrap();
        assert_eq!((admitted.core().count(), admitted.spares().count()), (1, 0));
        let view = view_of(7);
        assert_eq!((view.voters().count(), view.spares().count(), view.epoch()), (4, 3, 12));
        assert_eq!(view.admit(Id([0; 32]), contact(9), 0), Err(Error::AlreadyMember));
        assert_eq!(view.admit(Id([9; 32]), contact(1), 0), Err(Error::AlreadyMember));
        assert_eq!(view.ready(&key(0), &Settings::default()), Err(Error::AlreadyMember));
        assert_eq!(view.ready(&key(9), &Settings::default()), Err(Error::NotMember));
        assert_eq!(view.count_voters(&[0, 1, 1, 4, 9].map(key)), 2);
        assert_eq!(view.term(), view_of(4).term());
    }

    #[test]
    fn a_seat_holds_back_a_member_that_is_on_its_way_out() {
        let view = view_of(6).leaving(&key(0)).unwrap().leaving(&key(5)).unwrap();
        let role = |view: &View, n| view.member(&key(n)).map(|member| member.role);
        assert_eq!((role(&view, 0), role(&view, 5)), (Some(Role::Core), Some(Role::Leaving)));
        assert_eq!(view.gone(&key(0)), Err(Error::NotMember));
        assert_eq!(role(&view.gone(&key(5)).unwrap(), 5), None);
        let silent = view.apply(&Change::Depart(key(1))).unwrap().remove(0);
        assert_eq!(silent.roles_epoch(), view.roles_epoch());
        let core = [2, 3, 4].map(key).to_vec();
        let seated = silent.apply(&Change::Seat { voters: core.clone(), core }).unwrap().remove(0);
        assert_eq!((role(&seated, 0), role(&seated, 1)), (Some(Role::Leaving), None));
        assert_eq!(view_of(2).leaving(&key(0)).unwrap().leaving(&key(1)), Err(Error::LastNode));
    }

    #[test]
    fn a_key_that_was_admitted_on_both_sides_does_not_stop_a_merge() {
        let [left, right] = halves();
        let twice = right
            .admit(Id([0xff; 32]), contact(0), 0)
            .unwrap()
            .ready(&key(0), &Settings::default())
            .unwrap();
        let yielded = twice.apply(&Change::Yield(Side::Left)).unwrap().remove(0);
        assert_eq!(left.apply(&Change::Absorb(yielded.into())).unwrap()[0].members().len(), 12);
    }

    #[test]
    fn a_core_cannot_take_keys_that_were_not_yielded_to_it() {
        let [left, right] = halves();
        assert_eq!(left.admit(Id([0xff; 32]), contact(99), 0), Err(Error::Change));
        assert_eq!(left.apply(&Change::Absorb(right.clone().into())), Err(Error::Change));
        assert_eq!(left.apply(&Change::Yield(Side::Left)), Err(Error::Change));

        let yielded = right.apply(&Change::Yield(Side::Right)).unwrap().remove(0);
        assert_eq!(yielded.admit(Id([0xff; 32]), contact(99), 0), Err(Error::Change));
        let merged = left.apply(&Change::Absorb(yielded.clone().into())).unwrap();
        assert_eq!((merged[0].span(), merged[0].members().len()), (Span::WHOLE, 12));
        assert_eq!(keys(merged[0].voters()), keys(right.voters()));
        assert!(left.leads_to(Some(&yielded), &merged) && !left.leads_to(None, &merged));

        let mut usurped = yielded.clone();
        usurped.yielded = Some(Side::Left);
        let usurped = left.apply(&Change::Absorb(usurped.into())).unwrap();
        assert!(!left.leads_to(Some(&yielded), &usurped));
    }
}
