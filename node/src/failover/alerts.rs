//! Alerts every home cluster when this node's cluster has lost a holder. Only the home clusters
//! know which rosters named that holder, and which shards have now lost all of their holders.
//! Without an alert, their background scans could take days to find out.

use std::collections::VecDeque;
use std::sync::Arc;

use datacube_client::routing::VIEW_TIMEOUT;
use datacube_overlay::{Exit, Member, Role};
use datacube_protocol::Refusal;
use datacube_protocol::messages::ReportLoss;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::state::Failover;
use crate::context::{Context, Incoming, Serve};
use crate::repair;

const CALLS_AT_ONCE: usize = 32;

pub(super) async fn run(node: Arc<Context>) {
    let mut before = node.cluster();
    let mut departures = VecDeque::<Instant>::new();
    loop {
        let now = node
            .views()
            .wait_for(|all| Some(all.cluster_of(&node.id)).filter(|own| **own != before).cloned())
            .await;
        let old = before.view();
        let new = now.view();
        let has_died = |member: &&Member| {
            member.exit != Some(Exit::Asked)
                && new.span().contains(&member.id)
                && new.member(&member.contact.key).is_none()
        };
        departures.extend(old.core().chain(old.spares()).filter(has_died).map(|_| Instant::now()));
        departures.retain(|when| when.elapsed() < node.timers().timeout());
        let is_severe = old.era() != new.era()
            || departures.len() >= node.genesis.settings.holders_per_shard.into();
        let stays = |member: &Member| {
            new.member(&member.contact.key).is_some_and(|it| it.role != Role::Leaving)
        };
        let has_lost = old
            .members()
            .iter()
            .any(|it| it.role != Role::Leaving && new.span().contains(&it.id) && !stays(it));
        if is_severe {
            departures.clear();
        }
        // The first `f + 1` core members each send the alert, so that at least one sender is
        // honest.
        let place = node.place_among(new.core(), &new.span().first());
        if (is_severe || has_lost) && place.is_some_and(|place| place <= now.tolerated_liars()) {
            node.runtime.spawn(alert(node.clone(), is_severe));
        }
        before = now;
    }
}

/// Sends the alert to the core of every distant cluster. `is_severe` says that some shards may have
/// lost all of their holders.
async fn alert(node: Arc<Context>, is_severe: bool) {
    node.peers.survey_all(node.lately()).await;
    let network = node.views().network();
    let peers = &node.peers;
    let id = node.id;
    // The neighbours need no alert, because they follow this cluster's log.
    let near = Vec::from_iter(network.near(node.cluster().view().span()));
    let far = network.clusters().iter().filter(|cluster| !near.contains(cluster));
    let cores = Vec::from_iter(
        far.flat_map(|cluster| cluster.view().core()).map(|member| member.contact.clone()),
    );
    stream::iter(cores)
        .for_each_concurrent(CALLS_AT_ONCE, |peer| async move {
            drop(peers.call(&peer, ReportLoss(id, is_severe)).await)
        })
        .await;
}

impl Serve for ReportLoss {
    type Role = Failover;

    async fn serve(self, failover: &Arc<Failover>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let node = &failover.node;
        // Fetching the new view is enough to start a scan of the rosters.
        let keeper = node.peers.find(self.0, Instant::now(), VIEW_TIMEOUT).await;
        if self.1 {
            node.repair_queue.walk_for(keeper.view().span(), keeper.view().roles_epoch());
            repair::recount(&failover.repair, incoming.peer);
        }
        Ok(())
    }
}
