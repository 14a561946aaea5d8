//! What a write returns.

use std::collections::BTreeSet;
use std::fmt;
use std::time::SystemTime;

use datacube_protocol::records::Class;

/// An acknowledged write.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The object's length in bytes.
    pub size: u64,
    /// The class that it got.
    pub class: Class,
    /// When it was written, by this client's clock.
    pub written: SystemTime,
    /// If that was chosen for it, why, in words.
    pub reason: Option<String>,
    /// Where the write fell short of what its class asks.
    pub shortfalls: BTreeSet<Shortfall>,
}

/// A way in which a write, though it is on disk and can be read, is less safe than its class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Shortfall {
    /// For some segment, the holders that answered did not sign for shards that decode.
    Shards,
    /// No guardian, or in a network of one cluster no spare, confirmed that it has the object's
    /// records.
    Registration,
    /// Some holder did not sign for its share.
    Holders,
    /// The network is too small for the class.
    Nodes {
        /// How many it takes.
        wanted: u32,
        /// How many there are.
        found: u32,
    },
    /// The nodes are too few, or too often down, for the nines that were asked for.
    Target,
    /// For some segment, a core node was down or had no room, and so has no copy.
    Copies,
    /// For some segment, the holders are in fewer clusters than they could be.
    Clusters,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shards => {
                f.write_str("the nodes that answered took too few shards to rebuild it from")
            }
            Self::Registration => f.write_str("no node outside the core confirmed its records"),
            Self::Copies => f.write_str("a core node is down or full, and did not take its copy"),
            Self::Clusters => {
                f.write_str("a cluster is down or full, so its holders are in too few clusters")
            }
            Self::Holders => f.write_str("some of its holders did not confirm their share"),
            Self::Nodes { wanted, found } => {
                write!(f, "its class takes {wanted} nodes, and the network has {found}")
            }
            Self::Target => {
                f.write_str("the nodes are too few, or too often down, for its target of nines")
            }
        }
    }
}
