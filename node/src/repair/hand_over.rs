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
use datacube_protocol::placement::{self, Assignments};
use datacube_protocol::records::Holding;
use datacube_protocol::{Error, Refusal};

use super::local::LocalItem;
use super::offer::{offer_all, require_none};
use super::plan::{self, Form};
use super::rosters::{has_vacancy, survives_other_sites};
use crate::context::Context;

/// Asks the rightful holders to confirm their data, and drops `surplus` if they all do.
pub(super) async fn release(
    node: &Arc<Context>,
    local: &LocalItem,
    assignments: &Assignments<'_>,
    surplus: Holding,
) -> Result<(), Error> {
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

    let item_lock = node.disk.item_lock(&local.item);
    let promises = item_lock.lock().await.count();
    require_none(&offer_all(node, local, proofs, is_handover).await)?;
    if let Some(record) = local.record_with_roster().filter(|_| is_handover && !surplus.is_empty())
    {
        require(survives_other_sites(node, record).await, Refusal::OutOfStep)?;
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
