//! A node's availability and free space, as plans take them.

use datacube_overlay::Id;

/// One node, as far as planning goes.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Measurement {
    /// Its position.
    pub id: Id,
    /// The share of the time that it can be counted on. This starts at 0.95, moves toward what its
    /// cluster's voters have seen, and is never above 0.99.
    pub availability: f64,
    /// The room that it has left: none if it does not answer, and `u64::MAX` with no limit.
    pub free_bytes: u64,
}

impl Measurement {
    /// The mean availability of `nodes`.
    pub fn mean(nodes: &[Self]) -> f64 {
        nodes.iter().map(|node| node.availability).sum::<f64>() / nodes.len().max(1) as f64
    }
}
