//! A node's availability and free space, as inputs to planning.

use datacube_overlay::Id;

/// What the planner knows about one node.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Measurement {
    /// The node's id, which is its position in the network.
    pub id: Id,
    /// The estimated fraction of the time that the node is up. The estimate starts at 0.95, moves
    /// toward what the voters of the node's cluster have observed, and is never above 0.99.
    pub availability: f64,
    /// The node's configured capacity minus the bytes that it uses. This is 0 if the node does not
    /// answer, and `u64::MAX` if no capacity is configured.
    pub free_bytes: u64,
}

impl Measurement {
    /// The mean availability of `nodes`.
    pub fn mean(nodes: &[Self]) -> f64 {
        nodes.iter().map(|node| node.availability).sum::<f64>() / nodes.len().max(1) as f64
    }
}
