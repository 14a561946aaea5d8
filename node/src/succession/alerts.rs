//! Telling every home when shards have been lost together with their twins. Only the homes know
//! which those were. They would find out by their patrols, but that can take days.

use std::collections::VecDeque;
use std::sync::Arc;

use datacube_overlay::{Exit, Member};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use crate::Refusal;
use crate::runtime::ago;
use crate::serve::{Context, Serve};
use crate::shared::Shared;
use crate::wire::{Alert, VIEW_PATIENCE};

const CALLS_AT_ONCE: usize = 32;

pub(super) async fn run(node: Arc<Shared>) {
    let (mut before, mut departures) = (node.cluster(), VecDeque::<Instant>::new());
    loop {
        let now = node
            .atlas()
            .wait_for(|all| Some(all.owner(&node.id)).filter(|own| **own != before).cloned())
            .await;
        let (old, new) = (before.view(), now.view());
        let has_died = |member: &&Member| {
            member.exit != Some(Exit::Asked)
                && new.span().contains(&member.id)
                && new.member(&member.contact.key).is_none()
        };
        departures.extend(old.core().chain(old.spares()).filter(has_died).map(|_| Instant::now()));
        departures.retain(|when| when.elapsed() < node.tempo().timeout());
        if old.era() != new.era()
            || departures.len() >= node.genesis.settings.holders_per_shard.into()
        {
            departures.clear();
            // One of these is honest.
            if node
                .place_among(new.core(), &new.span().first())
                .is_some_and(|place| place <= now.tolerated_liars())
            {
                node.runtime.spawn(alert(node.clone()));
            }
        }
        before = now;
    }
}

async fn alert(node: Arc<Shared>) {
    node.peers.survey_all(node.lately()).await;
    let (network, peers, id) = (node.atlas().network(), &node.peers, node.id);
    // The neighbours see it for themselves.
    let near = Vec::from_iter(network.near(node.cluster().view().span()));
    let far = network.clusters().iter().filter(|cluster| !near.contains(cluster));
    let cores = Vec::from_iter(
        far.flat_map(|cluster| cluster.view().core()).map(|member| member.contact.clone()),
    );
    stream::iter(cores)
        .for_each_concurrent(CALLS_AT_ONCE, |peer| async move {
            drop(peers.call(&peer, Alert(id)).await)
        })
        .await;
}

impl Serve for Alert {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let node = &context.node;
        let keeper = node.peers.find(self.0, ago(node.beat()), VIEW_PATIENCE).await;
        node.backlog.walk_for(keeper.view().span(), keeper.view().roles_epoch());
        Ok(())
    }
}
