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
    /// The storage class that the object was stored in.
    pub class: Class,
    /// When the object was written, by this client's clock, or with versioning enabled by the nodes'.
    pub written: SystemTime,
    /// If the `auto` class was requested, an explanation of why it chose [`class`](Self::class).
    pub reason: Option<String>,
    /// The ways in which the write has less redundancy than its class calls for. Empty if there are
    /// none.
    pub shortfalls: BTreeSet<Shortfall>,
    /// The [id](crate::Version::id) of the new version. `None` if the bucket has never had versioning.
    pub version_id: Option<String>,
}

/// A way in which a write is less safe than its class calls for, although the write is on disk and
/// can be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Shortfall {
    /// For some segment, the holders confirmed too few shards to rebuild the segment from.
    Shards,
    /// No node outside the home cluster's core was confirmed to have the object's records. Normally
    /// a neighbouring cluster (a guardian) confirms them, or in a network of one cluster a spare.
    Registration,
    /// Some holder did not confirm that it stored its copy or its shards.
    Holders,
    /// The network is too small for the class.
    Nodes {
        /// The number of nodes that the class needs.
        wanted: u32,
        /// The number of nodes that were found.
        found: u32,
    },
    /// The nodes are too few, or too often down, to meet the availability target.
    Target,
    /// For some segment, a core node was down or had no room, and so has no copy.
    Copies,
    /// For some segment, the holders are in fewer clusters than they could be.
    Clusters,
    /// For some segment, one site holds so much that the segment would not survive its loss.
    Sites,
    /// For some segment, one node holds more shards than it should.
    Crowded,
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
            Self::Sites => f.write_str("other sites are down or full, so it depends on one site"),
            Self::Crowded => f.write_str("some nodes are down or full, so it is on too few nodes"),
            Self::Holders => {
                f.write_str("some of its holders did not confirm their copies or shards")
            }
            Self::Nodes { wanted, found } => {
                write!(f, "its class takes {wanted} nodes, and the network has {found}")
            }
            Self::Target => {
                f.write_str("the nodes are too few, or too often down, for its target of nines")
            }
        }
    }
}
