//! Letting go of what the views no longer put on this node.
//!
//! A changed view is no reason to drop anything. A node drops its surplus only when every rightful
//! holder has read its own share back from disk, and only if it has not itself given anyone such a
//! promise since it asked. So of nodes that each take another for the holder, one always keeps it,
//! however their views differ.

use std::sync::Arc;

use datacube_overlay::Member;
use datacube_protocol::error::require;
use datacube_protocol::placement::{self, Assignments};
use datacube_protocol::records::Holding;
use datacube_protocol::{Error, Refusal};

use super::local::LocalItem;
use super::offer::{offer_all, require_none};
use super::plan::{self, Form};
use super::rosters::has_vacancy;
use crate::context::Context;

pub(super) async fn release(
    node: &Arc<Context>,
    local: &LocalItem,
    assignments: &Assignments<'_>,
    surplus: Holding,
) -> Result<(), Error> {
    let is_sufficient = || {
        local.listed().is_some_and(|record| {
            assignments.len() == record.shares().len()
                && record.is_within(assignments.iter().map(|(_, due)| due))
                && !has_vacancy(node, record)
        })
    };
    let successors =
        plan::proofs_before_dropping(local.form(), &node.key, assignments, &surplus, is_sufficient);
    let successors = successors.ok_or(Refusal::OutOfStep)?;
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
    let due = placement::share(assignments, &node.key);
    assert!(surplus.within(&due).is_empty(), "a node never drops what it should hold");
    let releasing = node.clone();
    let item = local.item.clone();
    let keeps_record = local.roster_is_kept_by(node);
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &surplus, keeps_record)).await?)
}

/// Drops a body that its name has moved on from.
pub(super) async fn discard(node: &Arc<Context>, local: &LocalItem) -> Result<(), Error> {
    assert!(
        local.form() == Form::InlineBody && !local.is_known(),
        "only an unnamed body is discarded"
    );
    let releasing = node.clone();
    let item = local.item.clone();
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &Holding::WHOLE, false)).await?)
}
