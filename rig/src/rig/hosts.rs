//! The machines of a rig: adding them, stopping and starting them, and taking them away.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use datacube_node::{Client, Error, Network, Node};
use datacube_overlay::{
    Address, Guest, Id, Identity, Labels, Member, NodeLabel, PublicKey, Role, Signed, SiteName,
    Transport, encoding, positions,
};
use datacube_storage::{MemoryStore, Reader};
use futures_util::future::join_all;

use datacube_protocol::Level;
use tracing::Instrument;

use super::fabric::{Disk, Fabric};
use super::{Rig, WAIT_TIMEOUT, eventually, site_name};
use crate::peers::{Conduct, Misbehaviour};

pub(super) struct Host {
    identity: Identity,
    pub(super) id: Id,
    address: Address,
    disk: Disk,
    is_full: Arc<AtomicBool>,
    /// How far ahead its clock is.
    skew_millis: Arc<AtomicI64>,
    conduct: Conduct,
    site: Option<SiteName>,
    /// The label that came with its invitation.
    label: Option<Signed<NodeLabel>>,
    /// Overrides the capacity in the rig's options.
    capacity_bytes: Option<u64>,
    /// The highest protocol level of the program that is installed on it.
    highest_level: Level,
    /// What its home directory would have.
    known: Network,
    node: Option<Node>,
}

impl Host {
    pub(super) fn network(&self) -> Network {
        self.node.as_ref().map_or(self.known.clone(), Node::network)
    }
}

/// A machine that is not in the network yet.
pub(super) struct Recruit {
    pub(super) identity: Identity,
    pub(super) id: Id,
    pub(super) address: Address,
    pub(super) site: Option<SiteName>,
    label: Option<Signed<NodeLabel>>,
    transport: Arc<dyn Transport>,
}

impl Rig {
    /// Adds `count` nodes, each when the one before has its place.
    pub async fn grow(&mut self, count: usize) {
        for _ in 0..count {
            let number = self.admit().await;
            self.until_placed(number).await;
        }
    }

    /// Adds nodes until there are `nodes`, a tenth more at a time.
    pub async fn grow_to(&mut self, nodes: usize) {
        while self.size() < nodes {
            let before = self.size();
            self.admit_at(&vec![None; (before / 10).clamp(1, nodes - before)]).await;
            for node in before..self.size() {
                self.until_placed(node).await;
            }
        }
    }

    /// Waits until a node knows that it has its place.
    pub async fn until_placed(&self, number: usize) {
        let has_place = |network: Network| {
            let me = network.owner(&self.id(number)).view().member(&self.key(number)).cloned();
            me.is_some_and(|me| me.role != Role::Joining)
        };
        eventually(&format!("node {number} took its place"), async || {
            has_place(self.hosts[number].network())
        })
        .await;
    }

    /// Admits a node and starts it, and returns its number.
    pub async fn admit(&mut self) -> usize {
        self.admit_at(&[None]).await;
        self.hosts.len() - 1
    }

    /// Admits nodes all at once and starts them. Each id begins with the byte given, if one is.
    pub async fn admit_at(&mut self, places: &[Option<u8>]) {
        let failures = self.try_admit_at(places).await;
        assert!(failures.is_empty(), "a node could not join: {failures:?}");
    }

    /// Like [`admit_at`](Self::admit_at). A node whose join fails is never started, though it may
    /// have been admitted. Returns the number and the error of each.
    pub async fn try_admit_at(&mut self, places: &[Option<u8>]) -> Vec<(usize, Error)> {
        let (network, mut joins) = (self.network(), Vec::new());
        for (number, place) in (self.hosts.len()..).zip(places) {
            let mut recruit = self.recruit(number, *place);
            let mut invitation = self.invite_to(&network, Guest::Node(recruit.id), WAIT_TIMEOUT);
            if recruit.site.is_some() {
                let labels = Labels::new(None, recruit.site.clone());
                invitation =
                    invitation.labelled(&self.admission, labels).expect("it is for a node");
                recruit.id = invitation.grant().position();
                if self.machines.drops_labels {
                    // The label is no part of this encoding.
                    invitation =
                        encoding::decode(&encoding::encode(&invitation)).expect("it decodes");
                }
                recruit.label = invitation.label().cloned();
            }
            let (owner, environment) = (self.owner.clone(), self.fabric.environment(&mut self.rng));
            let caller = self.fabric.client(&owner);
            joins.push(async move {
                let node = Some((&recruit.identity, recruit.address.clone()));
                let joined = Client::join(&invitation, &owner, node, caller, environment).await;
                (recruit, joined)
            });
        }
        let mut failures = Vec::new();
        for (recruit, joined) in join_all(joins).await {
            match joined {
                Ok(network) => self.install(recruit, network).await,
                Err(error) => {
                    failures.push((self.hosts.len(), error));
                    self.enrol(recruit, network.clone());
                }
            }
        }
        failures
    }

    pub(super) fn recruit(&mut self, number: usize, place: Option<u8>) -> Recruit {
        let (identity, mut id) = (self.identity(), Id(self.environment.random()));
        let site = self.machines.sites.iter().cycle().nth(number).copied().map(site_name);
        match place {
            Some(byte) => id.0[0] = byte,
            None if self.scatters => {}
            None if site.is_some() => {
                let taken =
                    Vec::from_iter(self.hosts.iter().map(|host| (host.id, host.site.clone())));
                id = positions::choose(&taken, site.as_ref(), id);
            }
            None => id.0[..2].copy_from_slice(&(number as u16).reverse_bits().to_be_bytes()),
        }
        if let Some(router) = self.machines.routers.iter().cycle().nth(number) {
            self.sim_network().set_router(identity.public_key(), *router);
        }
        let (transport, address) = self.fabric.server(&identity, None, &mut self.rng);
        Recruit { identity, id, address, site, label: None, transport }
    }

    pub(super) async fn install(&mut self, recruit: Recruit, known: Network) {
        let transport = self.enrol(recruit, known);
        self.launch(self.hosts.len() - 1, transport).await;
    }

    fn enrol(&mut self, recruit: Recruit, known: Network) -> Arc<dyn Transport> {
        let Recruit { identity, id, address, site, label, transport } = recruit;
        let capacity_bytes = self.machines.capacities.iter().cycle().nth(self.hosts.len()).copied();
        let (disk, conduct) = (self.fabric.disk(), Conduct::default());
        let is_full = Arc::default();
        self.hosts.push(Host {
            identity,
            id,
            address,
            disk,
            is_full,
            skew_millis: Arc::default(),
            conduct,
            site,
            label,
            capacity_bytes,
            highest_level: self.options.highest_level,
            known,
            node: None,
        });
        transport
    }

    async fn launch(&mut self, number: usize, transport: Arc<dyn Transport>) {
        let (host, mut options) = (&mut self.hosts[number], self.options.clone());
        options.address = Some(host.address.clone());
        options.highest_level = host.highest_level;
        options.capacity_bytes = host.capacity_bytes.or(options.capacity_bytes);
        options.records.labels.extend(host.label.clone());
        let (transport, environment) = (
            host.conduct.wrap(transport),
            self.fabric.skewed_environment(&mut self.rng, host.skew_millis.clone()),
        );
        let node = Node::start(
            host.id,
            host.identity.clone(),
            host.known.clone(),
            host.disk.open(&self.power, host.is_full.clone()),
            transport,
            environment,
            options,
        );
        let node = node.instrument(tracing::error_span!("node", number));
        host.node = Some(node.await.expect("a node can start"));
    }

    /// Says that a node is leaving, and does not wait for it to.
    pub async fn retire(&mut self, number: usize) -> Result<(), Error> {
        self.client().retire(self.id(number), &self.hosts[number].identity).await
    }

    /// Has a node leave, and then stops it and destroys its disk.
    pub async fn leave(&mut self, number: usize) {
        self.retire(number).await.expect("the node may leave");
        eventually(&format!("node {number} left"), async || self.has_left(number)).await;
        self.crash(number).await;
        self.wipe(number);
    }

    /// Whether a node is running and knows that it has left.
    pub fn has_left(&self, number: usize) -> bool {
        self.node(number)
            .is_some_and(|node| futures_util::FutureExt::now_or_never(node.left()).is_some())
    }

    /// Stops a node. In simulation that is a power cut, and this returns how many writes it lost.
    pub async fn crash(&mut self, number: usize) -> usize {
        let host = &mut self.hosts[number];
        let Some(node) = host.node.take() else { return 0 };
        host.known = node.network();
        let (Fabric::Simulated(sim_network), Disk::Memory(store)) = (&self.fabric, &mut host.disk)
        else {
            node.stop().await;
            // QUIC keeps its socket until the connections have drained.
            eventually("the port was released", async || {
                std::net::UdpSocket::bind(host.address.as_str()).is_ok()
            })
            .await;
            return 0;
        };
        let unsynced = store.unsynced_batches();
        let surviving = self.rng.below(2) * self.rng.below(unsynced + 1);
        sim_network.unplug(&host.address);
        *store = Arc::new(store.crash(surviving));
        unsynced - surviving
    }

    /// Whether a node is running, and every other that it knows of has moved or is among `gone`.
    pub fn is_stranded(&self, number: usize, gone: &BTreeSet<usize>) -> bool {
        let is_there = |member: &Member| {
            let other = self.number(&member.id);
            other != number
                && !gone.contains(&other)
                && self.address(other) == member.contact.address
        };
        self.node(number).map(Node::network).is_some_and(|known| {
            !known.clusters().iter().flat_map(|cluster| cluster.view().members()).any(is_there)
        })
    }

    /// Restarts a node with the newest views, as `datacube status --via` would give it.
    pub async fn redirect(&mut self, number: usize) {
        self.crash(number).await;
        self.hosts[number].known = self.network();
        self.restart(number).await;
    }

    /// Installs a program of this protocol level on a machine, for its node's next start.
    pub fn set_release(&mut self, number: usize, highest_level: Level) {
        self.hosts[number].highest_level = highest_level;
    }

    /// The protocol level of the program that is installed on a machine.
    pub fn release(&self, number: usize) -> Level {
        self.hosts[number].highest_level
    }

    /// Sets a simulated machine's clock this far ahead of the true time, or behind it.
    pub fn skew_clock(&self, number: usize, millis: i64) {
        self.hosts[number].skew_millis.store(millis, SeqCst);
    }

    /// Restarts a node with another capacity.
    pub async fn resize(&mut self, number: usize, capacity_bytes: u64) {
        self.hosts[number].capacity_bytes = Some(capacity_bytes);
        self.crash(number).await;
        self.restart(number).await;
    }

    /// Puts a node that has joined into a site, as `datacube label` does.
    pub async fn label(&mut self, number: usize, site: usize) -> Result<(), Error> {
        let site = Some(site_name(site));
        self.hosts[number].site = site.clone();
        self.client().label_node(&self.admission, self.id(number), Labels::new(None, site)).await
    }

    /// The site that a node was last given.
    pub fn site(&self, number: usize) -> Option<&SiteName> {
        self.hosts[number].site.as_ref()
    }

    /// The nodes of one site.
    pub fn in_site(&self, site: usize) -> Vec<usize> {
        (0..self.size()).filter(|node| self.site(*node) == Some(&site_name(site))).collect()
    }

    /// Gives a node that is down an empty disk.
    pub fn wipe(&mut self, number: usize) {
        tracing::info!(
            number,
            has_left = self.view(number).member(&self.key(number)).is_none(),
            "a disk is destroyed"
        );
        self.hosts[number].disk = self.fabric.disk();
    }

    /// Has something else fill a simulated node's disk, or give the space back. As in a real store, the
    /// node's log still has its reserve.
    pub fn set_full(&self, number: usize, is_full: bool) {
        self.hosts[number].is_full.store(is_full, SeqCst);
    }

    /// Stops a node, gives it an empty disk, and starts it again.
    pub async fn replace_disk(&mut self, number: usize) {
        self.destroy(&[number]).await;
        self.restart(number).await;
    }

    /// Whether a node is running, and says that it is ready.
    pub fn is_ready(&self, number: usize) -> bool {
        self.node(number).is_some_and(|node| node.readiness().is_ok())
    }

    /// Starts a node again from its disk, unless it is running.
    pub async fn restart(&mut self, number: usize) {
        self.restart_at(number, Some(self.hosts[number].address.clone())).await;
    }

    /// Like [`restart`](Self::restart), at an address that no one knows.
    pub async fn restart_elsewhere(&mut self, number: usize) {
        self.restart_at(number, None).await;
    }

    async fn restart_at(&mut self, number: usize, address: Option<Address>) {
        let host = &mut self.hosts[number];
        if host.node.is_none() {
            let transport;
            (transport, host.address) = self.fabric.server(&host.identity, address, &mut self.rng);
            self.launch(number, transport).await;
        }
    }

    /// Has a node misbehave from now on. The handle counts how often it has.
    pub fn corrupt_node(&self, number: usize, misbehaviour: impl Misbehaviour) -> Conduct {
        self.hosts[number].conduct.set(misbehaviour);
        self.hosts[number].conduct.clone()
    }

    /// How many nodes there have been, running or not.
    pub fn size(&self) -> usize {
        self.hosts.len()
    }

    /// A node, if it is running.
    pub fn node(&self, number: usize) -> Option<&Node> {
        self.hosts[number].node.as_ref()
    }

    /// The number of the node with this id.
    pub fn number(&self, id: &Id) -> usize {
        self.hosts.iter().position(|host| host.id == *id).expect("it is one of the rig's")
    }

    /// A node's id.
    pub fn id(&self, number: usize) -> Id {
        self.hosts[number].id
    }

    /// A node's key.
    pub fn key(&self, number: usize) -> PublicKey {
        self.hosts[number].identity.public_key()
    }

    /// A node's secret key.
    pub fn secret(&self, number: usize) -> Identity {
        self.hosts[number].identity.clone()
    }

    /// A node's address.
    pub fn address(&self, number: usize) -> Address {
        self.hosts[number].address.clone()
    }

    /// Whether a simulated node keeps a decision of this height, in any log.
    pub fn has_decision(&self, number: usize, height: u64) -> bool {
        let decisions =
            self.store(number).keys(b"D", None, usize::MAX).expect("memory can be read");
        decisions.iter().any(|key| key.ends_with(&height.to_be_bytes()))
    }

    /// A simulated node's disk.
    pub fn store(&self, number: usize) -> Arc<MemoryStore> {
        let Disk::Memory(store) = &self.hosts[number].disk else {
            panic!("this network is not simulated")
        };
        store.clone()
    }
}
