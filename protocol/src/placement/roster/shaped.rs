//! The rosters of the `erasure` class. Each has a place for every shard that could be made, and the
//! fleet decides how many are filled. The places of the data shards always are.

use datacube_overlay::{Id, Member};
use datacube_planner::placement::Breaches;
use datacube_planner::placement::erasure::{NEEDED, Planner, Protection};

use super::layout::Layout;
use super::rules::{Preferences, are_up, has_room_to_spare, is_staying};
use crate::messages::Load;
use crate::placement::fleet::Fleet;
use crate::records::{Roster, SegmentRecord};

type Shaped<'a> = Layout<'a, Planner>;

/// Replaces the holders that have gone or failed, and gives the segment the protection that it lacks.
pub(super) fn next(
    fleet: &Fleet,
    record: &SegmentRecord,
    preferences: &Preferences<'_>,
) -> Vec<Option<Id>> {
    let listed = &record.roster.holders;
    let staying = without(listed, |id| !is_staying(&fleet.network, id));
    let sound = without(&staying, |id| preferences.failed.contains(id));
    let layout = Layout::shaped(fleet, record, listed);
    let planner = &layout.plan;
    let held = layout.counts(&sound);
    let is_whole = sound == *listed && planner.protection(&held).is_readable && has_data(listed);
    if is_whole && (planner.protection(&held) == planner.promised() || !layout.is_certain) {
        return sound;
    }
    let counts = planner.complete(layout.key(), &held, |disk| layout.is_open(disk, preferences));
    let is_better = match is_whole {
        true => planner.protection(&counts) > planner.protection(&held),
        false => planner.standing(layout.key(), &counts) < planner.standing(layout.key(), &held),
    };
    // A failed holder keeps its places if no other can take them.
    if is_better { assigned(&layout, listed, &sound, counts) } else { staying }
}

/// Gives the segment the number of shards that suits the fleet, takes shards from nodes that are not
/// entitled to them, or else moves shards from nodes with more than their share to nodes with less.
pub(super) fn rebalanced(
    fleet: &Fleet,
    record: &SegmentRecord,
    load: &dyn Fn(&Member) -> Option<Load>,
) -> Vec<Option<Id>> {
    let listed = &record.roster.holders;
    let layout = Layout::shaped(fleet, record, listed);
    if !layout.is_certain || listed.iter().flatten().any(|id| !is_staying(&fleet.network, id)) {
        return listed.clone();
    }
    let planner = &layout.plan;
    let key = layout.key();
    let (loads, used) = layout.loads(fleet, load);
    let is_open =
        |disk: usize| layout.members[disk].is_staying() && has_room_to_spare(loads[disk], record);
    let held = layout.counts(listed);
    // This does not wait for a holder that is suspected, since no node can drop a shard or leave until then.
    if let Some(counts) = planner.improve(key, &held, is_open) {
        return assigned(&layout, listed, listed, counts);
    }
    if !are_up(&fleet.network, listed, load) {
        return listed.clone();
    }
    let has_room = |disk: usize| {
        is_open(disk) && !fleet.traits.disk(&layout.members[disk].id).is_short_of_room
    };
    let counts =
        planner.plan(&held).even_out(key, &held, record.place_bytes() as u64, &used, has_room);
    match planner.protection(&counts) >= planner.protection(&held) {
        true => assigned(&layout, listed, listed, counts),
        false => listed.clone(),
    }
}

pub(super) fn may_rebalance(fleet: &Fleet, record: &SegmentRecord) -> bool {
    let layout = Layout::shaped(fleet, record, &record.roster.holders);
    let held = layout.counts(&record.roster.holders);
    !layout.plan.is_in_shape(&held) || held != layout.plan.plan(&held).best(layout.key())
}

/// Whether the segment lacks protection, or has a number of shards that does not suit the fleet.
pub(super) fn is_out_of_shape(fleet: &Fleet, record: &SegmentRecord) -> bool {
    let layout = Layout::shaped(fleet, record, &record.roster.holders);
    !layout.plan.is_in_shape(&layout.counts(&record.roster.holders))
}

/// A revision must leave the segment better placed than it is without the places that are lost, or else
/// move shards to nodes that rank among its best.
pub(super) fn is_fair(
    fleet: &Fleet,
    old: &SegmentRecord,
    new: &Roster,
    is_lacking: impl Fn(usize) -> bool,
) -> bool {
    let stays = |holder: &Option<Id>| holder.is_some_and(|id| is_staying(&fleet.network, &id));
    let listed = &old.roster.holders;
    let changed = Vec::from_iter(
        (0..listed.len()).filter(|place| new.holders.get(*place) != listed.get(*place)),
    );
    if *new != old.roster.revised(new.holders.clone())
        || new.holders.len() != listed.len()
        || changed.iter().any(|place| new.holders[*place].is_some() && !stays(&new.holders[*place]))
    {
        return false;
    }
    let staying = without(listed, |id| !is_staying(&fleet.network, id));
    if new.holders == staying {
        return true;
    }
    let mut sound = staying;
    changed.iter().filter(|place| is_lacking(**place)).for_each(|place| sound[*place] = None);
    let layout = Layout::shaped(fleet, old, &new.holders);
    let planner = &layout.plan;
    let key = layout.key();
    let [held, next] = [&sound, &new.holders].map(|holders| layout.counts(holders));

    // Each place that a node gives up, or that the data shards lack, may take one more change to fill.
    let lost: u32 = held.iter().zip(&next).map(|(held, next)| held.saturating_sub(*next)).sum();
    let vacant = sound[..NEEDED as usize].iter().filter(|it| it.is_none()).count();
    let moved = changed.iter().filter(|place| sound[**place].is_some()).count();
    let is_evening = || {
        let best = planner.plan(&held).best(key);
        layout.is_certain
            && held.iter().sum::<u32>() == next.iter().sum::<u32>()
            && planner.protection(&next) >= planner.protection(&held)
            && (0..held.len()).all(|disk| next[disk] <= held[disk].max(best[disk]))
    };
    has_data(&new.holders)
        && moved <= 2 * lost as usize + vacant
        && (planner.standing(key, &next) < planner.standing(key, &held) || is_evening())
}

/// The protection that `holders` give, and the most that the fleet could.
pub fn protection(
    fleet: &Fleet,
    record: &SegmentRecord,
    holders: &[Option<Id>],
) -> (Protection, Protection) {
    let layout = Layout::shaped(fleet, record, holders);
    (layout.plan.protection(&layout.counts(holders)), layout.plan.promised())
}

/// Each field is how much of that kind of protection is lacking.
pub(super) fn breaches(fleet: &Fleet, record: &SegmentRecord, holders: &[Option<Id>]) -> Breaches {
    let (own, promised) = protection(fleet, record, holders);
    Breaches {
        empty: (promised.is_readable && !own.is_readable).into(),
        sites: (promised.site && !own.site).into(),
        disks: promised.disks - own.disks,
        clusters: (promised.cluster && !own.cluster).into(),
    }
}

/// Whether the roster of `record` has all its shards and all the protection that the fleet can give, and gives no node more
/// than it is entitled to by the key, the views and the signed sites. `load` gives `None` for a node that
/// does not answer.
///
/// A node drops shards only under such a roster, and only once all its holders have theirs. So a hostile
/// home cluster cannot gather the segment on nodes of its own choice.
pub fn is_entitled(
    fleet: &Fleet,
    record: &SegmentRecord,
    load: &dyn Fn(&Member) -> Option<Load>,
) -> bool {
    let listed = &record.roster.holders;
    let layout = Layout::shaped(fleet, record, listed);
    let held = layout.counts(listed);
    let is_open = |disk: usize| has_room_to_spare(load(layout.members[disk]), record);
    let entitled = layout.plan.entitled(layout.key(), &held, is_open);
    layout.is_certain
        && held.iter().sum::<u32>() >= layout.plan.shards().min(NEEDED + NEEDED / 2)
        && layout.plan.protection(&held) == layout.plan.promised()
        && held.iter().zip(entitled).all(|(held, most)| *held <= most)
}

fn without(holders: &[Option<Id>], is_gone: impl Fn(&Id) -> bool) -> Vec<Option<Id>> {
    holders.iter().map(|holder| holder.filter(|id| !is_gone(id))).collect()
}

fn has_data(holders: &[Option<Id>]) -> bool {
    holders.iter().take(NEEDED as usize).all(Option::is_some)
}

/// Changes as few of the `kept` holders as it takes to give each disk its count. A shard that is `listed`
/// now is preferred to a new one, since it may be copied and need not be rebuilt.
fn assigned(
    layout: &Shaped<'_>,
    listed: &[Option<Id>],
    kept: &[Option<Id>],
    mut counts: Vec<u32>,
) -> Vec<Option<Id>> {
    let mut keeps = |id: &Id| {
        let disk = layout.disk(id).filter(|disk| counts[*disk] > 0);
        disk.inspect(|disk| counts[*disk] -= 1).is_some()
    };
    let mut holders = Vec::from_iter(kept.iter().map(|holder| holder.filter(&mut keeps)));
    let mut empty = Vec::from_iter((0..holders.len()).filter(|place| holders[*place].is_none()));
    empty.sort_by_key(|place| (*place >= NEEDED as usize, listed[*place].is_none()));
    empty.into_iter().zip(layout.takers(&counts)).for_each(|(place, id)| holders[place] = Some(id));
    // If no node gains enough places for the data shards, some take those in place of parity.
    let (data, parity) = holders.split_at_mut(NEEDED as usize);
    let spare = parity.iter_mut().rev().filter(|holder| holder.is_some());
    data.iter_mut().filter(|it| it.is_none()).zip(spare).for_each(|(to, from)| *to = from.take());
    holders
}
