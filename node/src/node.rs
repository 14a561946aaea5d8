//! Starting and stopping a node. This file builds the node's roles over one store and one
//! transport, and starts their tasks.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::{AdminCache, Peers, ViewCache};
use datacube_client::runtime::Runtime;
use datacube_client::transfer::Fetcher;
use datacube_client::{Environment, Route, quorum};
use datacube_overlay::{Address, Contact, Id, Identity, NetworkId, Role, Transport};
use datacube_protocol::records::AdminRecords;
use datacube_protocol::views::Network;
use datacube_protocol::{Error, Level, keyspace};
use datacube_storage::{Batch, Store};
use tokio::time::timeout;

use crate::admin::{self, Reporter};
use crate::audit::{self, Auditor};
use crate::context::{Context, Declarations, Logs, Suspicions};
use crate::data::Data;
use crate::failover::{self, Failover};
use crate::gc::{self, UploadCollector};
use crate::health::{HealthMonitor, heartbeat, watch};
use crate::membership::{Membership, history, reconfigure, routes, standing};
use crate::metadata::Metadata;
use crate::relays::{self, Relays};
use crate::repair::{self, Repair};
use crate::replication::{Replication, manager, open};
use crate::server::{self, Roles};
use crate::store::{Disk, Limits, Refill, RepairQueue};

const FOUNDING_TIMEOUT: Duration = Duration::from_secs(5);

/// One node's local settings. The nodes of a network need not agree on any of them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeOptions {
    /// The address at which other nodes can reach this one. If the view has a different address,
    /// the node asks its cluster to update the view.
    pub address: Option<Address>,
    /// The node accepts no more objects once its store is this large.
    pub capacity_bytes: Option<u64>,
    /// The node accepts no more of an owner's objects once it stores this many bytes of them.
    pub quota_bytes: Option<u64>,
    /// The size of the in-memory cache of `archive` segments that the node has read.
    pub cache_bytes: usize,
    /// How many decisions the node keeps for peers that are behind. A peer that is further behind
    /// gets a snapshot.
    #[doc(hidden)]
    pub kept_decisions: u64,
    /// Check each catalog against its certificate at startup, and download the catalog again if
    /// they differ. Then fetch whatever else the store lacks. Set this when the store has reported
    /// damage.
    pub audits_catalog: bool,
    /// The highest protocol level to support. The simulator lowers it to stand in for an old release.
    #[doc(hidden)]
    pub highest_level: Level,
    /// The settings and labels for the node to adopt. The founder of a new network gives its node a
    /// settings record, so that the network starts at the highest protocol level.
    #[doc(hidden)]
    pub records: AdminRecords,
}

impl Default for NodeOptions {
    fn default() -> Self {
        Self {
            address: None,
            capacity_bytes: None,
            quota_bytes: None,
            cache_bytes: 64 << 20,
            kept_decisions: 1024,
            audits_catalog: false,
            highest_level: Level::HIGHEST,
            records: AdminRecords::default(),
        }
    }
}

/// A running member of a network. Dropping this value ends the node's tasks, which is no worse than
/// a crash.
pub struct Node {
    roles: Arc<Roles>,
    /// The views that the node was started with.
    trusted: Network,
}

impl Node {
    /// Starts the node that was admitted at `id` with `identity`. The `transport` must authenticate
    /// with that same identity. If the node has been away for longer than the membership timeout,
    /// it asks to be readmitted.
    pub async fn start(
        id: Id,
        identity: Identity,
        network: Network,
        store: Arc<dyn Store>,
        transport: Arc<dyn Transport>,
        environment: Environment,
        options: NodeOptions,
    ) -> Result<Self, Error> {
        let (node, is_anchored) =
            load_context(id, identity, &network, store, transport, environment, &options).await?;
        let roles = Arc::new(make_roles(node.clone(), &options).await);
        let started = Self { roles: roles.clone(), trusted: network.clone() };
        // The founder creates the first log only while its cluster is still at epoch 0. The founder
        // made the first decisions alone, so if it later loses them, it must not make them again.
        let is_founding =
            network.cluster_of(&id).view().epoch() == 0 && id == network.genesis().founder.0;
        let is_newcomer = network.member(&id).is_some_and(|me| me.role == Role::Joining);
        let stored = open::load(&node, is_founding, options.audits_catalog).await?;
        node.runtime.clone().spawn_sturdy(async move {
            if !is_anchored {
                history::anchor(&node, &network).await;
            }
            open::resume(&roles.replication, stored);
            start_roles(&roles, is_newcomer);
        });
        if let Some(record) = options.records.settings.filter(|_| is_founding) {
            // Commit the level before the first write. If the disk is too full for that, start anyway.
            let node = &started.roles.node;
            let committed =
                node.logs.when(&id, |held| held.log.level() >= record.unverified().level);
            let _ = timeout(FOUNDING_TIMEOUT, committed).await;
        }
        Ok(started)
    }

    /// The network as this node knows it.
    pub fn network(&self) -> Network {
        self.trusted.union(&self.roles.node.views().network())
    }

    /// Waits until this node knows of a later view than `known` has. Returns `None` if the node
    /// stops first. A node stops by itself only when its transport closes or it hits a bug.
    pub(crate) async fn network_after(&self, known: &Network) -> Option<Network> {
        let newer = self
            .roles
            .node
            .views()
            .wait_for(|own| Some(known.union(own)).filter(|all| all != known));
        tokio::select! {
            biased;
            network = newer => Some(network),
            () = self.roles.node.runtime.cancelled() => None,
        }
    }

    /// Looks up the cluster that is responsible for `position`, using this node's routing table.
    pub async fn locate(&self, position: Id) -> Result<Route, Error> {
        quorum::locate(&self.roles.node.peers, position).await
    }

    /// Waits until this node has left the network for good, after
    /// [`Client::retire`](crate::Client::retire).
    pub async fn left(&self) {
        self.roles.membership.until_left().await;
    }

    /// The answer of the `/ready` route: `Ok` if the node is ready, or else the reason why it is
    /// not.
    #[doc(hidden)]
    pub fn readiness(&self) -> Result<(), String> {
        admin::readiness(&self.roles.reporter)
    }

    /// Whenever members do not answer, asks `contact` where they are. The contact need not be trusted.
    #[doc(hidden)]
    pub fn look_for_members_at(&self, contact: Contact) {
        self.roles.health.set_via(contact);
    }

    pub(crate) fn admin(&self) -> &AdminCache {
        self.roles.node.peers.admin()
    }

    pub(crate) fn reporter(&self) -> &Arc<Reporter> {
        &self.roles.reporter
    }

    /// Waits until the store has failed in a way that reopening it may fix.
    pub(crate) async fn store_broken(&self) {
        self.roles.auditor.until_store_is_broken().await;
    }

    /// Collects garbage at once, without waiting for reads and writes in progress, so the caller
    /// must be sure that there are none. Does nothing unless this is the network's only node.
    pub(crate) async fn collect(&self) {
        if self.roles.node.is_alone() {
            gc::finish(&self.roles.collector).await;
        }
    }

    /// Has the node call itself at `address`, since it may not be listening where the views say.
    pub(crate) fn reach_itself_at(&self, address: Address) {
        self.roles.node.peers.set_address(&self.roles.node.key, address);
    }

    /// Carries out the lifecycle rules that are due, if this is the network's only node.
    pub(crate) async fn expire(&self) {
        if self.roles.node.is_alone() {
            gc::expire_now(&self.roles.collector).await;
        }
    }

    /// Stops the node and closes its transport.
    pub async fn stop(self) {
        self.roles.node.runtime.stop().await;
        self.roles.node.peers.transport().close().await;
    }
}

/// Builds the state that the roles share, restoring what the node saved when it last ran. Also
/// returns whether the views are *anchored*: whether the links in `store` lead from the genesis to
/// this node's cluster as `network` has it.
async fn load_context(
    id: Id,
    identity: Identity,
    network: &Network,
    store: Arc<dyn Store>,
    transport: Arc<dyn Transport>,
    environment: Environment,
    options: &NodeOptions,
) -> Result<(Arc<Context>, bool), Error> {
    let key = identity.public_key();
    let runtime = Runtime::new(environment);
    let loading = store.clone();
    let trusted = network.clone();
    let is_in_doubt = options.audits_catalog;
    let highest = options.highest_level;
    let now = runtime.environment.wall_clock();
    let load = move || {
        claim(&*loading, trusted.id(), highest)?;
        if is_in_doubt {
            loading.write(Batch::new().put(keyspace::REFILL, "").clone())?;
            loading.sync()?;
        }
        let refill =
            if loading.contains(keyspace::REFILL)? { Refill::Listing } else { Refill::Done };
        let (known, is_anchored) = history::restore(&*loading, &trusted, &id);
        let views = ViewCache::new(known, Some(loading.clone()));
        admin::settings::restore(&*loading, &views.admin, now);
        let declarations = Declarations::load(loading.clone());
        let suspicions = Suspicions::load(loading, views.admin.clone());
        Ok::<_, Error>((refill, views, is_anchored, suspicions, declarations))
    };
    let (refill, views, is_anchored, suspicions, declarations) = runtime.offload(load).await?;
    views.admin.learn(&options.records);
    let peers = Peers::new(runtime.clone(), transport, views, Some((id, key)), highest);
    let repair_queue = Arc::new(RepairQueue::default());
    let limits = Limits {
        capacity_bytes: options.capacity_bytes,
        quota_bytes: options.quota_bytes,
        cache_bytes: options.cache_bytes,
    };
    let node = Arc::new(Context {
        identity,
        key,
        id,
        genesis: network.genesis().clone(),
        network_id: *network.id(),
        fetcher: Fetcher::new(peers.clone()),
        peers,
        disk: Disk::new(store, runtime.clone(), repair_queue.clone(), limits, refill),
        logs: Logs::new(highest),
        suspicions,
        declarations,
        repair_queue,
        runtime,
    });
    Ok((node, is_anchored))
}

/// Builds the roles in dependency order: each role comes after the roles that it calls.
async fn make_roles(node: Arc<Context>, options: &NodeOptions) -> Roles {
    let replication = Arc::new(Replication::new(node.clone(), options.kept_decisions));
    let metadata = Arc::new(Metadata::new(node.clone()));
    let loading = node.clone();
    let address = options.address.clone();
    let health =
        Arc::new(node.runtime.offload(move || HealthMonitor::load(loading, address)).await);
    let collector =
        Arc::new(UploadCollector::new(node.clone(), replication.clone(), health.clone()));
    let repair = Arc::new(Repair::new(node.clone()));
    let data = Arc::new(Data::new(node.clone(), metadata.clone(), repair.clone()));
    let failover =
        Arc::new(Failover::new(node.clone(), replication.clone(), health.clone(), repair.clone()));
    let auditor = Arc::new(Auditor::new(node.clone()));
    let relays = Arc::new(Relays::new(node.clone(), metadata.clone()));
    let membership = Arc::new(Membership::new(
        node.clone(),
        health.clone(),
        repair.clone(),
        failover.clone(),
        options.address.clone(),
    ));
    let reporter = Arc::new(Reporter {
        node: node.clone(),
        replication: replication.clone(),
        health: health.clone(),
        repair: repair.clone(),
        auditor: auditor.clone(),
        relays: relays.clone(),
        membership: membership.clone(),
    });
    Roles {
        node,
        replication,
        metadata,
        health,
        collector,
        repair,
        data,
        failover,
        auditor,
        relays,
        membership,
        reporter,
    }
}

/// Starts every task that runs for as long as the node does.
fn start_roles(roles: &Arc<Roles>, is_newcomer: bool) {
    let runtime = &roles.node.runtime;
    runtime.spawn_essential(server::run(roles.clone()));
    runtime.spawn_essential(manager::run(roles.replication.clone()));
    runtime.spawn_essential(repair::run(roles.repair.clone()));
    runtime.spawn_essential(heartbeat::run(roles.health.clone()));
    runtime.spawn_essential(watch::detect_failures(roles.health.clone()));
    runtime.spawn_sturdy(relays::attach::run(roles.relays.clone()));
    runtime.spawn_sturdy(relays::exposure::run(roles.relays.clone()));
    runtime.spawn_essential(routes::run(roles.node.clone()));
    runtime.spawn_essential(reconfigure::run(roles.membership.clone()));
    runtime.spawn_sturdy(standing::run(roles.membership.clone(), is_newcomer));
    runtime.spawn_essential(watch::monitor_quorums(roles.health.clone()));
    runtime.spawn_essential(admin::settings::run(roles.node.clone()));
    runtime.spawn_essential(admin::declarations::run(roles.node.clone(), roles.health.clone()));
    failover::start(&roles.failover);
    gc::start(&roles.collector);
    audit::start(&roles.auditor);
}

impl Drop for Node {
    fn drop(&mut self) {
        self.roles.node.runtime.cancel();
    }
}

/// Marks an empty store as belonging to `network` and as due for a refill. Refuses a store that
/// belongs to another network.
fn claim(store: &dyn Store, network: &NetworkId, highest: Level) -> Result<(), Error> {
    match keyspace::network_of(store, highest)? {
        // A corrupt mark is also written again. That is safe, because the ids of the logs still
        // keep one network's data apart from another's.
        None => {
            let mut batch = Batch::new();
            batch
                .put(keyspace::NETWORK, keyspace::mark(Level::ONE, network))
                .put(keyspace::REFILL, "");
            Ok(store.write(batch)?)
        }
        Some(found) if found == *network => Ok(()),
        Some(found) => Err(Error::Setup(format!(
            "this node's store belongs to another network: {found:.8}, not {network:.8}"
        ))),
    }
}

#[cfg(test)]
mod tests;
