//! What nodes run on: QUIC and pack files, or a simulated network and disks in memory.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::AtomicI64;

use datacube_node::Environment;
use datacube_overlay::quic::Quic;
use datacube_overlay::{Address, Identity, Transport};
use datacube_storage::{MemoryStore, PackStore, Store};

use super::{PowerSupply, SimNetwork};
use crate::SeededRng;

pub(super) enum Fabric {
    Quic,
    Simulated(SimNetwork),
}

pub(super) enum Disk {
    Packs(tempfile::TempDir),
    Memory(Arc<MemoryStore>),
}

impl Fabric {
    pub(super) fn environment(&self, rng: &mut SeededRng) -> Environment {
        self.skewed_environment(rng, Arc::default())
    }

    /// Only a simulated clock can be wrong.
    pub(super) fn skewed_environment(
        &self,
        rng: &mut SeededRng,
        skew_millis: Arc<AtomicI64>,
    ) -> Environment {
        match self {
            Self::Quic => Environment::system(),
            Self::Simulated(network) => {
                Environment::simulated_since(rng.next_u64(), network.start(), skew_millis)
            }
        }
    }

    pub(super) fn disk(&self) -> Disk {
        match self {
            Self::Quic => Disk::Packs(tempfile::tempdir().expect("there is a temporary directory")),
            Self::Simulated(_) => Disk::Memory(Arc::default()),
        }
    }

    /// Listens at `address`, or at a new one.
    pub(super) fn server(
        &self,
        identity: &Identity,
        address: Option<Address>,
        rng: &mut SeededRng,
    ) -> (Arc<dyn Transport>, Address) {
        match self {
            Self::Quic => {
                // Each node has a loopback address to itself, so its port stays free while it is
                // down.
                let [a, b, c] = Environment::system().random();
                let own = SocketAddr::from(([127, a | 1, b, 1 + c % 254], 0));
                let address =
                    address.map_or(own, |address| address.as_str().parse().expect("it is numeric"));
                let quic = Quic::server(identity, address).expect("the port is free");
                let address = quic.local_address().expect("it is bound").into();
                (Arc::new(quic), address)
            }
            Self::Simulated(sim_network) => {
                let address =
                    address.unwrap_or_else(|| sim_network.new_address(&identity.public_key(), rng));
                (sim_network.endpoint(identity.public_key(), Some(&address)), address)
            }
        }
    }

    pub(super) fn client(&self, identity: &Identity) -> Arc<dyn Transport> {
        match self {
            Self::Quic => Arc::new(Quic::client(identity, loopback()).expect("a port is free")),
            Self::Simulated(sim_network) => sim_network.endpoint(identity.public_key(), None),
        }
    }
}

impl Disk {
    pub(super) fn open(&self, power: &PowerSupply, is_full: Arc<AtomicBool>) -> Arc<dyn Store> {
        match self {
            Self::Packs(directory) => {
                Arc::new(PackStore::open(directory).expect("the store opens"))
            }
            Self::Memory(store) => power.supply(store.clone(), is_full),
        }
    }
}

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}
