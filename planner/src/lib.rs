//! How much redundancy a storage network needs, and where to put it. Mathematics only: no I/O.
//!
//! - [`redundancy`]: copies against shards, and the traffic that churn costs (Rodrigues and Liskov).
//! - [`hypercube`]: availability and cost among malicious nodes (Ribeiro and Anceaume).
//! - [`regenerating`]: what repair costs with a regenerating code and a cache (Chen and Yuan).
//! - [`upload`]: how many packets of a fountain code to send to each holder.
//! - [`classes`]: which of DataCube's storage classes is cheapest.
//!
//! Every model takes nodes to fail independently. Those that share a rack, a power line or an
//! operator do not.
//!
//! ```
#![doc = include_str!("../examples/plan.rs")]
//! ```
//!
//! # Departures from the papers
//!
//! Decisions use the exact binomial tail, since the normal approximation asks for too little at high
//! availability. Retrievability comes from a dynamic programme, where the paper lists every state of
//! the nodes. Uploads can share the uplink, as real ones do, as well as take turns on it.

mod binomial;
pub mod classes;
mod error;
pub mod hypercube;
#[doc(hidden)]
pub mod placement;
pub mod redundancy;
pub mod regenerating;
pub mod upload;

pub use binomial::at_least;
use binomial::fewer_than;
pub use error::Error;

/// The chance of failure that so many `nines` allow: 0.0001 for four.
pub fn risk_of(nines: f64) -> f64 {
    10f64.powf(-nines)
}

/// The reverse of [`risk_of`].
pub fn nines_of(risk: f64) -> f64 {
    0.0 - risk.log10()
}

/// Rounding must not make two copies at 99% miss four nines.
fn meets(risk: f64, allowed: f64) -> bool {
    risk <= allowed * (1.0 + 1e-9)
}

/// The least number in `range` for which `holds`, which must then hold for all above it.
fn least(range: std::ops::RangeInclusive<u32>, holds: impl Fn(u32) -> bool) -> Option<u32> {
    let (mut low, mut high) = range.into_inner();
    if low > high || !holds(high) {
        return None;
    }
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if holds(middle) { (low, middle) } else { (middle + 1, high) };
    }
    Some(low)
}
