//! Keeps the routing table and the views of the two neighbours current.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_client::rpc::Health;
use datacube_overlay::{Id, routing};
use tokio::time::{Instant, timeout};

use crate::context::Context;

pub(super) const ALONE: &str = "no other member answers; if all have moved or gone, run `datacube status --via ADDR` in this \
    node's home directory";

pub(crate) async fn run(node: Arc<Context>) {
    let mut was_alone = false;
    loop {
        let seen = node.views().version();
        let span = node.cluster().view().span();
        node.peers.survey(positions(&node), node.lately(), node.heartbeat_interval()).await;
        // Heartbeats normally keep a node's view of its own cluster current. Look the cluster up if
        // too many of the known voters are down, or if this node is no longer a member.
        let own = node.cluster();
        let others = own.view().voters().filter(|member| member.contact.key != node.key);
        let down = others.filter(|member| node.peers.health(&member.contact.key) == Health::Down);
        if down.count() > own.tolerated_liars() || node.member().is_none() {
            node.peers.find(node.id, Instant::now(), node.heartbeat_interval()).await;
        }
        let others = || own.view().members().iter().filter(|member| member.contact.key != node.key);
        let is_alone = others().count() > 0
            && others().all(|member| node.peers.health(&member.contact.key) == Health::Down);
        if is_alone && !was_alone {
            tracing::warn!("{ALONE}");
        }
        was_alone = is_alone;
        let reshaped = async {
            node.views().changed_since(seen).await;
            node.views()
                .wait_for(|now| (now.cluster_of(&node.id).view().span() != span).then_some(()))
                .await;
        };
        let _ = timeout(node.heartbeat_interval(), reshaped).await;
    }
}

/// How many other clusters this node keeps track of.
pub(crate) fn count(node: &Context) -> usize {
    let network = node.views().network();
    BTreeSet::from_iter(positions(node).iter().map(|at| network.cluster_of(at).view().span())).len()
}

fn positions(node: &Context) -> Vec<Id> {
    let span = node.cluster().view().span();
    let all = span.borders().into_iter().chain(routing::table(&node.id, &span));
    all.filter(|position| !span.contains(position)).collect()
}
