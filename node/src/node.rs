//! A running node: its roles, joined over one store and one transport.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_overlay::{Address, Identity, Transport};
use datacube_storage::{Batch, Store};

use crate::catalog::Verifier;
use crate::fetch::Fetcher;
use crate::network::Network;
use crate::runtime::{Budget, Environment, Runtime, Signal};
use crate::shared::{Backlog, Disk, Log, Shared};
use crate::wire::Peers;
use crate::{Error, agreement, keyspace, membership, server, upkeep};

/// With the store's cache and the transport's windows, these bound a node's memory.
const RECEIVING_BYTES: usize = 40 << 20;
const SENDING_BYTES: usize = 40 << 20;
const DISPERSING_BYTES: usize = 36 << 20;

/// How one node is run. Nodes of a network need not agree on any of this.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeOptions {
    /// Where others can reach it. If the view says otherwise, the node has that changed.
    pub address: Option<Address>,
    /// It takes no more objects once its store is this large.
    pub capacity_bytes: Option<u64>,
    /// How many decisions it keeps for peers that are behind. Beyond that, they get a snapshot.
    pub kept_decisions: u64,
    /// Check the whole catalog against its certificate, and fetch it anew if it differs. Set this
    /// when the store has reported damage.
    pub audits_catalog: bool,
}

impl Default for NodeOptions {
    fn default() -> Self {
        Self { address: None, capacity_bytes: None, kept_decisions: 1024, audits_catalog: false }
    }
}

/// A member of a network. Dropping it ends its tasks, which is no worse than a crash.
pub struct Node(Arc<Shared>);

impl Node {
    /// Starts the node with `identity`, which `network` must list as a member, and which
    /// `transport` must prove to others.
    pub async fn start(
        identity: Identity,
        network: Network,
        store: Arc<dyn Store>,
        transport: Arc<dyn Transport>,
        environment: Environment,
        options: NodeOptions,
    ) -> Result<Self, Error> {
        let (key, runtime) = (identity.public_key(), Runtime::new(environment));
        if network.view().member(&key).is_none() {
            return Err(Error::Setup("this node's key is not a member of the network".into()));
        }
        let (loading, known) = (store.clone(), network.clone());
        let state =
            Arc::new(runtime.offload(move || agreement::load_state(&*loading, &known)).await?);

        let peers = Peers::new(runtime.clone(), transport, *network.id(), None);
        let (log, events) = Log::new(state.clone(), key);
        let backlog = Arc::new(Backlog::default());
        let node = Arc::new(Shared {
            identity,
            key,
            address: options.address,
            fetcher: Fetcher::new(peers.clone(), Some(key)),
            peers,
            disk: Disk::new(store, runtime.clone(), backlog.clone(), options.capacity_bytes),
            log,
            verifier: Verifier::default(),
            backlog,
            newest: Signal::new(network),
            receiving: Budget::new(RECEIVING_BYTES),
            sending: Budget::new(SENDING_BYTES),
            dispersing: Budget::new(DISPERSING_BYTES),
            runtime: runtime.clone(),
        });
        node.learn(&state.network);
        let auditing = node.clone();
        runtime.offload(move || audit(&auditing, options.audits_catalog)).await?;

        runtime.spawn_essential(agreement::run(node.clone(), events, options.kept_decisions));
        runtime.spawn_essential(server::run(node.clone()));
        runtime.spawn_essential(upkeep::run(node.clone()));
        runtime.spawn_essential(membership::heartbeat::run(node.clone()));
        runtime.spawn(membership::standing::run(node.clone()));
        Ok(Self(node))
    }

    /// The network as this node knows it.
    pub fn network(&self) -> Network {
        self.0.newest()
    }

    /// Waits for a newer view than that of `known`. Returns `None` if the node stops first, which
    /// it does by itself only when its transport closes or it has met a bug.
    pub async fn network_after(&self, known: &Network) -> Option<Network> {
        let newer = self.0.newest.wait_for(|newest| {
            (newest.view().epoch() > known.view().epoch()).then(|| newest.clone())
        });
        tokio::select! {
            biased;
            network = newer => Some(network),
            () = self.0.runtime.cancelled() => None,
        }
    }

    /// Stops the node and closes its transport.
    pub async fn stop(self) {
        self.0.runtime.stop().await;
        self.0.peers.transport().close().await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.0.runtime.cancel();
    }
}

/// A catalog with a record missing reads as if all were well, so the doubt is kept on disk until it
/// has been dispelled.
fn audit(node: &Shared, is_asked_for: bool) -> Result<(), Error> {
    let store = node.disk.store();
    if is_asked_for {
        store.write(Batch::new().put(keyspace::AUDIT_DUE, "").clone())?;
        store.sync()?;
    }
    if !store.contains(keyspace::AUDIT_DUE)? {
        return Ok(());
    }
    if node.log.state().is_intact() {
        return Ok(store.write(Batch::new().delete(keyspace::AUDIT_DUE).clone())?);
    }
    tracing::warn!("the catalog is damaged, and will be fetched again");
    node.log.is_damaged.store(true, SeqCst);
    // A node that is alone has nothing better to wait for, and the rest of its objects are sound.
    node.log.is_doubted.store(node.newest().view().members().len() > 1, SeqCst);
    Ok(())
}
