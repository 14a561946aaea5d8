//! Copies against shards, after Rodrigues and Liskov, "High availability in DHTs: erasure coding
//! vs. replication" (2005). A *risk* is the chance that the data cannot be read at some moment.

use crate::error::{require, require_availability, require_risk};
use crate::{Error, fewer_than, least, meets};

/// No search goes beyond this many copies or shards.
const MAX_PARTS: u32 = 1_000_000;
const MAX_NEEDED: u32 = 10_000;

/// Equation 1: the copies, as a fraction, that bring the risk down to `risk`.
pub fn copies_estimate(availability: f64, risk: f64) -> f64 {
    risk.ln() / (1.0 - availability).ln()
}

/// Equation 2: the stretch at which `needed` shards are up, with `sigma` standard deviations to
/// spare. Four nines take 3.7. It asks for too little at high availability; see [`least_shards`].
pub fn stretch_estimate(availability: f64, sigma: f64, needed: u32) -> f64 {
    let spread = sigma * (availability * (1.0 - availability) / f64::from(needed)).sqrt();
    ((spread + (spread * spread + 4.0 * availability).sqrt()) / (2.0 * availability)).powi(2)
}

/// The least whole copies that meet `risk`.
pub fn least_copies(availability: f64, risk: f64) -> Result<u32, Error> {
    least_shards(availability, risk, 1)
}

/// The least shards, each on its own node, of which any `needed` suffice, that meet `risk`.
pub fn least_shards(availability: f64, risk: f64, needed: u32) -> Result<u32, Error> {
    require_availability(availability).and(require_risk(risk))?;
    require((1..=MAX_NEEDED).contains(&needed), "the shards needed must be from 1 to 10,000")?;
    let risk_with = |shards: u32| fewer_than(needed.into(), shards.into(), availability);
    least(needed..=MAX_PARTS, |shards| meets(risk_with(shards), risk))
        .ok_or_else(|| Error::Unreachable { least_risk: risk_with(MAX_PARTS) })
}

/// Equation 3, the maintenance bandwidth: the bytes a second that each of `nodes` moves, to keep
/// `unique_bytes` at this `redundancy` while members last `lifetime_seconds`. A member downloads
/// its part of the data when it joins, and the others download as much to repair it when it leaves.
pub fn upkeep_bandwidth(
    redundancy: f64,
    unique_bytes: f64,
    nodes: f64,
    lifetime_seconds: f64,
) -> f64 {
    2.0 * redundancy * unique_bytes / (nodes * lifetime_seconds)
}

/// Equation 4: [`upkeep_bandwidth`] under a membership timeout. The `redundancy`, `availability`
/// and lifetime are those at that timeout. Members that are away still count, so there are more of
/// them than `nodes_up`.
pub fn upkeep_bandwidth_with_timeout(
    redundancy: f64,
    unique_bytes: f64,
    nodes_up: f64,
    availability: f64,
    lifetime_seconds: f64,
) -> f64 {
    upkeep_bandwidth(redundancy, unique_bytes, nodes_up / availability, lifetime_seconds)
}
