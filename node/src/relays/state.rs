//! What a node knows of its own router and relays.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use datacube_client::runtime::{Budget, Signal};
use datacube_overlay::traversal::{Traversal, is_loopback};
use datacube_overlay::{Member, PublicKey};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{Exposure, GetReach, LocalAddresses, MAX_ITEMS, ReachReport};

use super::leases::Leases;
use crate::context::{Context, Incoming, Serve};
use crate::metadata::Metadata;

/// Beyond this many, a punch gets only its first probe, which is smaller than the request for it.
const PUNCHES_AT_ONCE: usize = 64;

/// The role that keeps this node reachable, and makes it a relay for others.
pub(crate) struct Relays {
    pub(super) node: Arc<Context>,
    pub(super) metadata: Arc<Metadata>,
    pub(super) own: Signal<Own>,
    pub(super) punches: Budget,
    /// The circuits that it carries, by their caller and callee.
    pub(super) carried: Leases<[PublicKey; 2]>,
    /// The circuits that end here, by their relay.
    pub(super) joined: Leases<PublicKey>,
}

#[derive(Default)]
pub(super) struct Own {
    pub(super) exposure: Exposure,
    pub(super) attachments: BTreeMap<PublicKey, Attachment>,
    /// Whether some relay last saw this node at an address that is not its own.
    pub(super) is_translated: bool,
    /// How often its public address has changed.
    pub(super) moves: u64,
}

#[derive(Clone)]
pub(super) struct Attachment {
    pub(super) relay: Member,
    pub(super) seen_at: SocketAddr,
    /// Whether it can be called itself, and carried this node's last call to itself promptly.
    pub(super) works: bool,
}

impl Relays {
    pub(crate) fn new(node: Arc<Context>, metadata: Arc<Metadata>) -> Self {
        Self {
            node,
            metadata,
            own: Signal::default(),
            punches: Budget::new(PUNCHES_AT_ONCE),
            carried: Leases::new(),
            joined: Leases::new(),
        }
    }

    pub(super) fn traversal(&self) -> Result<&dyn Traversal, Refusal> {
        self.node.peers.transport().traversal().ok_or(Refusal::MALFORMED)
    }

    /// This node's entry in the view, unless only its own machine is meant to call it.
    pub(super) fn member(&self) -> Option<Member> {
        self.node.member().filter(|me| !is_loopback(&me.contact.address))
    }

    pub(crate) fn report(&self) -> ReachReport {
        let node = &self.node;
        let Ok(traversal) = self.traversal() else { return ReachReport::default() };
        let network = node.views().network();
        let others = network.members().filter(|member| member.id != node.id);
        let paths = others.filter_map(|it| Some((it.id, node.peers.is_relayed(&it.contact)?)));
        let (exposure, relays) = self.own.read(|own| {
            let working = own.attachments.values().filter(|it| it.works);
            (own.exposure, working.map(|it| (it.relay.id, it.seen_at)).collect())
        });
        ReachReport {
            exposure,
            local: LocalAddresses::of(&traversal.local_addresses()),
            relays,
            paths: paths.take(MAX_ITEMS).collect(),
            forwarded_bytes: traversal.forwarded_bytes(),
        }
    }
}

impl Serve for GetReach {
    type Role = Relays;

    async fn serve(self, relays: &Arc<Relays>, _: &mut Incoming) -> Result<ReachReport, Refusal> {
        Ok(relays.report())
    }
}
