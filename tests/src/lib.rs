//! Scenarios that drive the shipping code through faults. The claims themselves are in `tests/`.

pub mod agreement;
pub mod fuzz;
pub mod history;
pub mod hostile_site;
pub mod idle;
pub mod malice;
pub mod routine;
pub mod scale;
pub mod scenario;
