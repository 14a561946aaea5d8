//! Letting go of what the views no longer put on this node.
//!
//! A changed view is no reason to drop anything. A node drops its surplus only when every rightful
//! holder has read its own share back from disk, and only if it has not itself given anyone such a
//! promise since it asked. So of nodes that each take another for the holder, one always keeps it,
//! however their views differ.

use std::sync::Arc;

use datacube_overlay::Member;
use datacube_protocol::error::require;
use datacube_protocol::placement::Assignments;
use datacube_protocol::records::{Holding, SegmentRecord};
use datacube_protocol::{Error, Refusal};

use super::local::LocalItem;
use super::offer::{offer_all, require_none};
use super::rosters::has_vacancy;
use crate::context::Context;

pub(super) async fn release(
    node: &Arc<Context>,
    local: &LocalItem,
    assignments: &Assignments<'_>,
    surplus: Holding,
) -> Result<(), Error> {
    let successors = match local.listed() {
        Some(record) => {
            listed_heirs(node, record, assignments, &surplus).ok_or(Refusal::OutOfStep)?
        }
        None => successors(node, assignments, &surplus),
    };
    // The others need not read theirs back at every retry, while one is away.
    let is_away = |(holder, due): &(&Member, Holding)| {
        !due.is_empty() && !node.peers.may_be_up(&holder.contact)
    };
    let is_handover = !successors.iter().any(is_away);

    let item_lock = node.disk.item_lock(&local.item);
    let promises = item_lock.lock().await.count();
    require_none(&offer_all(node, local, successors, is_handover).await)?;
    let current = item_lock.lock().await;
    require(is_handover && !current.touch(&surplus, promises), Refusal::OutOfStep)?;
    let releasing = node.clone();
    let item = local.item.clone();
    let keeps_record = local.roster_is_kept_by(node);
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &surplus, keeps_record)).await?)
}

/// Who must show what, before this node may drop `surplus`.
fn successors<'a>(
    node: &Context,
    assignments: &Assignments<'a>,
    surplus: &Holding,
) -> Assignments<'a> {
    // With too few takers, a shard may have no holder. The core can make it again.
    let has_holder = |index: &u32| assignments.iter().any(|(_, due)| due.shards.contains(index));
    let asked = Holding {
        is_whole: surplus.is_whole || !surplus.shards.iter().all(has_holder),
        ..surplus.clone()
    };
    let others = assignments.iter().filter(|(holder, _)| holder.contact.key != node.key);
    others.map(|(holder, due)| (*holder, due.within(&asked))).collect()
}

/// The same for a segment with a roster, unless that has to be revised first. A copy, or a shard
/// that no one can take, goes only if the whole roster is in place and is enough.
fn listed_heirs<'a>(
    node: &Context,
    record: &SegmentRecord,
    assignments: &Assignments<'a>,
    surplus: &Holding,
) -> Option<Assignments<'a>> {
    let taken = assignments.iter().fold(surplus.clone(), |left, (_, due)| left.without(due));
    if !surplus.is_whole && taken.is_empty() {
        return Some(successors(node, assignments, surplus));
    }
    let is_enough = assignments.len() == record.shares().len()
        && record.is_within(assignments.iter().map(|(_, due)| due))
        && !has_vacancy(node, record);
    // Its own share has just been fetched, if it lacked it.
    is_enough
        .then(|| assignments.iter().filter(|(holder, _)| holder.id != node.id).cloned().collect())
}

/// Drops a body that its name has moved on from.
pub(super) async fn discard(node: &Arc<Context>, local: &LocalItem) -> Result<(), Error> {
    let releasing = node.clone();
    let item = local.item.clone();
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &Holding::WHOLE, false)).await?)
}
