//! Rigs that drive the shipping code through faults. The claims themselves are in `tests/`.

pub mod agreement;
pub mod history;
pub mod idle;
pub mod malice;
pub mod peers;
pub mod rig;
pub mod scale;
pub mod scenario;
mod seed;
pub mod workload;

pub use seed::{Dice, Trace, for_each_seed, parse_seeds};
