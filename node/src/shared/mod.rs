//! What the roles of one node have in common.

mod backlog;
mod disk;
mod log;
mod logs;
mod shelving;
mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{
    Address, Genesis, Id, Identity, Member, NetworkId, PublicKey, Signable, Signature, Signed,
};
use tokio::time::Instant;

pub(crate) use self::backlog::Backlog;
pub(crate) use self::disk::Disk;
pub(crate) use self::log::{Event, Log, Snapshot, Witnesses};
pub(crate) use self::logs::{Held, Logs};
pub(crate) use self::shelving::{Reservation, Shelving};
pub(crate) use self::turns::Turns;
use crate::catalog::{Announcement, Motion, News, Operation, Verifier};
use crate::fetch::Fetcher;
use crate::network::Cluster;
use crate::runtime::{Budget, Runtime, Signal, ago};
use crate::wire::{Atlas, Attendance, Peers};

const FASTEST_BEAT: Duration = Duration::from_millis(250);
const SLOWEST_BEAT: Duration = Duration::from_secs(3);
const BEATS_PER_MEMBERSHIP_TIMEOUT: u32 = 10;
const BEATS_PER_ROUND: u32 = 10;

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
    pub(crate) turns: Turns,
    pub(crate) logs: Logs,
    pub(crate) shelving: Shelving,
    pub(crate) verifier: Verifier,
    pub(crate) backlog: Arc<Backlog>,
    pub(crate) attendance: Mutex<BTreeMap<PublicKey, Attendance>>,
    /// Those who have answered a ping in this beat.
    pub(crate) heard: Mutex<BTreeSet<PublicKey>>,
    /// The motions that this node has signed, and that may yet be carried.
    pub(crate) endorsed: Mutex<Vec<Motion>>,
    /// Keys that their homes have shown to be owners.
    pub(crate) owners: Mutex<BTreeSet<PublicKey>>,
    pub(crate) agreement_messages: AtomicU64,
    pub(crate) has_left: Signal<bool>,
    /// Separate, so that work which holds one while it waits for a peer cannot starve what that
    /// peer is waiting for.
    pub(crate) receiving: Budget,
    pub(crate) sending: Budget,
    pub(crate) dispersing: Budget,
    pub(crate) mending: Budget,
}

impl Shared {
    /// The newest views known. They run ahead of the catalogs' while the node catches up. They say
    /// whom to talk to and what to hold; who may vote always follows from a catalog's own view.
    pub(crate) fn atlas(&self) -> &Atlas {
        self.peers.atlas()
    }

    /// The cluster that owns this node's id.
    pub(crate) fn cluster(&self) -> Cluster {
        self.atlas().owner(&self.id)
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

    /// The time between pings.
    pub(crate) fn beat(&self) -> Duration {
        let timeout = self.genesis.settings.membership_timeout;
        (timeout / BEATS_PER_MEMBERSHIP_TIMEOUT).clamp(FASTEST_BEAT, SLOWEST_BEAT)
    }

    /// The time for which the view of a distant cluster is taken to be current.
    pub(crate) fn round(&self) -> Duration {
        self.beat() * BEATS_PER_ROUND
    }

    /// A round ago.
    pub(crate) fn lately(&self) -> Instant {
        ago(self.round())
    }
}
