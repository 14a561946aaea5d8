//! What holds for rosters at every protocol level.

use datacube_overlay::{Id, Member};

use crate::messages::Load;
use crate::records::{Roster, SegmentRecord};
use crate::views::Network;

/// Healthy data is moved only to a node that then still has room for this many such places.
const SPARE_PLACES: u64 = 4;

/// The inputs to a choice of holders, other than the fleet.
#[derive(Clone, Copy)]
pub struct Preferences<'a> {
    /// Whether a member can accept data at present.
    pub is_open: &'a (dyn Fn(&Member) -> bool + Sync),
    /// Holders to replace, if a replacement is available.
    pub failed: &'a [Id],
    /// The node to prefer among equally good candidates.
    pub favourite: Option<Id>,
    /// At level 1, former holders that are known to have room, and so may be given a place again.
    pub returning: &'a [Id],
}

impl Default for Preferences<'_> {
    fn default() -> Self {
        Self { is_open: &|_| true, failed: &[], favourite: None, returning: &[] }
    }
}

pub(super) fn is_staying(network: &Network, id: &Id) -> bool {
    network.member(id).is_some_and(|member| member.exit.is_none())
}

/// Whether all the `holders` are staying and have said their `load`. Healthy data is moved only then, since
/// repair comes first, and an absence shorter than the timeout moves no data.
pub(super) fn are_up(
    network: &Network,
    holders: &[Option<Id>],
    load: &dyn Fn(&Member) -> Option<Load>,
) -> bool {
    let is_up =
        |id: &Id| network.member(id).is_some_and(|it| it.is_staying() && load(it).is_some());
    holders.iter().flatten().all(is_up)
}

pub(super) fn has_room_to_spare(load: Option<Load>, record: &SegmentRecord) -> bool {
    load.is_some_and(|load| load.has_room_for(record.place_bytes() as u64 * (1 + SPARE_PLACES)))
}

/// The holders of `old`, but with the places of shards as in `new` where their holder has a copy in
/// `new`. A node that gets a copy must give up its shards, so those moves need no other reason.
pub(super) fn before_copy_moved(
    network: &Network,
    old: &SegmentRecord,
    new: &Roster,
) -> Vec<Option<Id>> {
    let copies = old.kind.copies();
    let mut before = old.roster.holders.clone();
    for (holder, next) in before.iter_mut().zip(&new.holders).skip(copies) {
        if holder.is_some() && new.holders.iter().take(copies).any(|copy| copy == holder) {
            *holder = next.filter(|id| is_staying(network, id));
        }
    }
    before
}

/// Whether `new` is the next revision of the roster of `old`, gives places only to members that are
/// staying, and empties no place that such a member had `before`.
pub(super) fn follows(
    network: &Network,
    old: &SegmentRecord,
    before: &[Option<Id>],
    new: &Roster,
) -> bool {
    let stays = |holder: &Option<Id>| holder.is_some_and(|id| is_staying(network, &id));
    let mut changes = before.iter().zip(&new.holders).filter(|(old, new)| old != new);
    *new == old.roster.revised(new.holders.clone())
        && changes.all(|(old, new)| stays(new) || (new.is_none() && !stays(old)))
}
