//! The state that all of a node's roles share.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::{Health, Peers, ViewCache};
use datacube_client::runtime::{Runtime, ago};
use datacube_client::transfer::Fetcher;
use datacube_overlay::{
    Genesis, Id, Identity, Member, NetworkId, PublicKey, Settings, Signable, Signature, Signed,
    placement,
};
use datacube_protocol::catalog::{
    Announcement, Draft, Effect, Former, News, Operation, State, Verified,
};
use datacube_protocol::timers::Timers;
use datacube_protocol::views::Cluster;
use datacube_protocol::{Level, Refusal, keyspace};
use tokio::time::Instant;

use super::declarations::Declarations;
use super::logs::Logs;
use super::suspicions::Suspicions;
use crate::store::{Disk, RepairQueue};

/// This node's identity, and the few things that every role needs. State that only some roles use
/// belongs in the type of the role that maintains it.
pub(crate) struct Context {
    pub(crate) identity: Identity,
    pub(crate) key: PublicKey,
    pub(crate) id: Id,
    pub(crate) genesis: Arc<Genesis>,
    pub(crate) network_id: NetworkId,
    pub(crate) runtime: Runtime,
    pub(crate) peers: Peers,
    pub(crate) fetcher: Fetcher,
    pub(crate) disk: Disk,
    pub(crate) logs: Logs,
    pub(crate) suspicions: Suspicions,
    pub(crate) declarations: Declarations,
    /// The queue is shared, because any role may find an item that needs repair.
    pub(crate) repair_queue: Arc<RepairQueue>,
}

impl Context {
    /// The newest views that this node knows. While the node catches up, they are ahead of the
    /// views in its catalogs. They decide which nodes to call and which data to hold. Who may vote
    /// is always decided by a catalog's own view.
    pub(crate) fn views(&self) -> &ViewCache {
        self.peers.views()
    }

    /// The cluster whose span contains this node's id.
    pub(crate) fn cluster(&self) -> Cluster {
        self.views().cluster_of(&self.id)
    }

    /// This node's entry in its cluster's view, or `None` if the node has departed.
    pub(crate) fn member(&self) -> Option<Member> {
        self.cluster().view().member(&self.key).cloned()
    }

    pub(crate) fn sign(&self, value: &impl Signable) -> Signature {
        self.identity.sign(&self.network_id, value)
    }

    /// Checks the signatures of an encoded operation. This may block.
    pub(crate) fn verify(&self, operation: &[u8]) -> Result<Verified, Refusal> {
        self.logs.verifier.verify(operation, &self.genesis)
    }

    /// What an encoded operation would do to `state`. Nothing is changed. This may block.
    pub(crate) fn dry_run(&self, state: &State, operation: &[u8]) -> Result<Effect, Refusal> {
        Draft::new(state).apply(&self.verify(operation)?)
    }

    pub(crate) fn announce(&self, epoch: u64, news: News) -> Operation {
        Operation::Announce(Signed::new(
            Announcement { id: self.id, epoch, news },
            &self.identity,
            &self.network_id,
        ))
    }

    /// Whether the network has no other node.
    pub(crate) fn is_alone(&self) -> bool {
        self.views().network().has_one_node()
    }

    /// Whether this node still keeps a catalog from before a failover, and so may have records that
    /// the rest of the network lacks. Also true if the store cannot be read.
    pub(crate) async fn is_merging(&self) -> bool {
        let disk = self.disk.clone();
        let formers = self.runtime.offload(move || Former::all(disk.store())).await;
        formers.map_or(true, |formers| formers.iter().any(|former| former.was_failed_over))
    }

    /// Whether this node ranks first among `members`, as [`place_among`](Self::place_among) ranks
    /// them. This picks one node to do a job that any of the members could do.
    pub(crate) fn is_first<'a>(
        &self,
        members: impl Iterator<Item = &'a Member>,
        seed: &Id,
    ) -> bool {
        self.place_among(members, seed) == Some(0)
    }

    /// This node's rank among `members`, in the order that `seed` gives. Other members are skipped
    /// if they are down or keep failing challenges. `None` if this node is not one of `members`.
    pub(crate) fn place_among<'a>(
        &self,
        members: impl Iterator<Item = &'a Member>,
        seed: &Id,
    ) -> Option<usize> {
        let keys = placement::ranked(members, seed).into_iter().map(|member| member.contact.key);
        let is_fit = |key: &PublicKey| {
            self.peers.health(key) != Health::Down && self.suspicions.unfit_for(key).is_zero()
        };
        keys.filter(|key| *key == self.key || is_fit(key)).position(|key| key == self.key)
    }

    /// The time by this node's clock, in milliseconds since 1970.
    pub(crate) fn now_millis(&self) -> u64 {
        self.runtime.environment.wall_clock().as_millis() as u64
    }

    pub(crate) fn timers(&self) -> Timers {
        self.peers.timers()
    }

    /// The network's settings, with the membership timeout that is in force now.
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = self.genesis.settings.clone();
        settings.membership_timeout = self.timers().timeout();
        settings
    }

    /// The highest protocol level of any log that this node follows.
    pub(crate) fn level(&self) -> Level {
        self.logs.held().iter().map(|held| held.log.level()).max().unwrap_or(Level::ONE)
    }

    /// The protocol level of the log that owns `position`, as far as this node has followed that log.
    pub(crate) fn level_at(&self, position: &Id) -> Level {
        self.logs.at(position).map_or(Level::ONE, |held| held.log.level())
    }

    /// Makes programs below `level` refuse this node's store. This may block.
    pub(crate) fn raise_format(&self, level: Level) -> Result<(), datacube_storage::Error> {
        keyspace::raise_format(
            self.disk.store(),
            &self.network_id,
            level.min(self.peers.highest_level()),
        )
    }

    pub(crate) fn heartbeat_interval(&self) -> Duration {
        self.timers().heartbeat_interval()
    }

    pub(crate) fn audit_interval(&self) -> Duration {
        self.timers().audit_interval()
    }

    /// The time one audit interval ago.
    pub(crate) fn lately(&self) -> Instant {
        ago(self.audit_interval())
    }
}
