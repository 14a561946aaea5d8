//! The data that nodes hold outside the catalog: segments and the bodies of inline objects.

use datacube_overlay::Id;
use datacube_planner::classes;
use serde::{Deserialize, Serialize};

use super::name::BodyKey;

/// The unit of placement and repair: a segment, or the body of an inline object.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Item {
    Segment(Id),
    Body(BodyKey),
}

/// Catalog keys in order, each with the items that its entry refers to.
pub type Rows = Vec<(Vec<u8>, Vec<Item>)>;

impl Item {
    /// The position that determines the item's home cluster.
    pub fn position(&self) -> Id {
        match self {
            Self::Segment(key) => *key,
            Self::Body(key) => key.position(),
        }
    }
}

/// What one node has, or should have, of an [`Item`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub is_whole: bool,
    pub shards: Vec<u32>,
}

impl Holding {
    pub const WHOLE: Self = Self { is_whole: true, shards: Vec::new() };

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the shard indices are in range and strictly ascending. A peer therefore cannot
    /// repeat an index to make a holding cost more than a whole segment does.
    pub fn is_well_formed(&self) -> bool {
        self.shards.is_sorted_by(|a, b| a < b)
            && self.shards.iter().all(|index| *index < MAX_SHARDS)
    }

    /// What this has and `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        let shards = self.shards.iter().copied().filter(|index| !other.shards.contains(index));
        Self { is_whole: self.is_whole && !other.is_whole, shards: shards.collect() }
    }

    /// What both have.
    pub fn within(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }
}

pub const MAX_SHARDS: u32 = classes::MAX_SHARDS;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holding_lists_each_shard_once() {
        let is_well_formed =
            |shards: &[u32]| Holding { is_whole: false, shards: shards.into() }.is_well_formed();
        assert!(is_well_formed(&[]) && is_well_formed(&[0, 5, MAX_SHARDS - 1]));
        assert!(
            !is_well_formed(&[3, 3])
                && !is_well_formed(&[3, 1, 3])
                && !is_well_formed(&[MAX_SHARDS])
        );
    }
}
