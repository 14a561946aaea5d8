//! A network of real nodes inside one process, over QUIC or in simulation.

mod fabric;
mod hosts;
mod power;
mod routed;
mod routers;
mod sim_network;

use std::cell::Cell;
use std::sync::{Arc, Once};
use std::time::{Duration, SystemTime};

use datacube_node::{Class, Client, Environment, Error, Network, NodeOptions, ObjectName};
use datacube_overlay::{
    Contact, Genesis, Guest, Id, Identity, Invitation, Labels, Member, PublicKey, Settings,
    SiteName, Transport, View,
};
use datacube_protocol::Level;
use datacube_protocol::records::AdminRecords;
use tokio::time::{Instant, sleep};

use self::fabric::Fabric;
use self::hosts::Host;
pub use self::power::PowerSupply;
pub use self::routers::{RelayFault, Router};
pub use self::sim_network::{FaultProfile, Links, SimNetwork, Traffic};
use crate::SeededRng;

const WAIT_TIMEOUT: Duration = Duration::from_secs(180);

thread_local!(static HAS_PANICKED: Cell<bool> = const { Cell::new(false) });

/// What a network starts as.
#[derive(Debug, Clone, Default)]
pub struct Setup {
    /// How many nodes.
    pub nodes: usize,
    /// For every node.
    pub options: NodeOptions,
    /// For the network.
    pub settings: Settings,
    /// Whether ids fall at random, as real ones do. Otherwise each is put in the widest gap.
    pub scatters: bool,
    /// The sites and the disks that nodes are given.
    pub machines: Machines,
    /// The class of new buckets, unless the network starts at protocol level 1.
    pub default_class: Class,
}

/// What is dealt to new nodes in turn, by their numbers. An empty list gives them none.
#[derive(Debug, Clone, Default)]
pub struct Machines {
    /// The numbers of sites.
    pub sites: Vec<usize>,
    /// Capacities in bytes.
    pub capacities: Vec<u64>,
    /// Routers, for a simulated network. If the founder has none of these, no node may.
    pub routers: Vec<Router>,
    /// Whether nodes leave the labels in their invitations behind.
    pub drops_labels: bool,
}

/// The name of the site with this number.
pub fn site_name(number: usize) -> SiteName {
    format!("site-{number}").parse().expect("it is valid")
}

impl Setup {
    /// This many nodes, and the defaults.
    pub fn of(nodes: usize) -> Self {
        Self { nodes, ..Self::default() }
    }

    /// The same, with the nodes dealt to this many sites in turn.
    pub fn with_sites(mut self, sites: usize) -> Self {
        self.machines.sites = (0..sites).collect();
        self
    }

    /// The same, with this class for new buckets.
    pub fn with_class(self, default_class: Class) -> Self {
        Self { default_class, ..self }
    }

    /// The same, with this membership timeout.
    pub fn with_timeout(mut self, seconds: u64) -> Self {
        self.settings.membership_timeout = Duration::from_secs(seconds);
        self
    }
}

/// Runs `test` on a simulated network of `nodes`, on a virtual clock.
///
/// # Panics
/// If any task panics, which tokio alone would let pass.
pub fn simulate<T>(seed: u64, nodes: usize, test: impl AsyncFnOnce(&mut Rig) -> T) -> T {
    simulate_with(seed, Setup::of(nodes), test)
}

/// Like [`simulate`], from any `setup`.
pub fn simulate_with<T>(seed: u64, setup: Setup, test: impl AsyncFnOnce(&mut Rig) -> T) -> T {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| (HAS_PANICKED.set(true), usual(panic)).1));
    });
    HAS_PANICKED.set(false);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let result = runtime.expect("a runtime can be built").block_on(async {
        let _log = crate::seed::log_if_asked();
        let mut rng = SeededRng::new(seed);
        let fabric = Fabric::Simulated(SimNetwork::new(SeededRng::new(rng.next_u64())));
        test(&mut Rig::new(fabric, rng, setup).await).await
    });
    assert!(!HAS_PANICKED.get(), "a task panicked");
    result
}

/// Whether a task of this thread's simulation has panicked so far.
pub fn has_panicked() -> bool {
    HAS_PANICKED.get()
}

/// Waits until `holds`.
///
/// # Panics
/// If that takes minutes.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let (deadline, mut pause) = (Instant::now() + WAIT_TIMEOUT, Duration::from_millis(10));
    while !holds().await {
        assert!(Instant::now() < deadline, "it never came about that {what}");
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}

/// A clock that is never wrong.
#[derive(Clone)]
pub struct WallClock(Environment);

impl WallClock {
    /// What it shows.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.0.wall_clock()
    }
}

/// Nodes, and the keys to invite more. Nodes are numbered in the order in which they were invited,
/// so the first four are the first core.
pub struct Rig {
    /// For the test's own random choices.
    pub rng: SeededRng,
    /// For the nodes that are started from now on.
    pub options: NodeOptions,
    /// For the nodes that are invited from now on.
    pub machines: Machines,
    /// The power supply of the simulated disks.
    pub power: PowerSupply,
    scatters: bool,
    fabric: Fabric,
    environment: Environment,
    admission: Identity,
    owner: Identity,
    hosts: Vec<Host>,
}

impl Rig {
    /// A network of `nodes` on loopback, with stores in temporary directories.
    pub async fn over_quic(seed: u64, nodes: usize) -> Self {
        Self::new(Fabric::Quic, SeededRng::new(seed), Setup::of(nodes)).await
    }

    async fn new(fabric: Fabric, mut rng: SeededRng, setup: Setup) -> Self {
        let [admission, owner] = [(); 2].map(|()| new_identity(&mut rng));
        let (environment, Setup { nodes, options, settings, scatters, machines, default_class }) =
            (fabric.environment(&mut rng), setup);
        let mut rig = Self {
            rng,
            options,
            machines,
            power: PowerSupply::new(),
            scatters,
            fabric,
            environment,
            admission,
            owner,
            hosts: Vec::new(),
        };
        let founder = rig.recruit(0, None);
        let contact =
            Contact { key: founder.identity.public_key(), address: founder.address.clone() };
        let (admission, owner, now) =
            (rig.admission.public_key(), rig.owner.public_key(), rig.environment.wall_clock());
        let genesis =
            Genesis::new(admission, (founder.id, contact), owner, settings, now.as_secs());
        // A network that an old release founds starts at level 1.
        if rig.options.highest_level == Level::HIGHEST {
            rig.options.records = AdminRecords::founding(
                &genesis,
                &rig.admission,
                default_class,
                Labels::new(None, founder.site.clone()),
            );
        }
        rig.install(founder, Network::new(genesis)).await;
        rig.options.records = AdminRecords::default();
        rig.grow(nodes - 1).await;
        rig
    }

    /// The newest views that any node has.
    pub fn network(&self) -> Network {
        let known = self.hosts.iter().map(Host::network);
        known.reduce(|all, known| all.union(&known)).expect("there is a founder")
    }

    /// The newest view of the cluster that owns a node's id.
    pub fn view(&self, number: usize) -> View {
        self.network().owner(&self.id(number)).view().clone()
    }

    /// A client of the first owner, with the newest views.
    pub fn client(&mut self) -> Client {
        self.client_from(self.network())
    }

    /// A client of the first owner that starts from `network`.
    pub fn client_from(&mut self, network: Network) -> Client {
        self.client_of(self.owner.clone(), network)
    }

    /// A client of any key, admitted or not, that starts from `network`.
    pub fn client_of(&mut self, owner: Identity, network: Network) -> Client {
        let transport = self.fabric.client(&owner);
        Client::new(owner, network, transport, self.fabric.environment(&mut self.rng))
    }

    /// A simulated client of the first owner, or of another, that is on the same side of any partition
    /// as a node, and starts from what that knows.
    pub fn client_beside(&mut self, node: usize, owner: Option<Identity>) -> Client {
        let owner = owner.unwrap_or(self.owner.clone());
        let transport = self.sim_network().endpoint_beside(owner.public_key(), self.key(node));
        Client::new(
            owner,
            self.hosts[node].network(),
            transport,
            self.fabric.environment(&mut self.rng),
        )
    }

    /// A simulated client of the first owner on a machine of its own, and the key by which the
    /// [`FaultProfile`] knows that machine.
    pub fn client_apart(&mut self) -> (Client, PublicKey) {
        let site = self.identity().public_key();
        let transport = self.sim_network().endpoint_beside(self.owner.public_key(), site);
        let environment = self.fabric.environment(&mut self.rng);
        (Client::new(self.owner.clone(), self.network(), transport, environment), site)
    }

    /// For sending frames by hand, as the first owner or as a node.
    pub fn transport_of(&self, node: Option<usize>) -> Arc<dyn Transport> {
        self.fabric.client(&node.map_or(self.owner.clone(), |node| self.secret(node)))
    }

    /// A client's transport for any key.
    pub fn transport_for(&self, identity: &Identity) -> Arc<dyn Transport> {
        self.fabric.client(identity)
    }

    /// Admits a new owner, from beside a node.
    pub async fn owner_beside(&mut self, node: usize) -> Identity {
        let (owner, environment) = (self.identity(), self.fabric.environment(&mut self.rng));
        let invitation = self.invite_to(&self.hosts[node].network(), Guest::Owner, WAIT_TIMEOUT);
        let transport = self.sim_network().endpoint_beside(owner.public_key(), self.key(node));
        Client::join(&invitation, &owner, None, transport, environment)
            .await
            .expect("an owner can join");
        owner
    }

    /// The first owner's key.
    pub fn owner(&self) -> Identity {
        self.owner.clone()
    }

    /// The true time.
    pub fn wall_clock(&self) -> WallClock {
        WallClock(self.environment.clone())
    }

    /// The network's admission key.
    pub fn admission(&self) -> Identity {
        self.admission.clone()
    }

    /// The numbers of these members.
    pub fn numbers<'a>(&self, members: impl IntoIterator<Item = &'a Member>) -> Vec<usize> {
        members.into_iter().map(|member| self.number(&member.id)).collect()
    }

    /// Kills nodes, all in one instant, and destroys their disks.
    pub async fn destroy(&mut self, nodes: &[usize]) {
        for node in nodes {
            self.crash(*node).await;
            self.wipe(*node);
        }
    }

    /// A new key.
    pub fn identity(&mut self) -> Identity {
        new_identity(&mut self.rng)
    }

    /// An invitation that works for `valid_for`.
    pub fn invite(&self, guest: Guest, valid_for: Duration) -> Invitation {
        self.invite_to(&self.network(), guest, valid_for)
    }

    fn invite_to(&self, network: &Network, guest: Guest, valid_for: Duration) -> Invitation {
        let expires = (self.environment.wall_clock() + valid_for).as_secs();
        let view = network.owner(&Id(self.environment.random())).view();
        Invitation::issue(&self.admission, view, guest, expires, self.environment.random())
            .via_public(network.members().map(|member| &member.contact))
    }

    /// Uses an owner's invitation with a new key.
    pub async fn join(&mut self, invitation: &Invitation) -> Result<Client, Error> {
        let (owner, environment) = (self.identity(), self.fabric.environment(&mut self.rng));
        let network =
            Client::join(invitation, &owner, None, self.fabric.client(&owner), environment).await?;
        Ok(self.client_of(owner, network))
    }

    /// Waits until each of `names` is held by every node that should hold it.
    pub async fn until_healthy(&mut self, names: &[ObjectName]) {
        let client = self.client();
        for name in names {
            let is_healthy =
                async || Ok::<_, Error>(client.stat(&client.open(name).await?).await?.is_healthy());
            eventually(&format!("{name} was healthy"), async || {
                is_healthy().await.unwrap_or(false)
            })
            .await;
        }
    }

    /// Waits until the network has exactly these labels.
    pub async fn until_shaped(&self, labels: &[&str]) {
        let shape = || {
            let labels = |view: &View| {
                Vec::from_iter(view.span().labels().iter().map(ToString::to_string)).join("+")
            };
            Vec::from_iter(self.network().clusters().iter().map(|cluster| labels(cluster.view())))
        };
        eventually(&format!("the clusters were {labels:?}"), async || shape() == labels).await;
    }

    /// The simulated network.
    pub fn sim_network(&self) -> SimNetwork {
        let Fabric::Simulated(sim_network) = &self.fabric else {
            panic!("this network is not simulated")
        };
        sim_network.clone()
    }
}

fn new_identity(rng: &mut SeededRng) -> Identity {
    Identity::from_secret(blake3::hash(&rng.bytes(32)).into())
}

impl Drop for Rig {
    /// A failure is easier to read with the views beside it.
    fn drop(&mut self) {
        if std::thread::panicking() && !self.hosts.is_empty() {
            for view in self.network().clusters().iter().map(|cluster| cluster.view()) {
                let member = |member: &Member| {
                    let number = self.number(&member.id);
                    let (down, votes) = (
                        if self.node(number).is_none() { " down" } else { "" },
                        if member.votes { " votes" } else { "" },
                    );
                    let exit = member.exit.map(|exit| format!(" {exit:?}")).unwrap_or_default();
                    format!("{number} {:?}{votes}{exit}{down}", member.role)
                };
                let members = Vec::from_iter(
                    view.members()
                        .iter()
                        .filter(|m| self.hosts.iter().any(|host| host.id == m.id))
                        .map(member),
                );
                eprintln!(
                    "{:?} at epoch {:x}{}: {}",
                    view.span(),
                    view.epoch(),
                    if view.has_yielded() { ", yielded" } else { "" },
                    members.join(", ")
                );
            }
        }
    }
}
