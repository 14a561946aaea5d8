//! The state that all the roles of one node share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::rpc::{Health, Peers, ViewCache};
use datacube_client::runtime::{Budget, Lanes, Runtime, Signal, ago};
use datacube_client::transfer::Fetcher;
use datacube_overlay::{
    Address, Genesis, Id, Identity, Member, NetworkId, PublicKey, Signable, Signature, Signed,
    placement,
};
use datacube_protocol::catalog::{
    Announcement, Former, News, Operation, Reconfiguration, Verifier,
};
use datacube_protocol::messages::{Attendance, RepairCounts, Risk};
use datacube_protocol::sync::lock;
use datacube_protocol::timers::Timers;
use datacube_protocol::views::Cluster;
use datacube_storage::Cache;
use tokio::time::Instant;

use super::logs::Logs;
use super::suspicions::Suspicions;
use crate::gc::Uploads;
use crate::health::QuorumMonitor;
use crate::metadata::Owners;
use crate::replication::SnapshotStaging;
use crate::store::{Disk, ItemLocks, Refill, RepairQueue, Throttle};

pub(crate) struct Shared {
    pub(crate) identity: Identity,
    pub(crate) key: PublicKey,
    pub(crate) id: Id,
    pub(crate) genesis: Arc<Genesis>,
    pub(crate) network_id: NetworkId,
    /// Where others should find this node, if it wants to be found.
    pub(crate) address: Option<Address>,
    /// How many decisions of each log it keeps for peers that are behind.
    pub(crate) kept_decisions: u64,
    pub(crate) runtime: Runtime,
    pub(crate) peers: Peers,
    pub(crate) fetcher: Fetcher,
    pub(crate) disk: Disk,
    pub(crate) item_locks: ItemLocks,
    pub(crate) logs: Logs,
    pub(crate) staging: SnapshotStaging,
    pub(crate) verifier: Verifier,
    pub(crate) repair_queue: Arc<RepairQueue>,
    pub(crate) attendance: Mutex<BTreeMap<PublicKey, Attendance>>,
    /// Those who have answered a ping in this beat.
    pub(crate) heard: Mutex<BTreeSet<PublicKey>>,
    /// The motions that this node has signed, and that may yet be carried.
    pub(crate) endorsed: Mutex<Vec<Reconfiguration>>,
    /// When a cluster nearby was last small, by the id at which it ended.
    pub(crate) small: Mutex<BTreeMap<Id, Instant>>,
    pub(crate) owners: Owners,
    pub(crate) quorum_monitor: QuorumMonitor,
    pub(crate) suspicions: Suspicions,
    pub(crate) uploads: Uploads,
    pub(crate) throttle: Throttle,
    /// For segments of this node's cluster, the last node to cache each.
    pub(crate) readers: Mutex<Cache<Id, Id>>,
    pub(crate) repairs: Mutex<RepairCounts>,
    /// The private segments that this node answers for and has found short, with their owners.
    pub(crate) owed: Mutex<BTreeMap<Id, PublicKey>>,
    /// What it has fetched for repairs.
    pub(crate) repaired_bytes: AtomicU64,
    pub(crate) risk_count: Signal<RiskCount>,
    pub(crate) refill: Signal<Refill>,
    /// How often it has read its whole store back.
    pub(crate) scrubs: AtomicU64,
    /// The store has failed in a way that reopening it may mend.
    pub(crate) is_store_broken: Signal<bool>,
    pub(crate) agreement_messages: AtomicU64,
    pub(crate) has_left: Signal<bool>,
    /// The voters have failed to call it, so it waits to take its place.
    pub(crate) is_unreachable: AtomicBool,
    /// When another node last called it.
    pub(crate) last_called: Mutex<Option<Instant>>,
    /// Separate, so that work which holds one while it waits for a peer cannot starve what that
    /// peer is waiting for.
    pub(crate) receiving: Lanes,
    pub(crate) sending: Lanes,
    pub(crate) dispersing: Lanes,
    pub(crate) repairing: Lanes,
    pub(crate) relaying: Lanes,
    pub(crate) witnessing: Lanes,
    /// This counts segments.
    pub(crate) proving: Budget,
}

/// The last count of the data at risk, and when there may be another.
#[derive(Default)]
pub(crate) struct RiskCount {
    /// With when it was finished.
    pub(crate) last: Option<(Risk, Instant)>,
    pub(crate) rests_until: Option<Instant>,
    pub(crate) is_counting: bool,
    /// A node has said that it lost data since the last count began.
    pub(crate) is_stale: bool,
    /// When each node that has said so lately did.
    pub(crate) alerts: BTreeMap<PublicKey, Instant>,
    /// How long the last count took.
    pub(crate) took: Duration,
}

impl Shared {
    /// The newest views known. They run ahead of the catalogs' while the node catches up. They say
    /// whom to talk to and what to hold; who may vote always follows from a catalog's own view.
    pub(crate) fn views(&self) -> &ViewCache {
        self.peers.views()
    }

    /// The cluster that owns this node's id.
    pub(crate) fn cluster(&self) -> Cluster {
        self.views().cluster_of(&self.id)
    }

    /// This node as that cluster lists it, unless it has departed.
    pub(crate) fn member(&self) -> Option<Member> {
        self.cluster().view().member(&self.key).cloned()
    }

    pub(crate) fn sign(&self, value: &impl Signable) -> Signature {
        self.identity.sign(&self.network_id, value)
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

    /// Whether this node may have records that the network does not.
    pub(crate) async fn is_merging(&self) -> bool {
        let disk = self.disk.clone();
        let formers = self.runtime.offload(move || Former::all(disk.store())).await;
        formers.map_or(true, |formers| formers.iter().any(|former| former.was_failed_over))
    }

    /// The node that last said that it has a segment of this node's cluster in its cache.
    pub(crate) fn last_reader(&self, segment: &Id) -> Option<Id> {
        lock(&self.readers).get(segment).copied()
    }

    /// Whether this node is the first, in the order that `seed` gives, of those `members` that are
    /// up. That is how one of them comes to do what any could.
    pub(crate) fn is_first<'a>(
        &self,
        members: impl Iterator<Item = &'a Member>,
        seed: &Id,
    ) -> bool {
        self.place_among(members, seed) == Some(0)
    }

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

    pub(crate) fn timers(&self) -> Timers {
        Timers::of(&self.genesis.settings)
    }

    pub(crate) fn heartbeat_interval(&self) -> Duration {
        self.timers().heartbeat_interval()
    }

    pub(crate) fn audit_interval(&self) -> Duration {
        self.timers().audit_interval()
    }

    /// A round ago.
    pub(crate) fn lately(&self) -> Instant {
        ago(self.audit_interval())
    }
}
