//! The rosters of protocol level 1, which takes all nodes to be equal and independent. Holders are
//! distinct while there are enough members, and are spread over clusters. A healthy holder is
//! replaced only to improve that spread.
//!
//! At every level, this also passes on the shards of a `private` segment, whose owner has planned them.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::{Exit, Id, Member, Span, View, placement};

use super::rules::{Preferences, before_copy_moved, follows, is_staying};
use crate::placement::window;
use crate::records::{Placement, Roster, SegmentRecord};
use crate::views::Network;

struct Selection<'a> {
    network: &'a Network,
    record: &'a SegmentRecord,
    /// Best first, other things being equal.
    candidates: Vec<Id>,
    holders: Vec<Option<Id>>,
}

pub(super) fn next(
    network: &Network,
    record: &SegmentRecord,
    preferences: &Preferences<'_>,
) -> Option<Roster> {
    let places = window::views(network, &record.key)
        .into_iter()
        .map(|(at, _)| at)
        .chain(preferences.favourite);
    let views = BTreeMap::<Span, &View>::from_iter(
        places.map(|at| network.cluster_of(&at).view()).map(|view| (view.span(), view)),
    );
    let is_candidate = |member: &&Member| {
        member.is_staying()
            && !preferences.failed.contains(&member.id)
            && (preferences.is_open)(member)
    };
    let members = views.values().flat_map(|view| view.members()).filter(is_candidate);
    let mut candidates =
        Vec::from_iter(placement::ranked(members, &record.key).iter().map(|member| member.id));
    candidates
        .sort_by_key(|id| (record.roster.former.contains(id), Some(*id) != preferences.favourite));

    let mut selection =
        Selection { network, record, candidates, holders: record.roster.holders.clone() };
    match record.kind.profile().placement {
        Placement::Views | Placement::Roster | Placement::Shaped => {
            selection.fill(preferences.failed)
        }
        Placement::OwnersPlan => selection.pass_shares_on(preferences.failed),
    }
    // Rebalance only in a revision that fills no place, so that voters can judge the two kinds of
    // change separately.
    if selection.holders == record.roster.holders && record.kind.is_balanced_by_home() {
        selection.even_out(preferences.returning);
    }
    (selection.holders != record.roster.holders).then(|| record.roster.revised(selection.holders))
}

/// A holder that is staying and has its data may be replaced only if that spreads the segment more
/// evenly.
pub(super) fn is_fair(
    network: &Network,
    old: &SegmentRecord,
    new: &Roster,
    is_lacking: impl Fn(usize) -> bool,
) -> bool {
    let stays = |holder: &Option<Id>| holder.is_some_and(|id| is_staying(network, &id));
    let before = before_copy_moved(network, old, new);
    let changes =
        || before.iter().zip(&new.holders).enumerate().filter(|(_, (old, new))| old != new);
    let gain = |group: &dyn Fn(&Id) -> Id| {
        crowding(&before, group).saturating_sub(crowding(&new.holders, group)) / 2
    };
    let needless = || changes().filter(|(place, (old, _))| stays(old) && !is_lacking(*place));
    let load =
        |holders: &[Option<Id>], of: &Option<Id>| holders.iter().filter(|it| *it == of).count();
    follows(network, old, &before, new)
        && needless().count()
            <= gain(&|id| *id) + gain(&|id| network.cluster_of(id).view().span().first())
        // A move that is made for balance must not leave the new holder with more places than the
        // old holder had. Otherwise a better spread over clusters could justify piling shards on
        // one node.
        && needless().all(|(_, (from, to))| load(&new.holders, to) <= load(&before, from))
}

/// Whether `holders` are in fewer clusters than the segment could be spread over. Always false for
/// a `private` segment, because its owner chose the holders on other grounds.
pub(super) fn is_gathered<'a>(
    network: &Network,
    record: &SegmentRecord,
    holders: impl IntoIterator<Item = &'a Id>,
) -> bool {
    let used =
        BTreeSet::from_iter(holders.into_iter().map(|id| network.cluster_of(id).view().span()));
    let possible = network.clusters().len().min(record.roster.holders.len()).min(window::POSITIONS);
    record.kind.is_balanced_by_home() && used.len() < possible
}

pub(super) fn passed_over<'a>(network: &'a Network, record: &SegmentRecord) -> Vec<&'a Member> {
    let Roster { holders, former, .. } = &record.roster;
    let cluster = |id: &Id| network.cluster_of(id).view().span().first();
    let loads = loads(holders, &cluster);
    let clusters = network.clusters().len();
    let is_uneven = loads.values().any(|load| *load > 1) && record.kind.is_balanced_by_home();
    let is_underused = |id: &&Id| {
        is_uneven && 2 * loads.get(&cluster(id)).copied().unwrap_or(0) * clusters < holders.len()
    };
    let members = former.iter().filter(is_underused).filter_map(|id| network.member(id));
    members.filter(|member| member.is_staying()).collect()
}

/// A measure of imbalance: the sum of the squares of the groups' loads. Every move that evens out
/// the loads lowers it by at least two.
fn crowding(holders: &[Option<Id>], group: &dyn Fn(&Id) -> Id) -> usize {
    loads(holders, group).values().map(|load| load * load).sum()
}

fn loads(holders: &[Option<Id>], group: &dyn Fn(&Id) -> Id) -> BTreeMap<Id, usize> {
    let mut loads = BTreeMap::new();
    holders.iter().flatten().for_each(|id| *loads.entry(group(id)).or_default() += 1);
    loads
}

impl Selection<'_> {
    fn fill(&mut self, failed: &[Id]) {
        let network = self.network;
        self.holders
            .iter_mut()
            .for_each(|holder| _ = holder.take_if(|id| !is_staying(network, id)));
        for place in 0..self.holders.len() {
            if self.holders[place].is_none_or(|id| failed.contains(&id))
                && let Some((id, _)) = self.best(place, |_| true)
            {
                if place < self.record.kind.copies() {
                    self.holders
                        .iter_mut()
                        .for_each(|holder| _ = holder.take_if(|other| *other == id));
                }
                self.holders[place] = Some(id);
            }
        }
    }

    /// Moves places to less loaded nodes and clusters. A former holder may have been removed for
    /// being full, so it gets no place unless it is in `returning`.
    fn even_out(&mut self, returning: &[Id]) {
        let former = &self.record.roster.former;
        for place in (0..self.holders.len()).rev() {
            let Some(holder) = self.holders[place].take() else { continue };
            let is_copy = place < self.record.kind.copies();
            let better = self.best(place, |id| !former.contains(id) || returning.contains(id));
            let better = better
                .filter(|(_, load)| *load < self.loads()(&holder) && !(is_copy && load.0 > 0));
            self.holders[place] = Some(better.map_or(holder, |(id, _)| id));
            // This move may cancel the gain of an earlier one, and then the voters would refuse the
            // roster. In that case, leave the move for the next revision.
            let next = || self.record.roster.revised(self.holders.clone());
            if better.is_some() && !is_fair(self.network, self.record, &next(), |_| false) {
                self.holders[place] = Some(holder);
            }
        }
    }

    /// Reassigns the `private` shards of holders that are leaving or have failed, and fills empty
    /// places. Only the owner can rebuild private shards, so the places of a holder that has
    /// vanished wait for the owner's repair. One holder's shards move together, as the owner
    /// planned them.
    fn pass_shares_on(&mut self, failed: &[Id]) {
        let first = self.record.kind.in_cloud() as usize;
        let limit = self.record.sufficient() as usize;
        for holder in BTreeSet::from_iter(self.holders[first..].iter().copied()) {
            let is_leaving = holder
                .and_then(|id| self.network.member(&id))
                .is_some_and(|it| it.exit == Some(Exit::Asked));
            if is_leaving || holder.is_none_or(|id| failed.contains(&id)) {
                let successor =
                    self.best(first, |id| !self.holders.contains(&Some(*id))).map(|(id, _)| id);
                let share =
                    self.holders[first..].iter_mut().filter(|other| **other == holder).take(limit);
                share.for_each(|place| *place = successor.or(holder.filter(|_| !is_leaving)));
            }
        }
    }

    /// The least loaded candidate that could take `place`, with its load.
    fn best(&self, place: usize, is_allowed: impl Fn(&Id) -> bool) -> Option<(Id, (usize, usize))> {
        let copies = self.record.kind.copies();
        let load = self.loads();
        let limit = if place < copies { usize::MAX } else { self.record.sufficient() as usize };
        let open = self
            .candidates
            .iter()
            .filter(|id| is_allowed(id) && !self.holders[..copies].contains(&Some(**id)));
        open.map(|id| (*id, load(id)))
            .filter(|(_, load)| load.0 < limit)
            .min_by_key(|(_, load)| *load)
    }

    /// A function that gives a node's load: its own number of places, then its cluster's.
    fn loads(&self) -> impl Fn(&Id) -> (usize, usize) {
        let cluster = |id: &Id| self.network.cluster_of(id).view().span().first();
        let nodes = loads(&self.holders, &|id| *id);
        let clusters = loads(&self.holders, &cluster);
        move |id| {
            (nodes.get(id).copied().unwrap_or(0), clusters.get(&cluster(id)).copied().unwrap_or(0))
        }
    }
}
