//! The only source of threads, wall-clock time and randomness, so that a simulation can replace all
//! three. Timers use tokio's clock, which a simulation pauses.
//!
//! An `async fn` is compiled again in every crate that awaits it. So this crate's large futures
//! are returned as a `BoxFuture`, which compiles them once.

mod budget;
mod environment;
mod lanes;
mod signal;
mod tasks;

pub use self::budget::{Budget, Permit};
pub use self::environment::Environment;
pub use self::lanes::{LanePermit, Lanes, waiting_on_peer};
pub use self::signal::Signal;
pub use self::tasks::{Job, Runtime, ago};
