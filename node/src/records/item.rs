//! What nodes hold beside the catalog.

use datacube_overlay::{Era, Id, PublicKey};
use serde::{Deserialize, Serialize};

use super::{MAX_SHARDS, ObjectName};

/// Something that is placed, fetched and handed over as one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Item {
    Segment(Id),
    Body(BodyKey),
}

/// Some keys in order, each with the items that it stands for.
pub(crate) type Rows = Vec<(Vec<u8>, Vec<Item>)>;

impl Item {
    /// The position whose cluster is its home.
    pub(crate) fn position(&self) -> Id {
        match self {
            Self::Segment(key) => *key,
            Self::Body(key) => key.position(),
        }
    }
}

/// Names the body of an inline object. It is not the body's hash, so that no other record can ever
/// share it, and so that a holder can tell whom to ask whether it is still wanted.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct BodyKey {
    pub(crate) name: ObjectName,
    pub(crate) era: Era,
    pub(crate) version: u64,
    /// Any owner can have a record of its own merged beside a name.
    pub(crate) owner: PublicKey,
}

impl BodyKey {
    pub(crate) fn position(&self) -> Id {
        self.name.bucket().position()
    }

    /// Spreads the bodies of one bucket over the members.
    pub(crate) fn seed(&self) -> Id {
        Id(datacube_overlay::encoding::digest("datacube body 1", self))
    }
}

/// What one node has, or should have, of an [`Item`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub(crate) is_whole: bool,
    pub(crate) shards: Vec<u32>,
}

impl Holding {
    pub(crate) const WHOLE: Self = Self { is_whole: true, shards: Vec::new() };

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it lists each shard once, and so cannot be made to cost more than a segment does.
    pub(crate) fn is_well_formed(&self) -> bool {
        self.shards.is_sorted_by(|a, b| a < b)
            && self.shards.iter().all(|index| *index < MAX_SHARDS)
    }

    /// What this has and `other` lacks.
    pub(crate) fn without(&self, other: &Self) -> Self {
        let shards = self.shards.iter().copied().filter(|index| !other.shards.contains(index));
        Self { is_whole: self.is_whole && !other.is_whole, shards: shards.collect() }
    }

    /// What both have.
    pub(crate) fn within(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }
}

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
