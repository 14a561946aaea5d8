//! Real nodes inside one process, and the faults to put them through. The tests and `datacube lab`
//! are built on it. It is a part of those, and its API may change in any release.

pub mod peers;
mod rig;
mod seed;
pub mod workload;

pub use rig::{
    FaultProfile, Links, Machines, PowerSupply, RelayFault, Rig, Router, Setup, SimNetwork,
    Traffic, WallClock, eventually, has_panicked, simulate, simulate_with, site_name,
};
pub use seed::{SeededRng, Trace, for_each_seed, parse_seeds};
