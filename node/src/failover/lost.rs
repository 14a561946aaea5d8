//! Keeps calling the nodes that were given up as lost. After a partition, each side has dropped the
//! other from its views, and nothing else would ever bring the two sides back into contact.

use std::sync::Arc;

use datacube_overlay::{Contact, Era, Exit, Member, encoding};
use datacube_protocol::messages::{Ping, ReportRival};
use datacube_protocol::sync::lock;
use datacube_protocol::views::Network;
use datacube_protocol::{Level, Refusal, keyspace};
use datacube_storage::Batch;
use tokio::time::{sleep, timeout};

use super::state::Failover;
use crate::context::{Context, Incoming, Serve};
use crate::gc::PartsHold;

const MAX_LOST: usize = 64;
const HEARTBEATS_PER_CALL: u32 = 4;

pub(super) async fn run(failover: Arc<Failover>) {
    let node = &failover.node;
    node.runtime.spawn_essential(keep_list(failover.clone()));
    for turn in usize::from(node.id.0[31]).. {
        sleep(node.heartbeat_interval() * HEARTBEATS_PER_CALL).await;
        let peer = failover
            .health
            .quorum_monitor
            .with_lost(|lost| lost.get(turn % lost.len().max(1)).cloned());
        // Only voters and core members make these calls. The other members learn the result from
        // them.
        if !node.member().as_ref().is_some_and(Member::is_seated) {
            continue;
        }
        // A quorum must hear of a rival history at about the same time. With many lost nodes that would
        // seldom happen by turns, so one of that history's voters is called at every turn. They may
        // have joined it since the partition, and so be on no list of lost nodes.
        let rival = lock(&node.views().rivals).first().cloned();
        for peer in rival.clone().into_iter().chain(peer.filter(|it| Some(it) != rival.as_ref())) {
            node.runtime.spawn(call(node.clone(), peer));
        }
    }
}

async fn call(node: Arc<Context>, peer: Contact) {
    let follows_rival = follows_rival(&node, &peer).await;
    if follows_rival == Some(true) {
        return node.peers.contest(&peer).await;
    }
    let rivals = &mut *lock(&node.views().rivals);
    let listed = rivals.iter().position(|rival| *rival == peer).map(|at| rivals.remove(at));
    rivals.extend(listed.filter(|_| follows_rival.is_none()));
}

impl Serve for ReportRival {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<(), Refusal> {
        node.peers.note_rival(self.0);
        Ok(())
    }
}

/// `None` if the peer does not answer.
async fn follows_rival(node: &Context, peer: &Contact) -> Option<bool> {
    let ping = node.peers.exchange_only(peer, Ping::default(), Default::default());
    let reply = timeout(node.audit_interval(), ping).await.ok()?.ok()?;
    let own = node.views().cluster_of(&reply.stamp.position).view().era();
    Some(reply.result.is_ok() && Era::of(reply.stamp.epoch) != own)
}

async fn keep_list(failover: Arc<Failover>) {
    let node = &failover.node;
    let mut before = node.views().network();
    loop {
        let now = node.views().wait_for(|now| (*now != before).then(|| now.clone())).await;
        if newly_lost(node, &before, &now).next().is_some() {
            note_loss(node).await;
        }
        let has_changed = failover.health.quorum_monitor.with_lost(|lost| {
            let was = lost.clone();
            let members = now.clusters().iter().flat_map(|c| c.view().members());
            lost.extend(newly_lost(node, &before, &now).filter(|peer| !was.contains(peer)));
            lost.retain(|peer| members.clone().all(|member| member.contact.key != peer.key));
            lost.drain(..lost.len().saturating_sub(MAX_LOST));
            *lost != was
        });
        if has_changed {
            failover.health.quorum_monitor.save(node).await;
        }
        before = now;
    }
}

/// Begins a [`PartsHold`], so that garbage collection can allow for what the lost nodes may have written.
async fn note_loss(node: &Arc<Context>) {
    if node.peers.admin().settings().level < Level::TWO {
        return;
    }
    let saving = node.clone();
    let save = move || {
        let store = saving.disk.store();
        let earlier = keyspace::load(store, keyspace::PARTS_HOLD).ok().flatten();
        let hold = PartsHold::after_loss(
            earlier,
            saving.runtime.environment.wall_clock(),
            saving.timers(),
        );
        store.write(Batch::new().put(keyspace::PARTS_HOLD, encoding::encode(&hold)).clone())?;
        store.sync()
    };
    if let Err(error) = node.runtime.flush(save).await {
        tracing::warn!("the time of a loss could not be saved: {error}");
    }
}

/// The members of `before` that are missing from `now` and did not ask to leave. Only members of
/// this node's cluster, or of a cluster that has entered a new era, are included.
fn newly_lost<'a>(
    node: &'a Context,
    before: &'a Network,
    now: &'a Network,
) -> impl Iterator<Item = Contact> + 'a {
    let views = before.clusters().iter().map(|cluster| cluster.view());
    let members = views.flat_map(|view| view.members().iter().map(move |member| (view, member)));
    let gone = members.filter(|(view, member)| {
        let next = now.cluster_of(&member.id).view();
        (next.era() != view.era() || view.span().contains(&node.id))
            && member.exit != Some(Exit::Asked)
            && member.id != node.id
            && next.member(&member.contact.key).is_none()
    });
    gone.map(|(_, member)| member.contact.clone())
}
