//! Rigs that drive the shipping code through faults. The claims themselves are in `tests/`.

pub mod agreement;
pub mod cluster;
pub mod peers;
mod seed;
pub mod workload;

pub use seed::{Dice, Trace, for_each_seed};
