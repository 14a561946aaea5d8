//! The rules of repair, as functions of what a node has seen of one item. Nothing here reads a clock,
//! a disk or the network. [`reconcile`](super::reconcile) observes, calls these, and acts.

use datacube_overlay::{Member, PublicKey};
use datacube_protocol::placement::{self, Assignments};
use datacube_protocol::records::Holding;

/// What kind of item it is.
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
    /// The record is on disk beside the data.
    pub(super) is_filed: bool,
    /// The node is in the core that keeps the roster, and so needs the record even with no data.
    pub(super) keeps_roster: bool,
    /// What is on disk and not known to be damaged.
    pub(super) held: Holding,
    /// All that is on disk, damaged or not.
    pub(super) stored: Holding,
    /// What the placement gives this node.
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
    /// That it has recorded the segment at all.
    Recorded,
    /// That the roster which this node has is the current one.
    Roster,
}

/// A segment that its home cluster has not recorded belongs to an upload that is still going on, or
/// has been given up. No copy of it is fetched or handed over.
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

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Step {
    /// Fetches what is due and not held. If it `defers`, an earlier member of the core gets its copy
    /// first, so that they need not all decode the segment.
    Fetch { defers: bool },
    /// Drops this, and the record if nothing is left, once the rightful holders have shown that they
    /// have it. It is skipped if the fetch has failed.
    HandOver(Holding),
    /// Offers their shares to the holders that rely on this node. A node that has no room for its
    /// own share still does this.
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
    let has_idle_record = seen.is_filed && seen.due.is_empty() && !seen.keeps_roster;
    if !surplus.is_empty() || has_idle_record {
        steps.push(Step::HandOver(surplus));
    }
    steps.push(Step::Supply);
    steps
}

/// How much of an item a node sees to on behalf of other holders.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Responsibility {
    /// The other replicas of its own shards.
    Twins,
    /// Every shard. Those who should have a copy follow the catalog, and fetch it for themselves.
    Shards,
    Everything,
}

/// The node `is_first` if it is the first of the home cluster's core that is up. The item
/// `was_found_degraded` if a count has shown that some holder lacks its share.
pub(super) fn responsibility(
    form: Form,
    is_first: bool,
    was_found_degraded: bool,
) -> Responsibility {
    match form {
        _ if was_found_degraded => Responsibility::Everything,
        _ if !is_first => Responsibility::Twins,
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
        if responsibility == Responsibility::Twins { shards.within(&due) } else { shards }
    };
    match responsibility {
        Responsibility::Everything => assignments.clone(),
        Responsibility::Twins | Responsibility::Shards => {
            others(own, assignments).map(|(holder, theirs)| (*holder, offered(theirs))).collect()
        }
    }
}

/// What each other holder must show that it has, before the node with the key `own` may drop
/// `surplus`. `None` if the roster has to be revised first.
///
/// With a roster, a copy or a shard that no one can take goes only if the roster `is_sufficient`:
/// all on it are still members, together they can rebuild the segment, and it has no vacancy.
pub(super) fn proofs_before_dropping<'a>(
    form: Form,
    own: &PublicKey,
    assignments: &Assignments<'a>,
    surplus: &Holding,
    is_sufficient: impl FnOnce() -> bool,
) -> Option<Assignments<'a>> {
    let has_holder = |index: &u32| assignments.iter().any(|(_, due)| due.shards.contains(index));
    // With too few nodes, a shard may have no holder. Then the copies must be in place, since the
    // shard can be made again from one.
    let needs_copies = surplus.is_whole || !surplus.shards.iter().all(has_holder);
    if form == Form::SegmentWithRoster && needs_copies {
        // This node has just fetched its own share, if it lacked that.
        return is_sufficient().then(|| others(own, assignments).cloned().collect());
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
