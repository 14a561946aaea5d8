//! Drops the data that the views no longer assign to this node.
//!
//! A changed view is never in itself a reason to drop data. A node drops its surplus only when
//! every rightful holder has confirmed its own data by reading it back from disk. Even then the
//! node keeps the data if, since it asked, it has given another node such a confirmation (a
//! *promise*) for the same data. So if two nodes each take the other for the holder, one of them
//! always keeps the data, however their views differ.

use std::sync::Arc;

use datacube_overlay::Member;
use datacube_protocol::error::require;
use datacube_protocol::messages::Load;
use datacube_protocol::placement::{self, Assignments, roster};
use datacube_protocol::records::{Holding, SegmentRecord, VerifiedRecord};
use datacube_protocol::{Error, Refusal};

use super::inventory;
use super::local::LocalItem;
use super::offer::{offer_all, require_none};
use super::plan::{self, Form};
use super::rosters::{has_vacancy, is_open, survives_other_sites};
use super::state::Repair;
use crate::context::Context;

/// A node that has failed this often to hand shards over finds out whether the missing ones can be made.
const FAILURES_BEFORE_DECODING: u32 = 5;

/// Asks the rightful holders to confirm their data, and drops `surplus` if they all do. `failures` is the number of
/// earlier attempts that failed.
pub(super) async fn release(
    repair: &Arc<Repair>,
    local: &LocalItem,
    assignments: &Assignments<'_>,
    surplus: Holding,
    failures: u32,
) -> Result<(), Error> {
    let node = &repair.node;
    let is_sufficient = || {
        local.record_with_roster().is_some_and(|record| {
            assignments.len() == record.shares().len()
                && record.is_within(assignments.iter().map(|(_, due)| due))
                && !has_vacancy(node, record)
        })
    };
    let proofs = plan::proofs_before_dropping(
        local.form(),
        (&node.id, &node.key),
        assignments,
        &surplus,
        is_sufficient,
    );
    let proofs = proofs.ok_or(Refusal::OutOfStep)?;
    // While one holder is down, nothing can be dropped. So the offers are not marked as a handover,
    // which saves the other holders from reading their data back at every retry.
    let is_away = |(holder, due): &(&Member, Holding)| {
        !due.is_empty() && !node.peers.may_be_up(&holder.contact)
    };
    let is_handover = !proofs.iter().any(is_away);

    let unasked = Vec::from_iter(assignments.iter().filter(|(it, _)| it.id != node.id).map(
        |(holder, due)| {
            let asked = placement::share(&proofs, &holder.contact.key);
            (*holder, due.without(&asked))
        },
    ));

    let item_lock = node.disk.item_lock(&local.item);
    let promises = item_lock.lock().await.count();
    require_none(&offer_all(node, local, proofs, is_handover).await)?;
    if let Some(record) = local
        .record
        .as_ref()
        .filter(|it| it.kind.has_roster() && is_handover && !surplus.is_empty())
    {
        let is_safe = match record.kind.is_shaped() {
            true => is_with_entitled_holders(repair, local, record, unasked, failures).await,
            false => survives_other_sites(node, record).await,
        };
        require(is_safe, Refusal::OutOfStep)?;
    }
    let current = item_lock.lock().await;
    require(is_handover && !current.touch(&surplus, promises), Refusal::OutOfStep)?;
    let due = placement::share(assignments, &node.key);
    assert!(surplus.within(&due).is_empty(), "a node never drops what it should hold");
    let releasing = node.clone();
    let item = local.item.clone();
    let keeps_record = local.roster_is_kept_by(node);
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &surplus, keeps_record)).await?)
}

/// Whether every holder of an `erasure` segment has its shards, and is [entitled](roster::is_entitled) to
/// them. A holder need not have a shard that no one can make. `unasked` has the shards that their holders
/// have yet to confirm.
async fn is_with_entitled_holders(
    repair: &Arc<Repair>,
    local: &LocalItem,
    record: &VerifiedRecord,
    unasked: Assignments<'_>,
    failures: u32,
) -> bool {
    let node = &repair.node;
    node.peers.survey_holders(record, node.lately()).await;
    let has_room = Load { live_bytes: 0, free_bytes: None };
    if !roster::is_entitled(&node.views().fleet(), record, &|_| Some(has_room)) {
        repair.loads.refresh(node, record).await;
        let load = |member: &Member| repair.loads.of(member).filter(|_| is_open(node, member));
        if !roster::is_entitled(&node.views().fleet(), record, &load) {
            tracing::debug!("the shards are kept, since a holder has more than it is entitled to");
            return false;
        }
    }
    let Some(found) = inventory::of_segments(node, &[SegmentRecord::clone(record)]).await.pop()
    else {
        return false;
    };
    if found.shares.len() < record.shares().len() {
        return false;
    }
    if found.is_complete {
        // Each must promise too. A hostile home could show every holder a roster on which it alone has
        // been replaced, and all would drop their shards together.
        return offer_all(node, local, unasked, true).await.is_empty();
    }
    // Holders that lack their shards are usually just fetching them.
    failures >= FAILURES_BEFORE_DECODING && {
        let is_lost = !record.decodes(found.shards.iter().chain(&local.held.shards).copied());
        match repair.decoded.get(node, record).await {
            Ok(_) => false,
            Err(refusal) => is_lost || refusal == Refusal::Mismatch,
        }
    }
}

/// Drops the body of an inline object that has been overwritten or deleted.
pub(super) async fn discard(node: &Arc<Context>, local: &LocalItem) -> Result<(), Error> {
    assert!(
        local.form() == Form::InlineBody && !local.is_known(),
        "only an unnamed body is discarded"
    );
    let releasing = node.clone();
    let item = local.item.clone();
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &Holding::WHOLE, false)).await?)
}
