//! Chooses the holders on a segment's roster. Any member may be chosen. Holders are distinct while
//! there are enough members, and are spread over clusters. A healthy holder is replaced only to
//! improve that spread.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::{Exit, Id, Member, Span, View, placement};

use crate::records::{Placement, Roster, SegmentRecord};
use crate::views::Network;

/// Holders are chosen from the clusters along a segment's hash chain: one cluster for each place on
/// the roster, plus `SPARE_CLUSTERS`, up to this limit.
const MAX_CLUSTERS: usize = 32;
const SPARE_CLUSTERS: usize = 2;
const MAX_LINKS: usize = 256;

/// The inputs to a choice of holders, other than the views.
pub struct Preferences<'a> {
    /// Whether a member can accept data at present.
    pub is_open: &'a (dyn Fn(&Member) -> bool + Sync),
    /// Holders to replace, if a replacement is available.
    pub failed: &'a [Id],
    /// The node to prefer among equally good candidates.
    pub favourite: Option<Id>,
    /// Former holders that are known to have room, and so may be given a place again.
    pub returning: &'a [Id],
}

impl Default for Preferences<'_> {
    fn default() -> Self {
        Self { is_open: &|_| true, failed: &[], favourite: None, returning: &[] }
    }
}

struct Selection<'a> {
    network: &'a Network,
    record: &'a SegmentRecord,
    /// Best first, other things being equal.
    candidates: Vec<Id>,
    holders: Vec<Option<Id>>,
}

/// A position in each cluster that has held part of the segment, or could be chosen to.
pub(super) fn places(network: &Network, record: &SegmentRecord) -> Vec<Id> {
    let wanted = MAX_CLUSTERS.min(record.roster.holders.len() + SPARE_CLUSTERS);
    let mut places = BTreeMap::<Span, Id>::new();
    if network.clusters().len() <= wanted {
        return network.clusters().iter().map(|cluster| cluster.view().span().first()).collect();
    }
    for link in placement::hash_chain(&record.key).take(MAX_LINKS) {
        places.insert(network.cluster_of(&link).view().span(), link);
        if places.len() == wanted {
            break;
        }
    }
    let listed = record.roster.holders.iter().flatten().chain(&record.roster.former);
    places.extend(listed.map(|id| (network.cluster_of(id).view().span(), *id)));
    places.into_values().collect()
}

/// The next revision of the roster of `record`, or `None` if no change is needed.
pub fn next(
    network: &Network,
    record: &SegmentRecord,
    preferences: &Preferences<'_>,
) -> Option<Roster> {
    if !record.kind.has_roster() {
        return None;
    }
    let places = places(network, record).into_iter().chain(preferences.favourite);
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
        Placement::Views | Placement::Roster => selection.fill(preferences.failed),
        Placement::OwnersPlan => selection.pass_shares_on(preferences.failed),
    }
    // Rebalance only in a revision that fills no place, so that voters can judge the two kinds of
    // change separately.
    if selection.holders == record.roster.holders && record.kind.is_balanced_by_home() {
        selection.even_out(preferences.returning);
    }
    (selection.holders != record.roster.holders).then(|| record.roster.revised(selection.holders))
}

/// Whether the home cluster may replace the roster of `old` with `new`. `is_lacking` says whether
/// the present holder of a place lacks the data for that place. A holder that is staying and has
/// its data may be replaced only if that spreads the segment more evenly.
pub fn is_fair(
    network: &Network,
    old: &SegmentRecord,
    new: &Roster,
    is_lacking: impl Fn(usize) -> bool,
) -> bool {
    let stays = |holder: &Option<Id>| holder.is_some_and(|id| is_staying(network, &id));
    let copies = old.kind.copies();
    let mut before = old.roster.holders.clone();
    // A node that gets a copy must give up its shards. Reassigning those shards counts neither as a
    // move nor as a gain in balance.
    for (holder, next) in before.iter_mut().zip(&new.holders).skip(copies) {
        if holder.is_some() && new.holders.iter().take(copies).any(|copy| copy == holder) {
            *holder = next.filter(|id| is_staying(network, id));
        }
    }
    let changes =
        || before.iter().zip(&new.holders).enumerate().filter(|(_, (old, new))| old != new);
    let gain = |group: &dyn Fn(&Id) -> Id| {
        crowding(&before, group).saturating_sub(crowding(&new.holders, group)) / 2
    };
    let needless = || changes().filter(|(place, (old, _))| stays(old) && !is_lacking(*place));
    let load =
        |holders: &[Option<Id>], of: &Option<Id>| holders.iter().filter(|it| *it == of).count();
    *new == old.roster.revised(new.holders.clone())
        && changes().all(|(_, (old, new))| stays(new) || (new.is_none() && !stays(old)))
        && needless().count()
            <= gain(&|id| *id) + gain(&|id| network.cluster_of(id).view().span().first())
        // A move that is made for balance must not leave the new holder with more places than the
        // old holder had. Otherwise a better spread over clusters could justify piling shards on
        // one node.
        && needless().all(|(_, (from, to))| load(&new.holders, to) <= load(&before, from))
}

/// Whether the roster of `record` has an empty place that could be filled.
pub fn has_vacancy(
    network: &Network,
    record: &SegmentRecord,
    preferences: &Preferences<'_>,
) -> bool {
    let filled = |roster: &Roster| roster.holders.iter().flatten().count();
    next(network, record, preferences).is_some_and(|next| filled(&next) > filled(&record.roster))
}

/// Whether `holders` are in fewer clusters than the segment could be spread over. Always false for
/// a `private` segment, because its owner chose the holders on other grounds.
pub fn is_gathered<'a>(
    network: &Network,
    record: &SegmentRecord,
    holders: impl IntoIterator<Item = &'a Id>,
) -> bool {
    let used =
        BTreeSet::from_iter(holders.into_iter().map(|id| network.cluster_of(id).view().span()));
    let possible = network.clusters().len().min(record.roster.holders.len()).min(MAX_CLUSTERS);
    record.kind.is_balanced_by_home() && used.len() < possible
}

/// The former holders whose clusters have less than half of an even share of the roster's places.
/// That happens to a cluster that was down during the write.
pub fn passed_over<'a>(network: &'a Network, record: &SegmentRecord) -> Vec<&'a Member> {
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

fn is_staying(network: &Network, id: &Id) -> bool {
    network.member(id).is_some_and(|member| member.exit.is_none())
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

#[cfg(test)]
mod tests {
    use datacube_overlay::{Change, Contact, Label, PublicKey, Settings};

    use super::*;
    use crate::fixtures::{identity, network};
    use crate::records::{Kind, ObjectId, Recipe, Upload};

    fn view_of(nodes: u8) -> View {
        (1..nodes).fold(network().genesis().first_view(), |view, node| {
            let key = identity(node).public_key();
            let address = "a:1".parse().unwrap();
            let view = view.admit(Id([node.reverse_bits(); 32]), Contact { key, address }, 0);
            view.unwrap().ready(&key, &Settings::default()).unwrap()
        })
    }

    fn listed(kind: Kind, shards: u32) -> (Network, SegmentRecord) {
        let upload = Upload {
            bucket: Id([0; 32]),
            object: ObjectId([0; 16]),
            owner: PublicKey([1; 32]),
            part: 0,
        };
        let network = network().assuming(&[&view_of(8)]);
        let (record, _) = SegmentRecord::new(&[7; 10_000], Recipe { kind, shards }, upload);
        assert!(has_vacancy(&network, &record, &Preferences::default()));
        let first = next(&network, &record, &Preferences::default()).unwrap();
        assert!(is_fair(&network, &record, &first, |_| false));
        (network, record.with_roster(first))
    }

    fn split(whole: &View) -> Network {
        let half = |byte| {
            let span = Label::of(&Id([byte; 32]), 1).span();
            let first = whole.members().iter().find(|member| span.contains(&member.id));
            (span, vec![first.unwrap().contact.key])
        };
        let halves = whole.apply(&Change::Split([half(0), half(255)])).unwrap();
        network().assuming(&[&halves[0], &halves[1]])
    }

    #[test]
    fn evening_out_the_clusters_does_not_let_one_node_gather_shards() {
        let network = split(&view_of(20));
        let [left, right] = [0, 255].map(|byte| {
            let members = network.cluster_of(&Id([byte; 32])).view().members();
            Vec::from_iter(members.iter().map(|member| Some(member.id)))
        });
        let mut record = listed(Kind::Archive { needed: 5 }, 12).1;
        record.roster = Roster { holders: [&left[..9], &right[..3]].concat(), ..Roster::default() };
        let is_taken = |right: &[Option<Id>]| {
            let next = record.roster.revised([&left[..6], &right[3..6], &right[..3]].concat());
            is_fair(&network, &record, &next, |_| false)
        };
        assert!(is_taken(&right));
        assert!(!is_taken(&[&right[..3], &[right[0]; 3]].concat()));
    }

    #[test]
    fn the_voters_accept_every_roster_that_evens_out_another() {
        let whole = view_of(13);
        let network = split(&whole);
        let mut record = listed(Kind::Archive { needed: 5 }, 14).1;
        let mut revisions = 0;
        for seed in 0..=255 {
            let holder = |roll: &u8| Some(whole.members()[usize::from(*roll) % 13].id);
            let holders = Id::of(&[seed]).0[..14].iter().map(holder).collect();
            record.roster = Roster { holders, ..Roster::default() };
            while let Some(next) = next(&network, &record, &Preferences::default()) {
                assert!(is_fair(&network, &record, &next, |_| false), "{seed}");
                (record.roster, revisions) = (next, revisions + 1);
            }
        }
        assert!(revisions > 256, "no roster needed a second revision");
    }

    #[test]
    fn no_holder_can_have_the_others_removed() {
        for (kind, shards) in [(Kind::Replicated { copies: 3 }, 0), (Kind::Lean, 24)] {
            let (network, record) = listed(kind, shards);
            assert!(!has_vacancy(&network, &record, &Preferences::default()));
            for holder in &record.roster.holders {
                let mut alone = vec![None; record.roster.holders.len()];
                alone[0] = *holder;
                let alone = record.roster.revised(alone);
                assert!(!is_fair(&network, &record, &alone, |_| true));
                assert!(has_vacancy(&network, &record.with_roster(alone), &Preferences::default()));
            }
        }
    }

    #[test]
    fn a_copy_moves_to_a_holder_of_shards_only_if_it_was_lost() {
        let (network, record) = listed(Kind::Lean, 24);
        let failed = [record.roster.holders[0].unwrap()];
        let moved =
            next(&network, &record, &Preferences { failed: &failed, ..Preferences::default() })
                .unwrap();
        assert!(is_fair(&network, &record, &moved, |place| place == 0));
        assert!(!is_fair(&network, &record, &moved, |_| false));
    }
}
