//! The rosters of protocol level 2, which go by sites and weights.

use datacube_overlay::{Id, Member};
use datacube_planner::placement::Breaches;

use super::layout::{LEAN_SHARDS_LEFT, Layout};
use super::rules::{
    Preferences, are_up, before_copy_moved, follows, has_room_to_spare, is_staying,
};
use crate::messages::Load;
use crate::placement::fleet::Fleet;
use crate::records::{Roster, SegmentRecord};

/// Replaces the holders that have gone or failed. If there are none, moves what exceeds a cap.
pub(super) fn next(
    fleet: &Fleet,
    record: &SegmentRecord,
    preferences: &Preferences<'_>,
) -> Vec<Option<Id>> {
    let mut holders = record.roster.holders.clone();
    holders.iter_mut().for_each(|holder| _ = holder.take_if(|id| !is_staying(&fleet.network, id)));
    if has_lone_copy(record) {
        place_lone_copy(fleet, record, &mut holders, preferences);
        let copy = holders[0];
        holders[1..].iter_mut().for_each(|holder| _ = holder.take_if(|id| Some(*id) == copy));
    }
    let layout = Layout::of(fleet, record, &holders);
    fill(&layout, &mut holders, preferences);
    // Voters judge the two kinds of change separately, so a revision makes only one kind.
    let held = layout.counts(&holders);
    let breaches = layout.plan.breaches(&held);
    if holders == record.roster.holders && layout.is_certain && breaches != Breaches::default() {
        let spread =
            layout.plan.spread(layout.key(), &held, |disk| layout.is_open(disk, preferences));
        if layout.plan.breaches(&spread) < breaches {
            layout.assign(&mut holders, spread);
        }
    }
    holders
}

fn has_lone_copy(record: &SegmentRecord) -> bool {
    record.kind.copies() > 0 && record.shards() > 0
}

/// Gives the first place to a node that [suits it](suits_lone_copy), or else to any.
fn place_lone_copy(
    fleet: &Fleet,
    record: &SegmentRecord,
    holders: &mut [Option<Id>],
    preferences: &Preferences<'_>,
) {
    let layout = Layout::of_lone_copy(fleet, record);
    let suits = |id: &Id| suits_lone_copy(fleet, record, &layout, id);
    let misplaced = holders[0].filter(|id| layout.is_certain && !suits(id));
    let failed = [preferences.failed, misplaced.as_slice()].concat();
    let is_open = |member: &Member| suits(&member.id) && (preferences.is_open)(member);
    fill(&layout, holders, &Preferences { is_open: &is_open, failed: &failed, ..*preferences });
    fill(&layout, holders, preferences);
}

/// Whether the nodes outside the site of `id` can hold enough shards to rebuild a copy that it has.
fn suits_lone_copy(fleet: &Fleet, record: &SegmentRecord, layout: &Layout<'_>, id: &Id) -> bool {
    let site = fleet.traits.site(id);
    let others = layout.members.iter().filter(|it| it.is_staying());
    let needed = LEAN_SHARDS_LEFT.div_ceil(record.sufficient().max(1)) as usize;
    others.filter(|it| fleet.traits.site(&it.id) != site).take(needed).count() == needed
}

/// Whether `record` has a lone copy on a node that does not suit it, although another node would.
pub(super) fn has_misplaced_copy(fleet: &Fleet, record: &SegmentRecord) -> bool {
    let copy = record.roster.holders.first().copied().flatten().filter(|_| has_lone_copy(record));
    copy.is_some_and(|copy| {
        let layout = Layout::of_lone_copy(fleet, record);
        let suits = |id: &Id| suits_lone_copy(fleet, record, &layout, id);
        layout.is_certain && !suits(&copy) && layout.members.iter().any(|it| suits(&it.id))
    })
}

/// Whether `new` moves a lone copy from a node that does not suit it to one that does.
fn moves_misplaced_copy(fleet: &Fleet, old: &SegmentRecord, new: &Roster) -> bool {
    has_lone_copy(old) && {
        let layout = Layout::of_lone_copy(fleet, old);
        let suits = |roster: &Roster| {
            Some(suits_lone_copy(fleet, old, &layout, roster.holders.first()?.as_ref()?))
        };
        layout.is_certain && (suits(&old.roster), suits(new)) == (Some(false), Some(true))
    }
}

/// Fills the empty places, and those of failed holders as far as other nodes can take them.
fn fill(layout: &Layout<'_>, holders: &mut [Option<Id>], preferences: &Preferences<'_>) {
    let plan = &layout.plan;
    let mut next = holders.to_vec();
    let places = layout.places.clone();
    next[places.clone()]
        .iter_mut()
        .for_each(|it| _ = it.take_if(|id| preferences.failed.contains(id)));
    let kept = layout.counts(&next);
    let is_open = |disk: usize| layout.is_open(disk, preferences);
    let mut counts = plan.fill(layout.key(), &kept, is_open);
    let favourite = preferences.favourite.and_then(|id| layout.disk(&id));
    if let Some(disk) = favourite.filter(|it| counts != kept && kept[*it] == 0 && is_open(*it)) {
        let mut start = kept;
        start[disk] = 1;
        let favoured = plan.fill(layout.key(), &start, is_open);
        let faults = |counts: &[u32]| (plan.breaches(counts), plan.crowding(counts));
        if faults(&favoured) <= faults(&counts) {
            counts = favoured;
        }
    }
    // Empty places come first, so that a failed holder keeps its place if no one is left for it.
    let mut order = Vec::from_iter(places.clone());
    order.sort_by_key(|place| holders[*place].is_some());
    let mut ordered = next.clone();
    places.clone().zip(&order).for_each(|(at, place)| ordered[at] = next[*place]);
    layout.assign(&mut ordered, counts);
    places.zip(order).for_each(|(at, place)| holders[place] = ordered[at].or(holders[place]));
}

/// Moves places from nodes with more than their share to nodes with less, or else apart. `load` gives
/// `None` for a node that does not answer.
pub(super) fn rebalanced(
    fleet: &Fleet,
    record: &SegmentRecord,
    load: &dyn Fn(&Member) -> Option<Load>,
) -> Vec<Option<Id>> {
    let mut holders = record.roster.holders.clone();
    let layout = Layout::of(fleet, record, &holders);
    if !layout.is_certain || holders.contains(&None) || !are_up(&fleet.network, &holders, load) {
        return holders;
    }
    let (loads, used) = layout.loads(fleet, load);
    let bytes = record.place_bytes() as u64;
    let has_room = |disk: usize| {
        let member = layout.members[disk];
        member.is_staying()
            && !fleet.traits.disk(&member.id).is_short_of_room
            && has_room_to_spare(loads[disk], record)
    };
    let held = layout.counts(&holders);
    let mut counts = layout.plan.even_out(layout.key(), &held, bytes, &used, has_room);
    if counts == held {
        counts = layout.plan.spread(layout.key(), &held, has_room);
    }
    layout.assign(&mut holders, counts);
    holders
}

pub(super) fn is_fair(
    fleet: &Fleet,
    old: &SegmentRecord,
    new: &Roster,
    is_lacking: impl Fn(usize) -> bool,
) -> bool {
    let network = &fleet.network;
    let before = before_copy_moved(network, old, new);
    if !follows(network, old, &before, new) {
        return false;
    }
    let is_needless = |place: &usize| {
        before[*place] != new.holders[*place]
            && before[*place].is_some_and(|id| is_staying(network, &id))
            && !is_lacking(*place)
            && !(*place == 0 && moves_misplaced_copy(fleet, old, new))
    };
    let needless = Vec::from_iter((0..before.len().min(new.holders.len())).filter(is_needless));
    if needless.is_empty() {
        return true;
    }
    let mut unmoved = new.holders.clone();
    needless.iter().for_each(|place| unmoved[*place] = before[*place]);
    let layout = Layout::of(fleet, old, &new.holders);
    let [held, next] = [&unmoved, &new.holders].map(|holders| layout.counts(holders));
    let gained: u32 = next.iter().zip(&held).map(|(next, held)| next.saturating_sub(*held)).sum();
    layout.is_certain
        && gained as usize == needless.len()
        && layout.plan.is_justified(layout.key(), &held, &next)
}
