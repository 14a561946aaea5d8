//! Members ping each other. That shows who is up, and lets one that missed a decision or a view
//! find out while agreement is silent.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::Contact;
use tokio::time::timeout;

use crate::Refusal;
use crate::runtime::lock;
use crate::serve::{Context, Serve};
use crate::shared::{Event, Shared};
use crate::wire::{Health, Ping};

const FASTEST_BEAT: Duration = Duration::from_millis(250);
const SLOWEST_BEAT: Duration = Duration::from_secs(3);
const BEATS_PER_MEMBERSHIP_TIMEOUT: u32 = 10;

pub(crate) async fn run(node: Arc<Shared>) {
    let membership_timeout = node.newest().genesis().settings.membership_timeout;
    let period =
        (membership_timeout / BEATS_PER_MEMBERSHIP_TIMEOUT).clamp(FASTEST_BEAT, SLOWEST_BEAT);
    // A ping to a dead member outlasts a beat, and the next waits for it.
    let in_flight = Arc::new(Mutex::new(BTreeSet::new()));
    loop {
        let network = node.newest();
        for peer in network.view().members().iter().map(|member| member.contact.clone()) {
            if peer.key != node.key && lock(&in_flight).insert(peer.key) {
                let (pinging, in_flight) = (node.clone(), in_flight.clone());
                node.runtime.spawn(async move {
                    ping(&pinging, &peer).await;
                    lock(&in_flight).remove(&peer.key);
                });
            }
        }
        node.log.tidy();
        // A new member should not have to wait a whole beat to be heard of.
        let members = network.view().members().len();
        let grown =
            node.newest.wait_for(|newest| (newest.view().members().len() != members).then_some(()));
        let _ = timeout(period, grown).await;
    }
}

async fn ping(node: &Shared, peer: &Contact) {
    let ping = Ping { height: node.log.state().height(), address: node.address.clone() };
    let Ok(reply) = node.peers.exchange(peer, ping, Default::default()).await else { return };
    if reply.result.is_err() {
        return;
    }
    let known = node.newest();
    if reply.stamp.epoch > known.view().epoch()
        && let Ok(network) = node.peers.latest_view(peer, known).await
    {
        node.learn(&network);
    }
    node.log.send(Event::Height(peer.key, reply.stamp.height)).await;
}

impl Serve for Ping {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        if context.caller_is_member() {
            let (node, peer) = (&context.node, context.peer);
            node.peers.set_health(&peer, Health::Up);
            // The core may need this very member's vote to agree on its new address.
            self.address.into_iter().for_each(|address| node.peers.set_address(&peer, address));
            node.log.send(Event::Height(peer, self.height)).await;
        }
        Ok(())
    }
}
