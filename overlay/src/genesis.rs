//! What a network starts from. Everything else is verified back to this.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Contact, Id, NetworkId, PublicKey, View, encoding};

/// What all nodes of a network must agree on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// The seats in a cluster's core: `3f + 1`, to tolerate `f` malicious nodes.
    pub core_size: u8,
    /// How many spares hold each shard: α in the paper.
    pub holders_per_shard: u8,
    /// How long a silent member keeps its place and its data: τ.
    pub membership_timeout: Duration,
}

impl Settings {
    /// The largest core.
    pub const MAX_CORE_SIZE: usize = 10;

    /// A cluster splits when each half would have this many members.
    pub(crate) fn least_half(&self) -> usize {
        usize::from(self.core_size) + usize::from(self.holders_per_shard)
    }

    /// Siblings merge when together they have fewer. It is less than two halves, so that one node
    /// coming and going does not split and merge them by turns.
    pub(crate) fn least_pair(&self) -> usize {
        self.least_half() + usize::from(self.core_size)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            core_size: 4,
            holders_per_shard: 2,
            // Longer than a weekend, or machines that are off for one would be rebuilt every week.
            membership_timeout: Duration::from_secs(72 * 3600),
        }
    }
}

/// The founding record of a network.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Genesis {
    /// The key that signs invitations. It plays no part in reads, writes or repair.
    pub admission_key: PublicKey,
    /// The first node.
    pub founder: (Id, Contact),
    /// The first owner.
    pub first_owner: PublicKey,
    /// The settings.
    pub settings: Settings,
    /// When, in seconds since 1970.
    pub founded: u64,
}

impl Genesis {
    /// A network of one node and one owner.
    pub fn new(
        admission_key: PublicKey,
        founder: (Id, Contact),
        first_owner: PublicKey,
        settings: Settings,
        founded: u64,
    ) -> Self {
        Self { admission_key, founder, first_owner, settings, founded }
    }

    /// The network's id. Knowing it is enough to check a genesis that comes from anyone.
    pub fn id(&self) -> NetworkId {
        NetworkId(encoding::digest("datacube genesis 1", self))
    }

    /// The view in which the founder is the whole core.
    pub fn first_view(&self) -> View {
        View::founded(self)
    }
}
