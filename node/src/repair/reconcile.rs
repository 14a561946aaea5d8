//! Repairs one item: fetches the data that this node lacks, drops its surplus, and sends offers to
//! the holders that it is responsible for. The decisions are made in [`plan`].

use std::sync::Arc;

use datacube_client::rpc::Failure;
use datacube_overlay::{Member, Role};
use datacube_protocol::catalog::Fact;
use datacube_protocol::error::require;
use datacube_protocol::placement::Assignments;
use datacube_protocol::records::{Holding, Item, VerifiedRecord};
use datacube_protocol::{Error, Refusal};
use tokio::time::Instant;

use super::local::LocalItem;
use super::plan::{self, Confirmation, Seen, Step};
use super::private::{lacks_holders, note_private};
use super::state::Repair;
use super::{extend, fetch, hand_over, offer, rosters, segment};
use crate::context::Context;
use crate::gc;
use crate::metadata::facts;
use crate::store::Disk;

/// How many times a leaving node retries a segment that is not recorded yet. The pauses between
/// this many retries add up to longer than a writer spends trying to place a segment.
const TRIES_FOR_A_WRITER: u32 = 6;

/// Which data the node is trying to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// The data that the current views assign to the node.
    Share,
    /// The copies that the node will need for the seat in the core that it is about to take.
    Seat,
}

/// Repairs `item`, using views that are no older than `since`. `failures` is the number of earlier
/// attempts that failed. An error means that the item should be tried again.
pub(super) async fn reconcile(
    repair: &Arc<Repair>,
    item: &Item,
    goal: Goal,
    since: Instant,
    failures: u32,
) -> Result<(), Error> {
    let node = &repair.node;
    let mut local = LocalItem::of(node, item).await?;
    local.is_hurried = failures == 0 && node.repair_queue.has_room();
    if goal == Goal::Seat {
        let is_own = (local.is_agreed || local.hash.is_some())
            && local.record_with_roster().is_none()
            && node.cluster().view().span().contains(&item.position());
        return if is_own {
            fetch::missing(repair, &local, &Holding::WHOLE, None).await
        } else {
            Ok(())
        };
    }
    let Some(me) = node.member().filter(|me| me.role != Role::Joining) else { return Ok(()) };
    let is_only_cluster = node.views().network().clusters().len() == 1;
    let may_be_due = local.is_known() && (is_only_cluster || me.role == Role::Core);
    if (local.stored.is_empty() && !local.is_record_stored && !may_be_due)
        || collect(node, &local).await?
    {
        return Ok(());
    }
    if !store_record(node, &mut local).await? {
        return Ok(());
    }

    local.survey(node, since).await;
    let revised = if local.roster_is_kept_by(node) {
        rosters::revise(repair, &mut local, failures).await
    } else {
        Ok(false)
    };
    let network = node.views().network();
    let assignments = local.assignments(&network);
    let seen = local.observe(node, &assignments);
    if !is_confirmed(node, &local, &seen, me.role, failures).await? {
        return Ok(());
    }

    let [mut fetched, mut released, mut supplied] = [Ok(()), Ok(()), Ok(())];
    for step in plan::steps(&seen) {
        match step {
            Step::Fetch { defers } => {
                fetched = fetch_share(repair, &local, &seen.due, defers).await
            }
            Step::HandOver(_) if fetched.is_err() => {}
            Step::HandOver(surplus) => {
                released = hand_over::release(repair, &local, &assignments, surplus, failures).await
            }
            Step::Supply => {
                let home = network.cluster_of(&item.position()).view();
                let is_first =
                    node.is_first(home.core(), &item.position()) || matches!(revised, Ok(true));
                supplied = supply(repair, &local, &assignments, is_first).await;
            }
        }
    }
    // The replies may have brought newer views. If those change the placement, try again.
    let is_current = local.assignments(&node.views().network()) == assignments;
    let outcome = fetched.and(revised).and(released).and(supplied);
    // A removed version may have been partly erased before a hold began, and could then never be handed over.
    if let Some(record) =
        local.record.as_ref().filter(|_| outcome.is_err() && me.role == Role::Leaving)
        && gc::seems_removed(node, record.upload()).await
    {
        return Ok(());
    }
    outcome.and(is_current.then_some(()).ok_or(Refusal::OutOfStep.into()))
}

/// Whether the home cluster confirms the fact that the plan depends on. `Ok(false)` means that the
/// item is to be left alone, and an error means that it must be tried again.
async fn is_confirmed(
    node: &Arc<Context>,
    local: &LocalItem,
    seen: &Seen,
    role: Role,
    failures: u32,
) -> Result<bool, Error> {
    let recorded = Fact::Recorded(local.item.position(), None);
    match (plan::confirmation(seen), &local.record) {
        (None, _) => Ok(true),
        (Some(Confirmation::Roster), Some(record)) => {
            if facts::holds(node, Fact::recorded(record.signed())).await? {
                return Ok(true);
            }
            // A leaving node departs once its repair queue is empty. So keep the item queued if the
            // segment is recorded with a different roster, or if the writer may be about to have it
            // recorded.
            let awaits_writer = role == Role::Leaving && failures < TRIES_FOR_A_WRITER;
            let is_pending = awaits_writer || facts::holds(node, recorded).await?;
            if is_pending { Err(Refusal::OutOfStep.into()) } else { Ok(false) }
        }
        (Some(_), _) => Ok(facts::holds(node, recorded).await?),
    }
}

/// Fetches and stores the parts of `due` that the node lacks. It is not an error if the data is
/// missing everywhere and only the owner can rebuild it, or if the owner encoded it wrongly.
async fn fetch_share(
    repair: &Arc<Repair>,
    local: &LocalItem,
    due: &Holding,
    defers: bool,
) -> Result<(), Error> {
    let preferred = if defers { fetch::defer(&repair.node, local).await } else { None };
    match fetch::missing(repair, local, due, preferred).await {
        Err(Error::Refused(Refusal::Missing)) if local.is_repaired_by_owner() => Ok(()),
        Err(Error::Refused(Refusal::Mismatch)) if local.is_encoded_by_owner() => Ok(()),
        outcome => outcome,
    }
}

/// Writes the segment's current record to the store, if the node should have it there. Returns
/// false if the node needs a record and cannot find one, so that repair cannot go on.
async fn store_record(node: &Arc<Context>, local: &mut LocalItem) -> Result<bool, Error> {
    let Item::Segment(key) = local.item else { return Ok(true) };
    let is_wanted = !local.stored.is_empty() || local.roster_is_kept_by(node);
    let mut is_recorded = true;
    if is_wanted
        && !local.is_agreed
        && (!local.is_record_stored || local.record_with_roster().is_some())
    {
        let latest = segment::record(node, key).await;
        is_recorded = latest.is_some();
        let latest = latest.or(local.record.clone());
        local.is_outdated = latest != std::mem::replace(&mut local.record, latest.clone());
    }
    if let Some(record) = local.record.as_ref().filter(|_| is_wanted) {
        gc::report_if_abandoned(node, record, is_recorded).await;
    }
    match &local.record {
        Some(record) if is_wanted && (!local.is_record_stored || local.is_outdated) => {
            // Ignore a full store, because the node must still carry out the other steps.
            node.disk
                .keep(None, Disk::record_entries(record).into())
                .await
                .or_else(|refusal| if refusal == Refusal::Full { Ok(()) } else { Err(refusal) })?;
            Ok(true)
        }
        record => Ok(record.is_some() || !is_wanted),
    }
}

/// Sends offers to the holders that this node is responsible for. If some holders are full and
/// `is_first` is set, replaces them on the roster, or adds shards if there is no roster.
async fn supply(
    repair: &Arc<Repair>,
    local: &LocalItem,
    assignments: &Assignments<'_>,
    is_first: bool,
) -> Result<(), Error> {
    let node = &repair.node;

    let was_found_degraded = node.repair_queue.take_degraded(&local.item);
    let responsibility = plan::responsibility(local.form(), is_first, was_found_degraded);
    let relying = plan::offers(responsibility, &node.key, assignments);
    let mut failures = offer::offer_all(node, local, relying, false).await;
    let Some(record) = &local.record else { return offer::require_none(&failures) };

    if local.is_encoded_by_owner() {
        // A holder that says this falsely is found out by the audits.
        failures.retain(|(_, failure)| *failure != Failure::Refused(Refusal::Mismatch));
    }
    let count = failures.len();
    if record.kind.is_repaired_by_owner() {
        failures.retain(|(_, failure)| *failure != Failure::Refused(Refusal::Missing));
        let has_lost = failures.len() < count || lacks_holders(&node.views().network(), record);
        let needs_owner = is_first && has_lost && !gc::seems_unnamed(node, record.upload()).await;
        note_private(repair, record.signed(), needs_owner);
    }
    let is_full = |holder: &&Member| {
        failures
            .iter()
            .any(|(from, failure)| *from == holder.contact && failure.lack_of_room().is_some())
    };
    let full = Vec::from_iter(assignments.iter().map(|(holder, _)| *holder).filter(is_full));
    match (is_first && !full.is_empty(), record.kind.has_roster()) {
        (true, true) => {
            _ = rosters::replace_holders(
                repair,
                record.signed(),
                &Vec::from_iter(full.iter().map(|it| it.id)),
            )
            .await?
        }
        (true, false) => {
            extend::add_shards(node, record, &Vec::from_iter(full.iter().map(|it| it.contact.key)))
                .await?
        }
        (false, _) => {}
    }
    offer::require_none(&failures)
}

/// Starts the deletion of the item if its inline object has been replaced or its upload has ended.
/// Returns whether it did.
async fn collect(node: &Arc<Context>, local: &LocalItem) -> Result<bool, Error> {
    match (&local.item, local.record.as_ref().map(VerifiedRecord::upload)) {
        (Item::Body(key), _)
            if local.hash.is_none() && facts::holds(node, Fact::Replaced(key.clone())).await? =>
        {
            // The merge may bring the body's version back, if this side has locked it.
            require(!gc::is_locked_in_former(node, key).await?, Refusal::Behind)?;
            hand_over::discard(node, local).await?;
        }
        (Item::Segment(key), Some(upload)) if gc::has_ended(node, upload).await => {
            // Store the record, because readers need it during the grace period and the catalog is
            // about to drop it.
            if let Some(record) = local.record.as_ref().filter(|_| !local.is_record_stored) {
                let _ = node.disk.keep(None, Disk::record_entries(record).into()).await;
            }
            gc::delete_segments(node, vec![(upload, vec![*key])], true).await?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}
