//! A client for a home directory's owner. If necessary, the directory's node runs *embedded* in the
//! same process.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::sync::Arc;

use datacube_client::home_dir::{client_transport, keys};
use datacube_client::{Client, Environment};
use datacube_overlay::{Address, Id, Identity};
use datacube_protocol::Error;
use datacube_protocol::catalog::Eviction;
use datacube_protocol::views::Network;
use datacube_storage::Store;
use tokio::time::sleep;

use super::config::Config;
use super::home::HomeDir;
use super::lock::{GuestLock, NodeLock};
use super::running::{self, LOCK_POLL, Running};

/// A [`Client`] that belongs to a [`HomeDir`].
pub struct Connection {
    client: Client,
    home: HomeDir,
    local: Local,
}

/// How the connection reaches the home directory's own node.
enum Local {
    /// The directory has no node, or the node is stopped and the network can do without it.
    Absent,
    /// Another process runs the node.
    Guest { address: SocketAddr, _lock: GuestLock },
    /// This process runs the node.
    Embedded(Running),
}

impl HomeDir {
    /// Connects to this home directory's network, founding one if there is none.
    ///
    /// While this directory's node is the whole core, there is no server to start: if no process
    /// runs that node, this process runs it until the connection is closed.
    pub async fn connect(&self) -> Result<Connection, Error> {
        self.connect_with(&Config::default()).await
    }

    /// Like [`connect`](Self::connect). An embedded node takes its capacity and quota from
    /// `overrides`.
    pub async fn connect_with(&self, overrides: &Config) -> Result<Connection, Error> {
        let network = self.network_or_init()?;
        self.owner_home.guard_secrets();
        let local = match &self.node()? {
            Some(node) => self.find_node(node, &network, overrides).await?,
            None => Local::Absent,
        };
        let nearby = match &local {
            Local::Absent => None,
            Local::Guest { address, .. } | Local::Embedded(Running { address, .. }) => {
                Some(*address)
            }
        };
        Ok(Connection { client: self.client(network, nearby)?, home: self.clone(), local })
    }

    /// The owner's client. If `nearby` is given, the client reaches this home directory's own node
    /// at that address.
    pub(super) fn client(
        &self,
        network: Network,
        nearby: Option<SocketAddr>,
    ) -> Result<Client, Error> {
        let own_key = self.node()?.map(|(_, identity)| identity.public_key());
        self.owner_home.client(network, own_key.zip(nearby.map(Address::from)))
    }

    /// Updates this home directory's views from whichever node is at `address`. Use this when no
    /// node is still at an address that the saved views have. The node at `address` need not be
    /// trusted.
    ///
    /// This home directory's node, if it has one, also asks that node where the others are.
    pub async fn find_network_at(&self, address: &Address) -> Result<Network, Error> {
        let network = self.owner_home.require_network()?;
        let owner = self.owner_home.require_key(keys::OWNER)?;
        let transport = Arc::new(client_transport(&owner, [address])?);
        let node = running::identify(&transport, address).await?;
        let client = Client::new(owner, network, transport, Environment::system());
        let learnt = client.learn_from(&node).await;
        client.disconnect().await;
        learnt?;
        let network = client.network();
        self.owner_home.save_network(&network)?;
        self.owner_home.write_via(node, &network).map(|()| network)
    }

    async fn find_node(
        &self,
        node: &(Id, Identity),
        network: &Network,
        overrides: &Config,
    ) -> Result<Local, Error> {
        let is_whole_core =
            network.cluster_of(&node.0).view().seated().all(|member| member.id == node.0);
        loop {
            if let Some(guest) = GuestLock::try_share(self.path())? {
                match NodeLock::holder(self.path())?.and_then(|holder| holder.address) {
                    Some(address) => return Ok(Local::Guest { address, _lock: guest }),
                    None if !is_whole_core => return Ok(Local::Absent),
                    None => drop(guest),
                }
                if let Some(lock) = NodeLock::try_take(self.path())? {
                    let config = overrides.over_file(self.path())?;
                    let listen = (Ipv4Addr::LOCALHOST, 0).into();
                    let running =
                        self.start_node(lock, node.clone(), network.clone(), listen, None, &config);
                    let running = running.await?;
                    running.node.expire().await;
                    return Ok(Local::Embedded(running));
                }
            }
            // Another process is starting the node or stopping it.
            sleep(LOCK_POLL).await;
        }
    }
}

impl Connection {
    /// Whether this process is running the node.
    pub fn is_embedded(&self) -> bool {
        matches!(self.local, Local::Embedded(_))
    }

    /// Asks the node that [`HomeDir::find_network_at`] last found where the other nodes are now.
    #[doc(hidden)]
    pub async fn follow_moves(&self) -> Result<(), Error> {
        match self.home.owner_home.via() {
            Some(node) => self.client.learn_from(&node).await,
            None => Ok(()),
        }
    }

    /// Whether other connections are using the node that this process runs.
    pub fn has_guests(&self) -> bool {
        self.is_embedded() && matches!(GuestLock::try_take_alone(self.home.path()), Ok(None))
    }

    /// Like [`Client::evict`], with the admission key from this home directory.
    pub async fn evict(&self, eviction: Eviction) -> Result<(), Error> {
        self.client.evict(&self.admission_key()?, eviction).await
    }

    /// The network's admission key, from this home directory. [`Client::upgrade`] and the other calls
    /// of an operator take it.
    pub fn admission_key(&self) -> Result<Identity, Error> {
        self.home.owner_home.admission_key(&self.client.network())
    }

    /// Saves the latest view and disconnects. An embedded node is stopped, once any other
    /// connections that are using it have closed.
    pub async fn close(self) -> Result<(), Error> {
        self.client.disconnect().await;
        let saved = self.home.owner_home.save_network(&self.client.network());
        self.home.owner_home.save_records(self.client.peers().admin());
        if let Local::Embedded(Running { node, store, first_bytes, lock, .. }) = self.local {
            let alone = loop {
                match GuestLock::try_take_alone(self.home.path())? {
                    Some(alone) => break alone,
                    None => sleep(LOCK_POLL).await,
                }
            };
            // An embedded node never runs for long enough to collect garbage and compact in the
            // background, so do both now.
            let network = node.network();
            let has_written = store.used_bytes() != first_bytes;
            if has_written {
                node.collect().await;
            }
            node.stop().await;
            let compact = move || {
                let is_tight = || store.spare_bytes().is_some_and(|spare| spare == 0);
                while has_written && store.compact(is_tight())? {}
                Ok::<_, datacube_storage::Error>(())
            };
            if let Ok(Err(error)) = tokio::task::spawn_blocking(compact).await {
                tracing::warn!("the store could not be compacted: {error}");
            }
            drop((lock, alone));
            self.home.owner_home.save_network(&network)?;
        }
        saved
    }
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
