//! Acts on the operator's declarations that nodes are dead: passes each on to the other nodes that
//! must know, fences the node once it has been silent, and has the declaration committed as soon as
//! some log can commit it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use datacube_client::rpc::Health;
use datacube_overlay::{PublicKey, Role, Signed};
use datacube_protocol::catalog::{Operation, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::{MAX_ITEMS, PushDeclarations};
use datacube_protocol::records::{Declaration, by_admission_key};
use datacube_protocol::sync::lock;
use datacube_protocol::{Level, Refusal};
use datacube_storage::Error;
use tokio::time::timeout;

use crate::context::{Context, Event, Incoming, Serve};
use crate::health::{HEARTBEATS_OF_A_GAP, HealthMonitor};

pub(crate) async fn run(node: Arc<Context>, health: Arc<HealthMonitor>) {
    // Each pair is a node that was declared dead, and a peer that has confirmed the declaration.
    let told = Arc::new(Mutex::new(BTreeSet::new()));
    loop {
        let seen = node.views().version();
        for signed in node.declarations.all() {
            if let Err(error) = advance(&node, &health, &signed).await {
                tracing::warn!("a declaration of death could not be saved: {error}");
            }
            pass_on(&node, &signed, &told);
        }
        lock(&told).retain(|(dead, _)| node.declarations.is_declared(dead));
        let _ = timeout(node.heartbeat_interval(), node.views().changed_since(seen)).await;
    }
}

async fn advance(
    node: &Arc<Context>,
    health: &HealthMonitor,
    signed: &Signed<Declaration>,
) -> Result<(), Error> {
    let Declaration { node: id, key } = *signed.unverified();
    let cluster = node.views().cluster_of(&id);
    let log = cluster.log_id();
    let has_place = cluster.view().member(&key).is_some_and(|it| it.role != Role::Leaving);
    let is_silent = health.quorum_monitor.silence(&log, &key)
        >= node.heartbeat_interval() * HEARTBEATS_OF_A_GAP;
    if has_place && is_silent && key != node.key && !node.declarations.is_fenced(&log, &key) {
        tracing::info!(
            "node {} has been declared dead and is silent, so it counts as absent",
            node.peers.admin().called(&id)
        );
        let fencing = node.clone();
        node.runtime.flush(move || fencing.declarations.fence(log, &key)).await?;
    }

    let mut is_committed = !cluster.view().span().contains(&node.id);
    if !is_committed && let Some(held) = node.logs.at(&id).filter(|held| held.log.id == log) {
        let state = held.state.clone();
        is_committed =
            matches!(node.runtime.offload(move || state.is_declared_dead(&id)).await, Ok(true));
        if !is_committed {
            held.log.send(Event::Submit(Operation::DeclareDead(signed.clone()).to_bytes())).await;
        }
    }
    // From here on the catalog has the declaration, and a merge carries it to any rival history.
    if is_committed && !has_place {
        let forgetting = node.clone();
        node.runtime.flush(move || forgetting.declarations.forget(&key)).await?;
    }
    Ok(())
}

/// Pushes a declaration to the members and guardians that may not have it, for as long as the dead
/// node has a vote. The operator may have been unable to reach them.
fn pass_on(
    node: &Arc<Context>,
    signed: &Signed<Declaration>,
    told: &Arc<Mutex<BTreeSet<(PublicKey, PublicKey)>>>,
) {
    let Declaration { node: id, key: dead } = *signed.unverified();
    let network = node.views().network();
    if !network.cluster_of(&id).view().is_voter(&dead) {
        return;
    }
    for peer in network.followers_of(&id).map(|member| member.contact.clone()) {
        if peer.key == node.key
            || node.peers.health(&peer.key) == Health::Down
            || !lock(told).insert((dead, peer.key))
        {
            continue;
        }
        let peers = node.peers.clone();
        let told = told.clone();
        let request = PushDeclarations(vec![signed.clone()]);
        node.runtime.spawn(async move {
            if peers.call(&peer, request).await.is_err() {
                lock(&told).remove(&(dead, peer.key));
            }
        });
    }
}

impl Serve for PushDeclarations {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<(), Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        require(node.peers.highest_level() >= Level::TWO, Refusal::MALFORMED)?;
        let saving = node.clone();
        let save = move || {
            self.0
                .iter()
                .try_for_each(|signed| by_admission_key(signed, &saving.genesis).map(drop))?;
            let is_news =
                self.0.iter().any(|it| !saving.declarations.is_declared(&it.unverified().key));
            if is_news {
                // Release 0.1 would not honour a fence.
                saving.raise_format(Level::TWO)?;
                saving.declarations.add(self.0)?;
                saving.views().notify();
            }
            Ok(())
        };
        node.runtime.flush(save).await
    }
}
