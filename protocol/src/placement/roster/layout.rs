//! Puts a segment's holders in the terms of the planner, which counts places on numbered disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use datacube_overlay::{Id, Member, placement};
use datacube_planner::placement::erasure::Planner;
use datacube_planner::placement::{Disk, Plan, Shape};

use super::rules::Preferences;
use crate::messages::Load;
use crate::placement::fleet::Fleet;
use crate::placement::traits::Site;
use crate::placement::window;
use crate::records::{Kind, SegmentRecord};

/// How many shards of a `lean` segment must be left after the loss of its copy. This many
/// Online-coded shards all but always decode.
pub const LEAN_SHARDS_LEFT: u32 = 19;
/// The weight of every node, if none has said its own.
const DEFAULT_WEIGHT: u64 = 1 << 40;

/// The plan for some places on one segment's roster.
pub(super) struct Layout<'a, P = Plan> {
    /// The member that each of the plan's disks stands for, in order of id.
    pub(super) members: Vec<&'a Member>,
    pub(super) plan: Arc<P>,
    pub(super) places: Range<usize>,
    /// Whether the site of every member is known. Data is not moved on a guess.
    pub(super) is_certain: bool,
    segment: Id,
}

impl<'a> Layout<'a> {
    /// For all the places of `record`, except a copy that is kept beside shards.
    pub(super) fn of(fleet: &'a Fleet, record: &SegmentRecord, holders: &[Option<Id>]) -> Self {
        let shards = |needed| Shape {
            most_per_disk: record.sufficient(),
            is_even: true,
            ..Shape::shards(record.shards(), needed)
        };
        let (shape, copy) = match record.kind {
            Kind::Replicated { copies } => (Shape::copies(copies.into()), None),
            Kind::Lean => (shards(LEAN_SHARDS_LEFT), holders.first().copied().flatten()),
            Kind::Archive { .. } | Kind::Hybrid | Kind::Private { .. } | Kind::Erasure { .. } => {
                (shards(record.sufficient()), None)
            }
        };
        let first = holders.len().saturating_sub(shape.places as usize);
        let plan = |disks, copy| fleet.plans.get(disks, Shape { copy, ..shape });
        Self::new(fleet, record, holders, first..holders.len(), copy, plan)
    }

    /// For the copy of a `lean` segment.
    pub(super) fn of_lone_copy(fleet: &'a Fleet, record: &SegmentRecord) -> Self {
        Self::new(fleet, record, &[], 0..1, None, |disks, _| {
            fleet.plans.get(disks, Shape::copies(1))
        })
    }
}

impl<'a> Layout<'a, Planner> {
    /// For a segment whose number of shards follows the fleet.
    pub(super) fn shaped(fleet: &'a Fleet, record: &SegmentRecord, holders: &[Option<Id>]) -> Self {
        Self::new(fleet, record, holders, 0..holders.len(), None, |disks, _| {
            fleet.plans.planner(disks)
        })
    }
}

impl<'a, P> Layout<'a, P> {
    /// `plan` is given the disks, and the site and the cluster of the holder of the `copy`.
    fn new(
        fleet: &'a Fleet,
        record: &SegmentRecord,
        holders: &[Option<Id>],
        places: Range<usize>,
        copy: Option<Id>,
        plan: impl FnOnce(Vec<Disk>, Option<(usize, usize)>) -> Arc<P>,
    ) -> Self {
        let Fleet { network, traits, .. } = fleet;
        let views = window::views(network, &record.centre());
        let eligible =
            views.iter().flat_map(|(_, view)| view.members()).filter(|it| it.is_staying());
        let stated = |member: &Member| traits.disk(&member.id).capacity_bytes;
        let mut known = Vec::from_iter(eligible.clone().filter_map(stated));
        known.sort_unstable();
        let usual = known.get(known.len().saturating_sub(1) / 2).copied().unwrap_or(DEFAULT_WEIGHT);

        // A holder from outside the window, or one that is joining again, keeps what it has.
        let listed = holders.iter().chain(&record.roster.holders).flatten();
        let listed = listed.filter_map(|id| network.member(id)).filter(|it| it.exit.is_none());
        let mut weighed = BTreeMap::from_iter(listed.map(|member| (member.id, (member, 0))));
        weighed.extend(eligible.map(|member| {
            let view = network.cluster_of(&member.id).view();
            (member.id, (member, window::scaled(view, stated(member).unwrap_or(usual))))
        }));
        weighed.retain(|id, _| Some(*id) != copy);

        let mut sites = BTreeMap::new();
        let mut clusters = BTreeMap::new();
        let mut groups = |id: &Id| {
            let cluster = network.cluster_of(id).view().span();
            (number(&mut sites, traits.site(id)), number(&mut clusters, cluster))
        };
        let disk = |(member, weight): &(&Member, u64)| {
            let (site, cluster) = groups(&member.id);
            Disk { seed: seed(&member.id), site, cluster, weight: *weight }
        };
        let disks = weighed.values().map(disk).collect();
        let plan = plan(disks, copy.as_ref().map(groups));
        Self {
            members: weighed.into_values().map(|(member, _)| member).collect(),
            plan,
            places,
            is_certain: !sites.contains_key(&Site::Unknown),
            segment: record.key,
        }
    }

    pub(super) fn key(&self) -> u64 {
        seed(&self.segment)
    }

    pub(super) fn disk(&self, id: &Id) -> Option<usize> {
        self.members.binary_search_by_key(id, |member| member.id).ok()
    }

    /// How many of this layout's places each disk has in `holders`.
    pub(super) fn counts(&self, holders: &[Option<Id>]) -> Vec<u32> {
        let mut counts = vec![0; self.members.len()];
        let own = holders.get(self.places.clone()).unwrap_or_default();
        own.iter().flatten().filter_map(|id| self.disk(id)).for_each(|disk| counts[disk] += 1);
        counts
    }

    /// Changes as few of `holders` as it takes to give each disk its count.
    pub(super) fn assign(&self, holders: &mut [Option<Id>], mut counts: Vec<u32>) {
        let holders = &mut holders[self.places.clone()];
        for holder in holders.iter_mut() {
            match holder.and_then(|id| self.disk(&id)).filter(|disk| counts[*disk] > 0) {
                Some(disk) => counts[disk] -= 1,
                None => *holder = None,
            }
        }
        let empty = holders.iter_mut().filter(|it| it.is_none());
        empty.zip(self.takers(&counts)).for_each(|(it, id)| *it = Some(id));
    }

    /// Each disk's member as often as it `gains` a place, in an order that follows from the segment.
    pub(super) fn takers(&self, gains: &[u32]) -> Vec<Id> {
        let gain = |member: &Member| self.disk(&member.id).map_or(0, |disk| gains[disk] as usize);
        let takers = self.members.iter().copied().filter(|member| gain(member) > 0);
        let takers = placement::ranked(takers, &self.segment).into_iter();
        takers.flat_map(|member| std::iter::repeat_n(member.id, gain(member))).collect()
    }

    /// Whether `disk` may be given places.
    pub(super) fn is_open(&self, disk: usize, preferences: &Preferences<'_>) -> bool {
        let member = self.members[disk];
        member.is_staying()
            && !preferences.failed.contains(&member.id)
            && (preferences.is_open)(member)
    }

    /// What each disk's member says of its load, and the bytes that it stores, scaled as its weight is.
    pub(super) fn loads(
        &self,
        fleet: &Fleet,
        load: &dyn Fn(&Member) -> Option<Load>,
    ) -> (Vec<Option<Load>>, Vec<Option<u64>>) {
        let of = |member: &&Member| {
            let view = fleet.network.cluster_of(&member.id).view();
            load(member).map(|load| (load, window::scaled(view, load.live_bytes))).unzip()
        };
        self.members.iter().map(of).unzip()
    }
}

/// The number of `group`, counting groups in the order in which they are first seen.
fn number<T: Ord>(numbers: &mut BTreeMap<T, usize>, group: T) -> usize {
    let next = numbers.len();
    *numbers.entry(group).or_insert(next)
}

/// Bits of an id that have no part in its position, and so were drawn at random.
fn seed(id: &Id) -> u64 {
    u64::from_le_bytes(id.0.as_chunks().0[1])
}
