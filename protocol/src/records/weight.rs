//! What a node says about the size of its disk.

use datacube_overlay::{Id, Signable};
use serde::{Deserialize, Serialize};

/// A node's weight, signed by the node. No one can check it, so the caps on placement bound what a
/// node gains by lying.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight {
    pub node: Id,
    /// Higher than the number of the record that this one replaces.
    pub number: u64,
    pub disk: DiskSize,
}

/// The content of a [`Weight`]. The default stands for a node that has signed none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskSize {
    /// What the node can store in all, if there is a limit.
    pub capacity_bytes: Option<u64>,
    /// Whether the node is nearly full, and so would give up its seat to a larger node.
    pub is_short_of_room: bool,
}

impl Signable for Weight {
    const PURPOSE: &'static str = "weight";
}

impl Weight {
    /// Whether this record replaces `other`, which is of the same node.
    pub fn replaces(&self, other: &Self) -> bool {
        (self.number, self.disk) > (other.number, other.disk)
    }
}
