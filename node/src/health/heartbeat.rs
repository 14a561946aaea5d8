//! Heartbeats. The members of a cluster ping each other, and seated members also ping the seated
//! members of neighbouring clusters. The pings show which nodes are up. They also let a node find
//! out that it has missed a decision or a view, even while agreement is idle.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use datacube_client::rpc::{Health, Reply};
use datacube_overlay::traversal::{is_private, looks_public};
use datacube_overlay::{Address, Contact, Era, PublicKey};
use datacube_protocol::messages::{Heights, MAX_ITEMS, Ping, Pong};
use datacube_protocol::sync::lock;
use datacube_protocol::{Level, Refusal};
use tokio::time::{Instant, timeout_at};

use super::state::HealthMonitor;
use crate::context::{Context, Event, Incoming, Serve};
use crate::replication::wanted;

pub(crate) async fn run(health: Arc<HealthMonitor>) {
    let node = &health.node;
    // A ping to a dead member takes longer than a heartbeat interval to time out. The next regular
    // ping to that member is not sent until then.
    let in_flight = Arc::new(Mutex::new(BTreeSet::new()));
    let mut next_heartbeat = Instant::now();
    let mut last = Default::default();
    loop {
        let seen = node.views().version();
        let now = (
            partners(&health),
            Vec::from_iter(node.logs.heights().into_iter().map(|(log, _)| log)),
        );
        let is_due = Instant::now() >= next_heartbeat;
        // Do not wait for the next heartbeat to ping a new partner, or to tell the partners about a
        // new log.
        let (old_partners, old_logs): (Vec<Contact>, _) = std::mem::replace(&mut last, now.clone());
        let is_news = |peer: &Contact| is_due || now.1 != old_logs || !old_partners.contains(peer);
        for peer in now.0.iter().filter(|peer| is_news(peer)).cloned() {
            if lock(&in_flight).insert(peer.key) || !is_due {
                let pinging = health.clone();
                let in_flight = in_flight.clone();
                node.runtime.spawn(async move {
                    ping(&pinging, &peer).await;
                    lock(&in_flight).remove(&peer.key);
                });
            }
        }
        if is_due {
            next_heartbeat = Instant::now() + node.heartbeat_interval();
            for held in node.logs.held() {
                held.log.tidy();
                held.log.send(Event::Tick).await;
            }
        }
        let _ = timeout_at(next_heartbeat, node.views().changed_since(seen)).await;
    }
}

/// The nodes that this node pings.
fn partners(health: &HealthMonitor) -> Vec<Contact> {
    let node = &health.node;
    let network = node.views().network();
    let mut members = Vec::new();
    for cluster in wanted::wanted(node, &network) {
        // A neighbour that has lost its quorum may be recovered by its spares or by its other
        // guardian, so ping those too.
        let view = cluster.view();
        let is_troubled = health.quorum_monitor.is_troubled(&cluster);
        let is_own = view.span().contains(&node.id);
        members.extend(
            view.members().iter().filter(|m| is_own || is_troubled || m.is_seated()).cloned(),
        );
        let guardians =
            network.guardians(view.span()).into_iter().filter(|_| is_troubled && !is_own);
        members.extend(guardians.flat_map(|guardian| guardian.view().seated()).cloned());
    }
    members.sort_by_key(|member| member.id);
    members.dedup_by_key(|member| member.id);
    let mut partners = Vec::from_iter(
        members.into_iter().map(|member| member.contact).filter(|peer| peer.key != node.key),
    );
    let is_up = |peer: &Contact| node.peers.health(&peer.key) == Health::Up;
    let via =
        lock(&health.via).clone().filter(|via| via.key != node.key && !partners.iter().all(is_up));
    if let Some(via) = via {
        let listed = network.members().map(|member| &member.contact).find(|it| it.key == via.key);
        if !is_up(&via) {
            node.peers.set_address(&via.key, via.address.clone());
        }
        if partners.iter().all(|peer| peer.key != via.key) {
            partners.push(listed.cloned().unwrap_or(via));
        }
    }
    partners
}

async fn ping(health: &HealthMonitor, peer: &Contact) {
    let node = &health.node;
    let ping = Ping { heights: node.logs.heights(), address: health.address.clone() };
    // A peer that is too old for its own cluster's log refuses the ping, and so counts as silent.
    let mut held = node.logs.held().into_iter();
    let own_log = held.find(|held| held.state.view().member(&peer.key).is_some());
    let level = own_log.map_or(Level::ONE, |held| held.log.level());
    let reply = node.peers.exchange_at(level, peer, ping, Default::default()).await;
    if let Ok(reply) = &reply {
        node.peers.learn_from_reply(peer, reply).await;
    }
    let Ok(Reply { stamp, result: Ok(pong), .. }) = reply else {
        return health.quorum_monitor.missed(&peer.key);
    };
    // The peer's word on another member's new address is unverified. Try that address only if the
    // member is down at its known address. The address is dropped again if it fails.
    let own = node.cluster();
    let network = node.views().network();
    for told in pong.moved.iter().take(MAX_ITEMS) {
        if network.member_with(&told.key).is_some() && node.peers.health(&told.key) == Health::Down
        {
            node.peers.set_address(&told.key, told.address.clone());
        }
    }
    // A peer that has moved to a later era follows a rival history, and so counts as silent.
    if Era::of(stamp.epoch) <= own.view().era() {
        health.failure_detector.note_answer(peer.key);
    }
    health.quorum_monitor.heard(peer.key, &pong, stamp.term.is_some());
    compare(node, peer.key, pong.heights).await;
}

/// Tells each of this node's replicas how far `peer` has got in the same log, unless `peer` has
/// been convicted.
async fn compare(node: &Context, peer: PublicKey, heights: Heights) {
    for (id, _) in node.logs.heights().into_iter().filter(|_| !node.suspicions.is_guilty(&peer)) {
        if let Some((log, (_, height))) =
            node.logs.get(&id).zip(heights.iter().find(|(log, _)| *log == id))
        {
            log.send(Event::Height(peer, *height)).await;
        }
    }
}

/// The address at which to call a peer that has `advertised` one. A peer on this node's LAN is called
/// there, since their router may not pass a call to its public address back in.
fn nearest(incoming: &Incoming, advertised: Address) -> Address {
    let contact = Contact { key: incoming.peer, address: advertised };
    let is_connected =
        incoming.node.peers.transport().traversal().is_some_and(|it| it.is_connected(&contact));
    let source = incoming.exchange.source().map(Address::from);
    source
        .filter(|it| is_private(it) && looks_public(&contact.address) && !is_connected)
        .unwrap_or(contact.address)
}

impl Serve for Ping {
    type Role = HealthMonitor;

    async fn serve(
        self,
        health: &Arc<HealthMonitor>,
        incoming: &mut Incoming,
    ) -> Result<Pong, Refusal> {
        let node = &health.node;
        let peer = incoming.peer;
        // A caller that has not moved needs only its own cluster. Any other may be starting from this node
        // to find a distant one.
        let is_in_place = incoming
            .sender
            .as_ref()
            .is_some_and(|it| Some(&it.contact.address) == self.address.as_ref());
        if incoming.sender.is_some() {
            node.peers.set_health(&peer, Health::Up);
            node.peers.paths().end_pause(&peer);
            // Use the member's new address at once, because the core may need this same member's
            // vote to agree on that address.
            let address = self.address.map(|address| nearest(incoming, address));
            address.into_iter().for_each(|address| node.peers.set_address(&peer, address));
            compare(node, peer, self.heights).await;
        }
        let own = node.cluster();
        let network = node.views().network();
        let members =
            network.members().filter(|it| !is_in_place || own.view().span().contains(&it.id));
        let moved = members.filter_map(|member| node.peers.moved(&member.contact)).take(MAX_ITEMS);
        Ok(Pong {
            heights: node.logs.heights(),
            moved: moved.collect(),
            failed: health.quorum_monitor.failed_logs(),
        })
    }
}
