//! What the roles of one node have in common.

mod backlog;
mod disk;
mod log;

use std::sync::Arc;

use datacube_overlay::{Address, Identity, PublicKey, Role, Signable, Signature};

pub(crate) use self::backlog::{Backlog, Chore};
pub(crate) use self::disk::Disk;
pub(crate) use self::log::{Event, Log};
use crate::catalog::{State, Verifier};
use crate::fetch::Fetcher;
use crate::network::Network;
use crate::runtime::{Budget, Runtime, Signal};
use crate::wire::Peers;

pub(crate) struct Shared {
    pub(crate) identity: Identity,
    pub(crate) key: PublicKey,
    /// Where others should find this node, if it wants to be found.
    pub(crate) address: Option<Address>,
    pub(crate) runtime: Runtime,
    pub(crate) peers: Peers,
    pub(crate) fetcher: Fetcher,
    pub(crate) disk: Disk,
    pub(crate) log: Log,
    pub(crate) verifier: Verifier,
    pub(crate) backlog: Arc<Backlog>,
    /// The newest view known. It runs ahead of the catalog's while the node catches up, and says
    /// whom to talk to. What the node should *do* always follows from the catalog's.
    pub(crate) newest: Signal<Network>,
    /// Separate, so that work which holds one while it waits for a peer cannot starve what that
    /// peer is waiting for.
    pub(crate) receiving: Budget,
    pub(crate) sending: Budget,
    pub(crate) dispersing: Budget,
}

impl Shared {
    pub(crate) fn newest(&self) -> Network {
        self.newest.read(Network::clone)
    }

    pub(crate) fn learn(&self, network: &Network) {
        let is_newer = |known: &Network| network.view().epoch() > known.view().epoch();
        if self.newest.read(is_newer) {
            self.newest.update(|known| is_newer(known).then(|| *known = network.clone()));
        }
    }

    pub(crate) fn role(&self, state: &State) -> Option<Role> {
        state.view().member(&self.key).map(|member| member.role)
    }

    pub(crate) fn sign(&self, state: &State, value: &impl Signable) -> Signature {
        self.identity.sign(state.network.id(), value)
    }
}
