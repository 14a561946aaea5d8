//! A cluster of real nodes inside one process, over QUIC or in simulation.

mod ether;
mod fabric;

use std::cell::Cell;
use std::sync::{Arc, Once};
use std::time::Duration;

use datacube_node::{Client, Environment, Error, Network, Node, NodeOptions, ObjectName};
use datacube_overlay::{
    Address, Contact, Genesis, Guest, Id, Identity, Invitation, PublicKey, Role, Settings,
    Transport,
};
use datacube_storage::MemoryStore;
use tokio::time::{Instant, sleep};

pub use self::ether::{Ether, Traffic, Weather};
use self::fabric::{Disk, Fabric};
use crate::Dice;
use crate::peers::{Conduct, Misbehaviour};

const PATIENCE: Duration = Duration::from_secs(180);

/// Runs `test` on a simulated cluster of `nodes`, on a virtual clock.
///
/// # Panics
/// If any task panics, which tokio alone would let pass.
pub fn simulate<T>(seed: u64, nodes: usize, test: impl AsyncFnOnce(&mut Cluster) -> T) -> T {
    simulate_with(seed, nodes, NodeOptions::default(), test)
}

/// Like [`simulate`], with these options on every node.
pub fn simulate_with<T>(
    seed: u64,
    nodes: usize,
    options: NodeOptions,
    test: impl AsyncFnOnce(&mut Cluster) -> T,
) -> T {
    thread_local!(static HAS_PANICKED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| (HAS_PANICKED.set(true), usual(panic)).1));
    });
    HAS_PANICKED.set(false);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let result = runtime.expect("a runtime can be built").block_on(async {
        let mut dice = Dice::new(seed);
        let fabric = Fabric::Simulated(Ether::new(Dice::new(dice.roll())));
        test(&mut Cluster::new(fabric, dice, nodes, options).await).await
    });
    assert!(!HAS_PANICKED.get(), "a task panicked");
    result
}

/// Waits until `holds`.
///
/// # Panics
/// If that takes minutes.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(10));
    while !holds().await {
        assert!(Instant::now() < deadline, "it never came about that {what}");
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}

/// One machine. Nodes are numbered in the order in which they joined, so the first four are the core.
struct Host {
    identity: Identity,
    id: Id,
    address: Address,
    disk: Disk,
    conduct: Conduct,
    /// What its home directory would have.
    known: Network,
    node: Option<Node>,
}

/// Nodes, and the keys to invite more.
pub struct Cluster {
    /// For the test's own choices.
    pub dice: Dice,
    /// For the nodes that are started from now on.
    pub options: NodeOptions,
    fabric: Fabric,
    environment: Environment,
    admission: Identity,
    owner: Identity,
    hosts: Vec<Host>,
}

impl Cluster {
    /// A cluster of `nodes` on loopback, with stores in temporary directories.
    pub async fn over_quic(seed: u64, nodes: usize) -> Self {
        Self::new(Fabric::Quic, Dice::new(seed), nodes, NodeOptions::default()).await
    }

    async fn new(fabric: Fabric, mut dice: Dice, nodes: usize, options: NodeOptions) -> Self {
        let [admission, owner, founder] = [(); 3].map(|()| new_identity(&mut dice));
        let environment = fabric.environment(&mut dice);
        let (id, (transport, address)) =
            (Id(environment.random()), fabric.server(&founder, None, &mut dice));
        let contact = Contact { key: founder.public_key(), address: address.clone() };
        let genesis = Genesis::new(
            admission.public_key(),
            (id, contact),
            owner.public_key(),
            Settings::default(),
        );
        let mut cluster =
            Self { dice, options, fabric, environment, admission, owner, hosts: Vec::new() };
        cluster.install(founder, id, address, Network::new(genesis), transport).await;
        cluster.grow(nodes - 1).await;
        cluster
    }

    /// Adds `count` nodes, each when the one before has its place.
    pub async fn grow(&mut self, count: usize) {
        for _ in 0..count {
            let number = self.admit().await;
            let key = self.key(number);
            let has_place = |network: Network| {
                network.view().member(&key).is_some_and(|member| member.role != Role::Joining)
            };
            eventually("a new node took its place", async || has_place(self.network())).await;
        }
    }

    /// Admits a node and starts it, and returns its number.
    pub async fn admit(&mut self) -> usize {
        let (identity, id) = (self.identity(), Id(self.environment.random()));
        let (transport, address) = self.fabric.server(&identity, None, &mut self.dice);
        let (invitation, environment) =
            (self.invite(Guest::Node(id), PATIENCE), self.fabric.environment(&mut self.dice));
        let (node, caller) = (Some((&identity, address.clone())), self.fabric.client(&self.owner));
        let network = Client::join(&invitation, &self.owner, node, caller, environment)
            .await
            .expect("a node can join");
        self.install(identity, id, address, network, transport).await;
        self.hosts.len() - 1
    }

    async fn install(
        &mut self,
        identity: Identity,
        id: Id,
        address: Address,
        known: Network,
        transport: Arc<dyn Transport>,
    ) {
        let (disk, conduct) = (self.fabric.disk(), Conduct::default());
        self.hosts.push(Host { identity, id, address, disk, conduct, known, node: None });
        self.launch(self.hosts.len() - 1, transport).await;
    }

    async fn launch(&mut self, number: usize, transport: Arc<dyn Transport>) {
        let (host, mut options) = (&mut self.hosts[number], self.options.clone());
        options.address = Some(host.address.clone());
        let (transport, environment) =
            (host.conduct.wrap(transport), self.fabric.environment(&mut self.dice));
        let node = Node::start(
            host.identity.clone(),
            host.known.clone(),
            host.disk.open(),
            transport,
            environment,
            options,
        );
        host.node = Some(node.await.expect("a node can start"));
    }

    /// Stops a node. In simulation that is a power cut, and this returns how many writes it lost.
    pub async fn crash(&mut self, number: usize) -> usize {
        let host = &mut self.hosts[number];
        let Some(node) = host.node.take() else { return 0 };
        host.known = node.network();
        let (Fabric::Simulated(ether), Disk::Memory(store)) = (&self.fabric, &mut host.disk) else {
            node.stop().await;
            // QUIC keeps its socket until the connections have drained.
            eventually("the port was released", async || {
                std::net::UdpSocket::bind(host.address.as_str()).is_ok()
            })
            .await;
            return 0;
        };
        let unsynced = store.unsynced_batches();
        let surviving = self.dice.below(2) * self.dice.below(unsynced + 1);
        ether.unplug(&host.address);
        *store = Arc::new(store.crash(surviving));
        unsynced - surviving
    }

    /// Gives a node that is down an empty disk.
    pub fn wipe(&mut self, number: usize) {
        self.hosts[number].disk = self.fabric.disk();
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
            (transport, host.address) = self.fabric.server(&host.identity, address, &mut self.dice);
            self.launch(number, transport).await;
        }
    }

    /// Has a node misbehave from now on. The handle counts how often it has.
    pub fn corrupt_node(&self, number: usize, misbehaviour: impl Misbehaviour) -> Conduct {
        self.hosts[number].conduct.set(misbehaviour);
        self.hosts[number].conduct.clone()
    }

    /// The newest view that any node has.
    pub fn network(&self) -> Network {
        let known = self
            .hosts
            .iter()
            .map(|host| host.node.as_ref().map_or(host.known.clone(), Node::network));
        known.max_by_key(|network| network.view().epoch()).expect("there is a founder")
    }

    /// A client of the first owner, with the newest view.
    pub fn client(&mut self) -> Client {
        self.client_of(self.owner.clone(), self.network())
    }

    /// A client of any key, admitted or not, that starts from `network`.
    pub fn client_of(&mut self, owner: Identity, network: Network) -> Client {
        let transport = self.fabric.client(&owner);
        Client::new(owner, network, transport, self.fabric.environment(&mut self.dice))
    }

    /// A new key.
    pub fn identity(&mut self) -> Identity {
        new_identity(&mut self.dice)
    }

    /// An invitation that works for `valid_for`.
    pub fn invite(&self, guest: Guest, valid_for: Duration) -> Invitation {
        let expires = (self.environment.wall_clock() + valid_for).as_secs();
        Invitation::issue(
            &self.admission,
            self.network().view(),
            guest,
            expires,
            self.environment.random(),
        )
    }

    /// Uses an owner's invitation with a new key.
    pub async fn join(&mut self, invitation: &Invitation) -> Result<Client, Error> {
        let (owner, environment) = (self.identity(), self.fabric.environment(&mut self.dice));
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

    /// How many nodes there are, running or not.
    pub fn size(&self) -> usize {
        self.hosts.len()
    }

    /// A node's id.
    pub fn id(&self, number: usize) -> Id {
        self.hosts[number].id
    }

    /// A node's key.
    pub fn key(&self, number: usize) -> PublicKey {
        self.hosts[number].identity.public_key()
    }

    /// A node's address.
    pub fn address(&self, number: usize) -> Address {
        self.hosts[number].address.clone()
    }

    /// A simulated node's disk.
    pub fn store(&self, number: usize) -> Arc<MemoryStore> {
        let Disk::Memory(store) = &self.hosts[number].disk else {
            panic!("this cluster is not simulated")
        };
        store.clone()
    }

    /// The simulated network.
    pub fn ether(&self) -> Ether {
        let Fabric::Simulated(ether) = &self.fabric else {
            panic!("this cluster is not simulated")
        };
        ether.clone()
    }
}

fn new_identity(dice: &mut Dice) -> Identity {
    Identity::from_secret(blake3::hash(&dice.bytes(32)).into())
}
