//! Letting go of what the view no longer puts on this node.
//!
//! A changed view is no reason to drop anything. A node drops its surplus only when every rightful
//! holder has read its own share back from disk, *under the same roles*. Otherwise two nodes that
//! each thought the other the holder could both drop. A node confirms and drops under one lock,
//! checking the roles inside, so it cannot confirm for a new view and then drop for an old one.

use std::sync::Arc;

use futures_util::future::join_all;

use crate::duty::Duties;
use crate::network::Network;
use crate::serve::{Context, Serve};
use crate::shared::Shared;
use crate::wire::{Confirm, Holding, Item};
use crate::{Error, Refusal};

pub(super) async fn release(
    node: &Arc<Shared>,
    network: &Network,
    item: Item,
    duties: &Duties<'_>,
    surplus: Holding,
) -> Result<(), Error> {
    let roles_epoch = network.view().roles_epoch();
    let others = duties.iter().filter(|(holder, _)| holder.contact.key != node.key);
    // A shard that only moves is safe with its new holders. A whole copy is worth any shard.
    let concerned = others.filter(|(_, due)| {
        surplus.is_whole || due.shards.iter().any(|index| surplus.shards.contains(index))
    });
    let confirmations = join_all(concerned.map(|(holder, due)| async move {
        let confirmed = node.peers.call(&holder.contact, Confirm { item, roles_epoch }).await;
        confirmed.is_ok_and(|(held, _)| due.without(&held).is_empty())
    }));
    if confirmations.await.contains(&false) {
        return Err(Refusal::Missing.into());
    }
    let releasing = node.clone();
    let released = node
        .runtime
        .offload(move || releasing.disk.release(item, &surplus, || is_at(&releasing, roles_epoch)));
    released.await?.then_some(()).ok_or(Refusal::OutOfStep.into())
}

impl Serve for Confirm {
    async fn serve(self, context: &mut Context) -> Result<Holding, Refusal> {
        context.reserve_reply(crate::records::MAX_SEALED_BYTES).await;
        let held = context.offload(move |node, _| {
            node.disk.proven_holding(self.item, || is_at(node, self.roles_epoch))
        });
        let held = held.await?.ok_or(Refusal::OutOfStep)?;
        context.node.disk.sync().await?;
        Ok(held)
    }
}

fn is_at(node: &Shared, roles_epoch: u64) -> bool {
    node.log.state().view().roles_epoch() == roles_epoch
}
