//! The decisions of repair, as pure functions of what a node has observed about one item. Nothing
//! here reads a clock, a disk or the network. [`reconcile`](super::reconcile) makes the
//! observations, calls these functions, and acts on the results.

use datacube_overlay::{Id, Member, PublicKey};
use datacube_protocol::placement::{self, Assignments};
use datacube_protocol::records::Holding;

/// The kinds of item that repair treats differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    InlineBody,
    /// A segment whose holders follow from the views.
    Segment,
    SegmentWithRoster,
}

/// What a node has seen of one item.
#[derive(Debug, Clone)]
pub(super) struct Seen {
    pub(super) form: Form,
    /// The node has the segment's record or the body's hash, and so can check what it fetches.
    pub(super) is_known: bool,
    /// The record is in a catalog that the node follows.
    pub(super) is_agreed: bool,
    /// The record is in the node's own store, where holders keep it beside the data.
    pub(super) is_record_stored: bool,
    /// The node is in the core that maintains the roster, so it needs the record even if it holds
    /// none of the data.
    pub(super) keeps_roster: bool,
    /// What is on disk and not known to be damaged.
    pub(super) held: Holding,
    /// All that is on disk, damaged or not.
    pub(super) stored: Holding,
    /// What the placement assigns to this node.
    pub(super) due: Holding,
}

impl Seen {
    fn surplus(&self) -> Holding {
        self.stored.without(&self.due)
    }
}

/// What the home cluster must confirm before the node acts on an item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Confirmation {
    /// That the segment is in the home cluster's catalog.
    Recorded,
    /// That the roster which this node has is the current one.
    Roster,
}

/// What the node must ask the home cluster before it acts on the item, if anything.
///
/// A segment that its home cluster has not recorded belongs to an upload that is still in progress,
/// or was abandoned. No copy of such a segment is fetched or handed over.
pub(super) fn confirmation(seen: &Seen) -> Option<Confirmation> {
    match seen.form {
        _ if seen.is_agreed => None,
        Form::InlineBody => None,
        Form::Segment => {
            (seen.stored.is_whole || seen.due.is_whole).then_some(Confirmation::Recorded)
        }
        Form::SegmentWithRoster => (!seen.surplus().is_empty()).then_some(Confirmation::Roster),
    }
}

/// One action in the repair of an item.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Step {
    /// Fetch the data that is assigned to the node and that it lacks. If `defers` is set, first ask
    /// a higher-ranked core member to get its copy, so that the core members need not all decode
    /// the segment.
    Fetch { defers: bool },
    /// Drop this surplus once its rightful holders have confirmed their own data, and drop the
    /// record too if no data is left. This step is skipped if the fetch has failed.
    HandOver(Holding),
    /// Send offers to the holders that this node is responsible for. A node does this even if it
    /// has no room for its own data.
    Supply,
}

/// The steps that bring the node's holdings of an item into line with the placement.
pub(super) fn steps(seen: &Seen) -> Vec<Step> {
    let mut steps = Vec::new();
    let missing = seen.due.without(&seen.held);
    if seen.is_known && !missing.is_empty() {
        steps.push(Step::Fetch { defers: seen.form == Form::Segment && missing.is_whole });
    }
    let surplus = seen.surplus();
    let has_idle_record = seen.is_record_stored && seen.due.is_empty() && !seen.keeps_roster;
    if !surplus.is_empty() || has_idle_record {
        steps.push(Step::HandOver(surplus));
    }
    steps.push(Step::Supply);
    steps
}

/// Which parts of an item a node must offer to their other holders.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Responsibility {
    /// Only the shards that are also assigned to this node.
    OwnShards,
    /// Every shard, but no copies. The holders of copies follow the catalog, so they fetch their
    /// copies without an offer.
    Shards,
    /// Every shard and every copy.
    Everything,
}

/// What this node must offer to the other holders of an item.
///
/// `is_first` says that the node ranks first for the item among the home cluster's core members
/// that are up. `was_found_degraded` says that a count of the data at risk has found the item
/// degraded.
pub(super) fn responsibility(
    form: Form,
    is_first: bool,
    was_found_degraded: bool,
) -> Responsibility {
    match form {
        _ if was_found_degraded => Responsibility::Everything,
        _ if !is_first => Responsibility::OwnShards,
        Form::SegmentWithRoster => Responsibility::Everything,
        Form::Segment | Form::InlineBody => Responsibility::Shards,
    }
}

/// What the node with the key `own` offers to each holder.
pub(super) fn offers<'a>(
    responsibility: Responsibility,
    own: &PublicKey,
    assignments: &Assignments<'a>,
) -> Assignments<'a> {
    let due = placement::share(assignments, own);
    let offered = |theirs: &Holding| {
        let shards = theirs.without(&Holding::WHOLE);
        if responsibility == Responsibility::OwnShards { shards.within(&due) } else { shards }
    };
    match responsibility {
        Responsibility::Everything => assignments.clone(),
        Responsibility::OwnShards | Responsibility::Shards => {
            others(own, assignments).map(|(holder, theirs)| (*holder, offered(theirs))).collect()
        }
    }
}

/// The data that each other holder must confirm before the node with this id and key may drop
/// `surplus`. Returns `None` if the roster has to be revised first.
///
/// If the segment has a roster, a surplus copy, or a surplus shard that is assigned to no other
/// node, may be dropped only if `is_sufficient` returns true. That means that every node on the
/// roster is still a member, that together they can rebuild the segment, and that the roster has no
/// empty place that could be filled.
pub(super) fn proofs_before_dropping<'a>(
    form: Form,
    (own_id, own): (&Id, &PublicKey),
    assignments: &Assignments<'a>,
    surplus: &Holding,
    is_sufficient: impl FnOnce() -> bool,
) -> Option<Assignments<'a>> {
    let has_holder = |index: &u32| assignments.iter().any(|(_, due)| due.shards.contains(index));
    // With too few nodes, a shard may be assigned to no one. Such a shard is dropped only if the
    // copies are in place, because it can be rebuilt from a copy.
    let needs_copies = surplus.is_whole || !surplus.shards.iter().all(has_holder);
    if form == Form::SegmentWithRoster && needs_copies {
        // This node need not confirm its own data: it has just fetched any that it lacked.
        // A roster names ids, and one key could be running under two of them.
        let others = assignments.iter().filter(|(holder, _)| holder.id != *own_id);
        return is_sufficient().then(|| others.cloned().collect());
    }
    let asked = Holding { is_whole: needs_copies, ..surplus.clone() };
    Some(others(own, assignments).map(|(holder, due)| (*holder, due.within(&asked))).collect())
}

fn others<'a, 'b>(
    own: &'b PublicKey,
    assignments: &'b Assignments<'a>,
) -> impl Iterator<Item = &'b (&'a Member, Holding)> {
    assignments.iter().filter(move |(holder, _)| holder.contact.key != *own)
}

#[cfg(test)]
mod tests;
