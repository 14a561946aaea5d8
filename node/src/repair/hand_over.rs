//! Letting go of what the views no longer put on this node.
//!
//! A changed view is no reason to drop anything. A node drops its surplus only when every rightful
//! holder has read its own share back from disk, and only if it has not itself given anyone such a
//! promise since it asked. So of nodes that each take another for the holder, one always keeps it,
//! however their views differ.

use std::sync::Arc;

use datacube_overlay::Member;
use datacube_protocol::error::require;
use datacube_protocol::placement::Duties;
use datacube_protocol::records::{Holding, SegmentRecord};
use datacube_protocol::{Error, Refusal};

use super::local::Subject;
use super::offer::{offer_all, require_none};
use super::rosters::has_vacancy;
use crate::context::Shared;

pub(super) async fn release(
    node: &Arc<Shared>,
    subject: &Subject,
    duties: &Duties<'_>,
    surplus: Holding,
) -> Result<(), Error> {
    let heirs = match subject.listed() {
        Some(record) => listed_heirs(node, record, duties, &surplus).ok_or(Refusal::OutOfStep)?,
        None => heirs(node, duties, &surplus),
    };
    // The others need not read theirs back at every retry, while one is away.
    let is_away = |(holder, due): &(&Member, Holding)| {
        !due.is_empty() && !node.peers.may_be_up(&holder.contact)
    };
    let is_handover = !heirs.iter().any(is_away);

    let turn = node.turns.of(&subject.item);
    let promises = turn.lock().await.count();
    require_none(&offer_all(node, subject, heirs, is_handover).await)?;
    let current = turn.lock().await;
    require(is_handover && !current.touch(&surplus, promises), Refusal::OutOfStep)?;
    let (releasing, item, keeps_record) =
        (node.clone(), subject.item.clone(), subject.is_ward_of(node));
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &surplus, keeps_record)).await?)
}

/// Who must show what, before this node may drop `surplus`.
fn heirs<'a>(node: &Shared, duties: &Duties<'a>, surplus: &Holding) -> Duties<'a> {
    // With too few takers, a shard may have no holder. The core can make it again.
    let has_holder = |index: &u32| duties.iter().any(|(_, due)| due.shards.contains(index));
    let asked = Holding {
        is_whole: surplus.is_whole || !surplus.shards.iter().all(has_holder),
        ..surplus.clone()
    };
    let others = duties.iter().filter(|(holder, _)| holder.contact.key != node.key);
    others.map(|(holder, due)| (*holder, due.within(&asked))).collect()
}

/// The same for a segment with a roster, unless that has to be revised first. A copy, or a shard
/// that no one can take, goes only if the whole roster is in place and is enough.
fn listed_heirs<'a>(
    node: &Shared,
    record: &SegmentRecord,
    duties: &Duties<'a>,
    surplus: &Holding,
) -> Option<Duties<'a>> {
    let taken = duties.iter().fold(surplus.clone(), |left, (_, due)| left.without(due));
    if !surplus.is_whole && taken.is_empty() {
        return Some(heirs(node, duties, surplus));
    }
    let is_enough = duties.len() == record.shares().len()
        && record.is_within(duties.iter().map(|(_, due)| due))
        && !has_vacancy(node, record);
    // Its own share has just been fetched, if it lacked it.
    is_enough.then(|| duties.iter().filter(|(holder, _)| holder.id != node.id).cloned().collect())
}

/// Drops a body that its name has moved on from.
pub(super) async fn discard(node: &Arc<Shared>, subject: &Subject) -> Result<(), Error> {
    let (releasing, item) = (node.clone(), subject.item.clone());
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &Holding::WHOLE, false)).await?)
}
