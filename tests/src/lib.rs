//! Rigs that drive the shipping code through faults. The claims themselves are in `tests/`.

pub mod agreement;
mod seed;

pub use seed::{Dice, Trace, for_each_seed};
