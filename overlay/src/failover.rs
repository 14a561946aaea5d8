//! Failover: how a span passes to new voters without the consent of the old ones.
//!
//! A dead cluster and one that is cut off look alike, so the old voters may go on too, and history
//! forks. Each failover therefore begins a new [`Era`], which ranks the branches.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::change::keys;
use crate::{Member, PublicKey, Role, Span, View, encoding};

const STEP_BITS: u32 = 24;
const SALT_BITS: u32 = 16;

/// The epochs from one failover to the next. An era is the upper bits of an epoch: the number of
/// failovers so far, and then a hash that tells rival branches apart and breaks a tie between them.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Era(u64);

impl Era {
    /// The era that `epoch` lies in.
    pub fn of(epoch: u64) -> Self {
        Self(epoch >> STEP_BITS)
    }

    /// How many failovers have led to this era.
    pub fn number(self) -> u64 {
        self.0 >> SALT_BITS
    }
}

impl View {
    /// The view's era, which changes with each failover. Clusters that merge keep the left one's
    /// era, or begin a new era if the right one's is later.
    pub fn era(&self) -> Era {
        Era::of(self.epoch)
    }

    /// Whether this view is a valid failover of `failed`. With a `guardian`, it must be that
    /// neighbour extended over the span of `failed`. With none, it must be a forced reconfiguration
    /// by the members of `failed`. The caller must judge whether `failed` really lost its quorum.
    pub fn succeeds(&self, guardian: Option<&Self>, failed: &Self) -> bool {
        let (span, term) = match guardian {
            Some(guardian) if guardian.has_yielded() => return false,
            Some(guardian) => (guardian.span_with(failed), guardian.term_of(Some(failed), self)),
            None => (Some(failed.span), failed.term_of(None, self)),
        };
        let before = failed.era().max(guardian.map(Self::era).unwrap_or_default());
        (Some(self.span), self.term, self.network) == (span, term, failed.network)
            && self.era().number() == before.number() + 1
            && self.incarnation == self.epoch
            && !self.has_yielded()
            && self.is_well_formed()
            // A merge can begin an era too, and its certificate must not pass for a failover's.
            && guardian.is_none_or(|it| !it.leads_to(Some(failed), std::slice::from_ref(self)))
    }

    /// Whether `signers` are enough for a forced reconfiguration, which replaces a core that has
    /// lost its quorum. That takes a majority of the core and spares together. If there is no other
    /// cluster to take over, a majority of the spares is enough, or half of the core if there are
    /// no spares.
    pub fn is_mandate<'a>(&self, signers: impl IntoIterator<Item = &'a PublicKey>) -> bool {
        let signers = BTreeSet::from_iter(signers);
        let [(core, cores), (spare, spares)] = [Role::Core, Role::Spare].map(|role| {
            let members = self.with_role(role);
            (members.clone().filter(|m| signers.contains(&m.contact.key)).count(), members.count())
        });
        2 * (core + spare) > cores + spares
            || (self.span == Span::WHOLE
                && (2 * spare > spares || (spares == 0 && 2 * core >= cores)))
    }

    /// Like [`is_mandate`](Self::is_mandate), for a cluster that has lost too many members for that
    /// ever to hold. The `dead` members are left out of the count, and a majority of the rest is
    /// enough. The caller must have the operator's word that they are dead.
    pub fn is_mandate_without<'a>(
        &self,
        dead: &[PublicKey],
        signers: impl IntoIterator<Item = &'a PublicKey>,
    ) -> bool {
        let holders = self.core().chain(self.spares()).map(|member| &member.contact.key);
        let living = Vec::from_iter(holders.filter(|key| !dead.contains(key)));
        let signers = BTreeSet::from_iter(signers.into_iter().filter(|key| living.contains(key)));
        !self.is_mandate(living.iter().copied()) && 2 * signers.len() > living.len()
    }

    /// This view, extended over the span of a neighbour that has lost its quorum. The neighbour's
    /// surviving members rejoin afterwards.
    pub(crate) fn taking_over(&self, failed: &Self) -> Option<Self> {
        let next =
            self.in_next_era(Some(failed), self.span_with(failed)?, self.members.clone(), &[]);
        next.succeeds(Some(self), failed).then_some(next)
    }

    /// This view with only those that `stay`, and with `core` seated.
    pub(crate) fn reseated(
        &self,
        stay: impl Fn(&Member) -> bool,
        core: &[PublicKey],
        start: &[u8],
    ) -> Option<Self> {
        let mut members = Vec::from_iter(self.members.iter().filter(|m| stay(m)).cloned());
        for member in members.iter_mut().filter(|m| matches!(m.role, Role::Core | Role::Spare)) {
            member.votes = core.contains(&member.contact.key);
            member.role = if member.votes { Role::Core } else { Role::Spare };
        }
        Some(self.in_next_era(None, self.span, members, start))
            .filter(|next| next.succeeds(None, self))
    }

    pub(crate) fn in_next_era(
        &self,
        failed: Option<&Self>,
        span: Span,
        members: Vec<Member>,
        salt: &[u8],
    ) -> Self {
        let next = self.successor(failed, span, members, None);
        let salt = encoding::digest("datacube era 1", &(next.term, keys(&next.members), salt));
        self.advance(failed, next, salt)
    }

    /// Puts `merged`, the merge of this view and `right`, in an era that no rival of this view can
    /// reach. Otherwise, if `right` has the later era, a rival that also absorbed `right` would end
    /// up in the same era.
    pub(crate) fn in_own_era(&self, right: &Self, merged: Self) -> Self {
        if right.era() <= self.era() {
            return merged;
        }
        self.advance(
            Some(right),
            merged,
            encoding::digest("datacube era 1", &(self.term, right.term)),
        )
    }

    /// Moves `next` to the era after those of this view and `other`.
    fn advance(&self, other: Option<&Self>, mut next: Self, [a, b, ..]: [u8; 32]) -> Self {
        let number = self.era().max(other.map(Self::era).unwrap_or_default()).number() + 1;
        let epoch = (number << SALT_BITS | u64::from(u16::from_le_bytes([a, b]))) << STEP_BITS;
        (next.epoch, next.incarnation, next.roles_epoch) = (epoch, epoch, epoch);
        next.term = self.term_of(other, &next);
        next
    }

    fn span_with(&self, neighbour: &Self) -> Option<Span> {
        self.span.join(&neighbour.span).or(neighbour.span.join(&self.span))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Change;
    use crate::change::tests::{halves, key, view_of};

    fn took_over(guardian: &View, failed: &View) -> View {
        guardian.apply(&Change::Succeed(failed.clone().into())).unwrap().remove(0)
    }

    #[test]
    fn rivals_that_absorb_the_same_neighbour_of_a_later_era_are_in_different_eras() {
        let step = |view: &View, change| view.apply(&change).unwrap().remove(0);
        let [left, right] = halves();
        let right = step(&step(&right, Change::Outrank), Change::Outrank);
        let right = step(&right, Change::Yield(crate::Side::Left));
        let [one, other] = [step(&left, Change::Outrank), left].map(|left| {
            let merged = step(&left, Change::Absorb(right.clone().into()));
            assert!(!merged.succeeds(Some(&left), &right));
            assert!(took_over(&left, &right).succeeds(Some(&left), &right));
            merged.era()
        });
        assert!(one != other && one.min(other) > right.era());
    }

    #[test]
    fn neighbours_that_take_each_other_over_are_in_different_eras_and_either_can_outrank() {
        let [left, right] = halves();
        let (one, other) = (took_over(&left, &right), took_over(&right, &left));
        assert_eq!(
            (one.span(), other.span(), one.members()),
            (Span::WHOLE, Span::WHOLE, left.members())
        );
        assert!(one.era() != other.era() && one.era().number() == 1);
        assert!(one.succeeds(Some(&left), &right) && !one.succeeds(Some(&right), &left));
        assert!(!left.leads_to(Some(&right), std::slice::from_ref(&one)), "it is no merge");

        let again = one.apply(&Change::Outrank).unwrap().remove(0);
        assert!(again.era() > other.era() && again.term() != one.term());
        assert_eq!(again.incarnation(), again.epoch());
        assert_eq!(again.leaving(&key(10)).unwrap().era(), again.era());
    }

    #[test]
    fn no_one_link_can_leap_eras() {
        let view = view_of(4);
        let far = view.apply(&Change::Outrank).unwrap()[0].in_next_era(
            None,
            view.span,
            view.members.clone(),
            &[],
        );
        let mut leap = far.clone();
        leap.term = view.term_of(None, &far);
        assert!(!leap.succeeds(None, &view) && !view.leads_to(None, &[leap]));
    }

    #[test]
    fn a_forced_reconfiguration_takes_a_majority_or_in_the_only_cluster_most_spares() {
        let is_enough = |view: &View, signers: &[u8]| {
            view.is_mandate(&Vec::from_iter(signers.iter().copied().map(key)))
        };
        let [left, _] = halves();
        assert!(is_enough(&left, &[4, 6, 8, 10]) && !is_enough(&left, &[6, 8, 10, 10, 1]));
        assert!(is_enough(&view_of(8), &[4, 5, 6]) && !is_enough(&view_of(8), &[0, 1, 4, 5]));
        assert!(is_enough(&view_of(4), &[0, 1]) && !is_enough(&view_of(3), &[0]));
    }
}
