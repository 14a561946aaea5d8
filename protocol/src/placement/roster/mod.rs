//! Chooses the holders on a segment's roster, and judges a change to it.
//!
//! | File | Holds |
//! | --- | --- |
//! | `rules` | What holds at every protocol level |
//! | `weighted` | Level 2, which goes by sites and weights |
//! | `shaped` | The `erasure` class, whose number of shards follows the fleet |
//! | `layout` | A roster in the terms of the planner, for level 2 |
//! | `unweighted` | Level 1, and the `private` class |

mod layout;
mod rules;
mod shaped;
#[cfg(test)]
mod shaped_tests;
#[cfg(test)]
mod tests;
mod unweighted;
mod weighted;

use std::collections::BTreeMap;

use datacube_overlay::{Id, Member};
pub use datacube_planner::placement::Breaches;
pub use datacube_planner::placement::erasure::Protection;

pub use self::layout::LEAN_SHARDS_LEFT;
use self::layout::Layout;
pub use self::rules::Preferences;
pub use self::shaped::{is_entitled, protection};
use super::fleet::Fleet;
use super::traits::Site;
use super::window;
use crate::levels::Level;
use crate::messages::Load;
use crate::records::{Holding, Placement, Roster, SegmentRecord};
use crate::views::Network;

/// Whether the roster of `record` goes by sites and weights.
pub fn is_weighted(fleet: &Fleet, record: &SegmentRecord) -> bool {
    match record.kind.profile().placement {
        Placement::Roster => fleet.level >= Level::TWO,
        Placement::Shaped => true,
        Placement::Views | Placement::OwnersPlan => false,
    }
}

/// A position in each cluster that has held part of the segment, or could be chosen to.
pub(super) fn places(network: &Network, record: &SegmentRecord) -> Vec<Id> {
    let listed = record.roster.holders.iter().flatten().chain(&record.roster.former).copied();
    let all = listed.chain(window::views(network, &record.centre()).into_iter().map(|(at, _)| at));
    let places = BTreeMap::from_iter(all.map(|at| (network.cluster_of(&at).view().span(), at)));
    places.into_values().collect()
}

/// The next revision of the roster of `record`, or `None` if no change is needed.
pub fn next(
    fleet: &Fleet,
    record: &SegmentRecord,
    preferences: &Preferences<'_>,
) -> Option<Roster> {
    match is_weighted(fleet, record) {
        true if record.kind.is_shaped() => {
            revised(record, shaped::next(fleet, record, preferences))
        }
        true => revised(record, weighted::next(fleet, record, preferences)),
        false if record.kind.has_roster() => unweighted::next(&fleet.network, record, preferences),
        false => None,
    }
}

fn revised(record: &SegmentRecord, holders: Vec<Option<Id>>) -> Option<Roster> {
    (holders != record.roster.holders).then(|| record.roster.revised(holders))
}

/// Whether the roster of `record` differs from the one that the segment would be written with now.
/// Only then can [`rebalanced`] change it.
pub fn may_rebalance(fleet: &Fleet, record: &SegmentRecord) -> bool {
    if record.kind.is_shaped() {
        return shaped::may_rebalance(fleet, record);
    }
    is_weighted(fleet, record) && {
        let layout = Layout::of(fleet, record, &record.roster.holders);
        layout.counts(&record.roster.holders) != layout.plan.best(layout.key())
    }
}

/// A revision that is not needed, but brings the nodes nearer to their shares or spreads the segment
/// further. `load` gives `None` for a node that does not answer.
pub fn rebalanced(
    fleet: &Fleet,
    record: &SegmentRecord,
    load: &dyn Fn(&Member) -> Option<Load>,
) -> Option<Roster> {
    match is_weighted(fleet, record) {
        true if record.kind.is_shaped() => revised(record, shaped::rebalanced(fleet, record, load)),
        true => revised(record, weighted::rebalanced(fleet, record, load)),
        false => None,
    }
}

/// Whether the home cluster may replace the roster of `old` with `new`. `is_lacking` says whether
/// the present holder of a place lacks the data for that place. A holder that is staying and has
/// its data may be replaced only as [`next`] or [`rebalanced`] would replace it.
pub fn is_fair(
    fleet: &Fleet,
    old: &SegmentRecord,
    new: &Roster,
    is_lacking: impl Fn(usize) -> bool,
) -> bool {
    match is_weighted(fleet, old) {
        true if old.kind.is_shaped() => shaped::is_fair(fleet, old, new, is_lacking),
        true => weighted::is_fair(fleet, old, new, is_lacking),
        false => unweighted::is_fair(&fleet.network, old, new, is_lacking),
    }
}

/// Whether the roster of `record` has an empty place that could be filled.
pub fn has_vacancy(fleet: &Fleet, record: &SegmentRecord, preferences: &Preferences<'_>) -> bool {
    let filled = |roster: &Roster| roster.holders.iter().flatten().count();
    next(fleet, record, preferences).is_some_and(|next| filled(&next) > filled(&record.roster))
}

/// How far `holders`, one for each place of `record`, fall short of the caps that the fleet can meet.
/// Without weights, the only breach is to be in fewer clusters than is possible.
pub fn breaches(fleet: &Fleet, record: &SegmentRecord, holders: &[Option<Id>]) -> Breaches {
    if record.kind.is_shaped() {
        return shaped::breaches(fleet, record, holders);
    }
    if !is_weighted(fleet, record) {
        let is_gathered = unweighted::is_gathered(&fleet.network, record, holders.iter().flatten());
        return Breaches { clusters: is_gathered.into(), ..Breaches::default() };
    }
    let layout = Layout::of(fleet, record, holders);
    layout.plan.breaches(&layout.counts(holders))
}

/// Whether the roster of `record` exceeds a cap that the fleet can meet.
pub fn exceeds_caps(fleet: &Fleet, record: &SegmentRecord) -> bool {
    record.kind.has_roster()
        && Breaches { empty: 0, ..breaches(fleet, record, &record.roster.holders) }
            != Breaches::default()
}

/// Whether the holders of `record` are closer together than the sites and clusters allow, or it has a
/// number of shards that does not suit the fleet.
pub fn is_crowded(fleet: &Fleet, record: &SegmentRecord) -> bool {
    if record.kind.is_shaped() {
        return shaped::is_out_of_shape(fleet, record);
    }
    is_weighted(fleet, record) && {
        let layout = Layout::of(fleet, record, &record.roster.holders);
        layout.plan.crowding(&layout.counts(&record.roster.holders)) > 0
            || weighted::has_misplaced_copy(fleet, record)
    }
}

/// Whether the segment is less safe with `holders` than it would be with `others`. Except in the
/// `erasure` class, the cap on clusters does not count, since it gives way when nodes are full.
pub fn is_less_safe(
    fleet: &Fleet,
    record: &SegmentRecord,
    holders: &[Option<Id>],
    others: &[Option<Id>],
) -> bool {
    let [own, theirs] = [holders, others].map(|holders| {
        let all = breaches(fleet, record, holders);
        if record.kind.is_shaped() { all } else { Breaches { clusters: 0, ..all } }
    });
    own > theirs
}

/// Whether the segment is as safe with the nodes that have its data as with those on its roster. The two
/// differ while it is being moved. `holdings` has what each node says that it has.
pub fn is_as_safe_as_listed(
    fleet: &Fleet,
    record: &SegmentRecord,
    holdings: &BTreeMap<Id, Holding>,
) -> bool {
    let listed = &record.roster.holders;
    let has = |id: &Id, place: usize| {
        let has_place = |held: &Holding| match place.checked_sub(record.kind.copies()) {
            Some(index) => held.shards.contains(&(index as u32)),
            None => held.is_whole,
        };
        holdings.get(id).is_some_and(has_place) && rules::is_staying(&fleet.network, id)
    };
    let mut actual =
        Vec::from_iter((0..listed.len()).map(|at| listed[at].filter(|id| has(id, at))));
    for place in (0..listed.len()).filter(|place| listed[*place].is_some()) {
        let is_free = |id: &&Id| place >= record.kind.copies() || !actual.contains(&Some(**id));
        let other = holdings.keys().filter(is_free).find(|id| has(id, place));
        actual[place] = actual[place].or(other.copied());
    }
    is_weighted(fleet, record)
        && actual.iter().flatten().count() == listed.iter().flatten().count()
        && breaches(fleet, record, &actual) <= breaches(fleet, record, listed)
}

/// Whether the segment would survive the loss of any site but that of the node `own`, as far as the
/// fleet allows. `held` has the holder of each place whose data is known to be there.
///
/// A node checks this before it drops data. Voters cannot, since one hostile site could pass places to
/// its own nodes through honest ones that have yet to fetch them.
pub fn survives_other_sites(
    fleet: &Fleet,
    record: &SegmentRecord,
    held: &[Option<Id>],
    own: &Id,
) -> bool {
    if !is_weighted(fleet, record) {
        return true;
    }
    let layout = Layout::of(fleet, record, &record.roster.holders);
    let caps = layout.plan.caps();
    let site = |id: &Id| fleet.traits.site(id);
    let survives = |lost: &Site| {
        let left =
            |places: &[Option<Id>]| places.iter().flatten().filter(|id| site(id) != *lost).count();
        let (copy, others) = held.split_at(layout.places.start.min(held.len()));
        *lost == site(own)
            || left(copy) > 0
            || caps.site.is_none_or(|cap| left(others) as u32 + cap >= caps.places)
    };
    held.iter().flatten().map(site).all(|lost| lost != Site::Unknown && survives(&lost))
}

/// At level 1, the former holders whose clusters have less than half of an even share of the roster's
/// places. That happens to a cluster that was down during the write.
pub fn passed_over<'a>(fleet: &'a Fleet, record: &SegmentRecord) -> Vec<&'a Member> {
    match is_weighted(fleet, record) {
        true => Vec::new(),
        false => unweighted::passed_over(&fleet.network, record),
    }
}
