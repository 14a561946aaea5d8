//! Running a home directory's node on real sockets and a real disk.

use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::Environment;
use datacube_client::home_dir::every_address;
use datacube_overlay::quic::{Quic, RateLimits};
use datacube_overlay::traversal::{is_private, looks_public};
use datacube_overlay::{Address, Contact, Id, Identity};
use datacube_protocol::records::AdminRecords;
use datacube_protocol::views::Network;
use datacube_protocol::{Error, Level};
use datacube_storage::{PackStore, Store};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use super::address;
use super::config::{AdminPort, Config};
use super::home::HomeDir;
use super::lock::NodeLock;
use super::store::Opened;
use crate::admin::AdminServer;
use crate::node::{Node, NodeOptions};

pub(super) const LOCK_POLL: Duration = Duration::from_millis(5);
/// Long enough for a node that was told to stop, or a short command, to release the lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// How long to wait for a stopped node's socket to close. QUIC keeps its socket until the
/// connections have drained.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

const STEP_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Running {
    pub(super) node: Node,
    pub(super) store: Arc<PackStore>,
    /// The size of the store when it was opened.
    pub(super) first_bytes: u64,
    /// The address at which this machine reaches the node.
    pub(super) address: SocketAddr,
    /// The last field, so that the lock is released only after the node has been dropped.
    pub(super) lock: NodeLock,
}

impl Running {
    /// Stops the node, and returns its lock. Waits until the store is closed, and for up to
    /// [`DRAIN_TIMEOUT`] until the socket at `listen` is free.
    async fn stop(self, listen: SocketAddr) -> NodeLock {
        let Self { node, store, lock, .. } = self;
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        node.stop().await;
        drop(store);
        while std::net::UdpSocket::bind(listen).is_err() && Instant::now() < deadline {
            sleep(LOCK_POLL).await;
        }
        lock
    }
}

impl HomeDir {
    /// Runs this home directory's node until `shutdown` completes, or the node has left the
    /// network. `overrides` take the place of the settings in `datacube.toml`.
    pub async fn serve(
        &self,
        overrides: &Config,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let mut network = self.owner_home.require_network()?;
        let (id, identity) = self.require_node()?;
        let mut lock = self.wait_for_lock().await?;
        self.owner_home.guard_secrets();
        let mut config = overrides.over_file(self.path())?;
        // Unless told otherwise, a node stays where the network last knew it to be.
        let is_automatic = config.listen.is_none() && config.advertise.is_none();
        if is_automatic {
            config.advertise = network
                .cluster_of(&id)
                .view()
                .member(&identity.public_key())
                .map(|me| me.contact.address.clone());
        }
        let mut listen = address::choose_listen(&config, &[])?;
        // Behind a router, the machine may get another address while it runs, and may have IPv6 as well.
        let has_relays =
            self.is_at_level_two() && network.members().any(|it| looks_public(&it.contact.address));
        if is_automatic && has_relays && config.advertise.as_ref().is_some_and(is_private) {
            listen.set_ip(every_address());
        }
        let advertised = address::advertised(&config, listen)?;
        lock.announce_advertised(&advertised)?;
        let admin = open_admin(config.admin, listen, &mut lock).await?;

        let start = async |lock, network, config: &Config| {
            let node = (id, identity.clone());
            let advertised = Some(advertised.clone());
            self.start_node(lock, node, network, listen, advertised, config).await
        };
        let mut running = start(lock, network.clone(), &config).await?;
        // `--new-disk` vouches only for the disk that was there at startup, so it must not apply
        // when the store is reopened.
        config.is_new_disk = false;
        tracing::info!(
            "node {} of network {:.8} is serving at {advertised}",
            running.node.admin().called(&id),
            network.id()
        );

        for (what, limit) in [
            ("upload", config.upload_limit),
            ("download", config.download_limit),
            ("repair", config.repair_limit),
        ] {
            limit.inspect(|limit| {
                tracing::info!("its {what} limit is {} Mbit/s", *limit as f64 * 8.0 / 1e6)
            });
        }
        let mut shutdown = pin!(shutdown);
        let mut store_lost = pin!(self.until_store_is_lost());
        let outcome = loop {
            admin.as_ref().inspect(|admin| admin.show(running.node.reporter()));
            let before = network.cluster_of(&id).clone();
            tokio::select! {
                biased;
                () = &mut shutdown => break Ok(()),
                () = running.node.left() => {
                    let saved = self.owner_home.save_network(&running.node.network());
                    break saved.and_then(|()| self.forget_node());
                }
                () = running.node.store_broken() => {
                    tracing::warn!("the store has failed, and is being opened again");
                    running = start(running.stop(listen).await, network.clone(), &config).await?;
                }
                error = &mut store_lost => break Err(error),
                () = self.keep_in_step(&running.node) => {}
                newer = running.node.network_after(&network) => match newer {
                    Some(newer) => network = newer,
                    None => break Err(Error::Setup("the node stopped on an internal error; restart it".into())),
                },
            }
            let view = network.cluster_of(&id).view();
            if view != before.view() {
                let label = view.label().to_string();
                let core = view.core().count();
                let spares = view.spares().count();
                tracing::info!(
                    label,
                    core,
                    spares,
                    members = view.members().len(),
                    "the cluster has changed"
                );
            }
            // Clients that use this home directory start from the saved views, which matters most
            // when the node is down.
            if let Err(error) = self.owner_home.save_network(&network) {
                tracing::warn!("the new view could not be saved: {error}");
            }
        };
        running.node.stop().await;
        tracing::info!("the node has stopped");
        outcome
    }

    /// Saves the settings and names that `node` learns, for this home directory's commands, and gives
    /// `node` the address that `status --via` has found. Never returns.
    async fn keep_in_step(&self, node: &Node) {
        let mut saved = AdminRecords::default();
        loop {
            if node.admin().records() != saved {
                self.owner_home.save_records(node.admin());
                saved = node.admin().records();
            }
            if let Some(contact) = self.owner_home.via() {
                node.look_for_members_at(contact);
            }
            sleep(STEP_PERIOD).await;
        }
    }

    /// Whether the saved settings show that the network has protocol level 2.
    pub(super) fn is_at_level_two(&self) -> bool {
        self.owner_home.records().settings.is_some_and(|it| it.unverified().level >= Level::TWO)
    }

    pub(super) fn require_node(&self) -> Result<(Id, Identity), Error> {
        let path = self.path().display();
        let what = if self.former_node_id()?.is_some() {
            "'s node has left the network, or was evicted"
        } else {
            " has no node"
        };
        self.node()?.ok_or_else(|| {
            Error::Setup(format!(
                "{path}{what}; to add one, `datacube join` with a node's invitation"
            ))
        })
    }

    /// The id of the process that is running this home directory's node, if there is one.
    pub fn running_pid(&self) -> Result<Option<u32>, Error> {
        Ok(NodeLock::holder(self.path())?.map(|holder| holder.pid))
    }

    /// Whether this home directory's node is still starting, or is running at an address that the
    /// network has yet to record. An invitation that is made meanwhile may name the old address.
    #[doc(hidden)]
    pub fn is_settling(&self) -> Result<bool, Error> {
        let (Some(holder), Some(id)) = (NodeLock::holder(self.path())?, self.node_id()?) else {
            return Ok(false);
        };
        let network = self.owner_home.require_network()?;
        let me = network.member(&id);
        let is_moving = me.zip(holder.advertised).is_some_and(|(me, at)| me.contact.address != at);
        Ok(holder.address.is_none() || is_moving)
    }

    /// The address at which this home directory's node serves its status page and metrics, if it is
    /// doing so.
    pub fn admin_address(&self) -> Result<Option<SocketAddr>, Error> {
        Ok(NodeLock::holder(self.path())?.and_then(|holder| holder.admin))
    }

    async fn wait_for_lock(&self) -> Result<NodeLock, Error> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            if let Some(lock) = NodeLock::try_take(self.path())? {
                return Ok(lock);
            }
            if let Some(pid) = self.running_pid()?.filter(|_| Instant::now() >= deadline) {
                let path = self.path().display();
                return Err(Error::Setup(format!(
                    "process {pid} is already running the node in {path}; stop it first"
                )));
            }
            sleep(LOCK_POLL).await;
        }
    }

    pub(super) async fn start_node(
        &self,
        mut lock: NodeLock,
        node: (Id, Identity),
        network: Network,
        listen: SocketAddr,
        advertised: Option<Address>,
        config: &Config,
    ) -> Result<Running, Error> {
        // Bind before opening the store. A store reports damage only to the open that finds it, so
        // a failure to bind afterwards would lose that report.
        // An embedded node is called only by this machine.
        let limits =
            if advertised.is_some() { config.rate_limits() } else { RateLimits::default() };
        let bind = || {
            Quic::limited_server(&node.1, listen, limits)
                .and_then(|quic| Ok((quic.local_address()?, quic)))
        };
        let (bound, transport) = bind().map_err(|cause| address::cannot_listen(listen, &cause))?;
        let Opened { store, is_in_doubt, id: store_id } =
            self.open_store(lock.has_run, config.is_new_disk, network.has_one_node())?;
        let store = Arc::new(store);
        let first_bytes = store.used_bytes();
        let options = NodeOptions {
            address: advertised,
            capacity_bytes: config.capacity_bytes,
            quota_bytes: config.quota_bytes,
            cache_bytes: config
                .cache_bytes
                .map_or(NodeOptions::default().cache_bytes, |bytes| bytes as usize),
            audits_catalog: is_in_doubt,
            records: self.owner_home.records(),
            ..NodeOptions::default()
        };
        let node = Node::start(
            node.0,
            node.1,
            network,
            store.clone(),
            Arc::new(transport),
            Environment::system(),
            options,
        )
        .await?;
        self.adopt_store(&store_id);
        let address = address::local(bound);
        node.reach_itself_at(address.into());
        lock.announce(address)?;
        Ok(Running { node, store, first_bytes, address, lock })
    }
}

/// Opens the admin port. A configured port must be free. If none is configured and the default port
/// is taken, any free port is used.
async fn open_admin(
    wanted: Option<AdminPort>,
    listen: SocketAddr,
    lock: &mut NodeLock,
) -> Result<Option<AdminServer>, Error> {
    let usual = [listen.port(), 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let addresses = match &wanted {
        Some(AdminPort::Off) => return Ok(None),
        Some(AdminPort::At(address)) => std::slice::from_ref(address),
        None => &usual,
    };
    let bound = TcpListener::bind(addresses).await.and_then(|it| Ok((it.local_addr()?, it)));
    let (address, listener) = bound.map_err(|cause| {
        let address = addresses[0];
        Error::Setup(format!(
            "cannot listen on TCP {address}: {cause}; choose another with --admin"
        ))
    })?;
    lock.announce_admin(address)?;
    tracing::info!(url = %format_args!("http://{address}/"), "the status page is up");
    Ok(Some(AdminServer::start(listener)))
}

/// Connects to `address`, and returns the contact of whichever node answers there.
pub(super) async fn identify(transport: &Quic, address: &Address) -> Result<Contact, Error> {
    let key = transport
        .identify(address)
        .await
        .map_err(|cause| Error::Unavailable(format!("{address}: {cause}")))?;
    Ok(Contact { key, address: address.clone() })
}
