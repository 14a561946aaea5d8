//! Which disks hold the places of a segment, when the disks differ in size and fail together.
//!
//! A *place* is one copy or one shard. A [`Plan`] is made once for a fleet and a [`Shape`], and then
//! answers for any key:
//!
//! 1. [`Caps`] are the most places that a site, a disk and a cluster may hold.
//! 2. A disk's *share* is the mean number of places that it should hold. Shares are in proportion to
//!    weights, as far as the caps allow.
//! 3. For a key, each slot of each disk gets a rank, by rendezvous hashing. The best set of slots
//!    wins in which every disk, site and cluster has its share, rounded up or down.
//!
//! Ranks are integers. Shares use only those operations on floats that give the same bits on every
//! machine: the four basic ones and the square root.

mod caps;
mod cost;
pub mod erasure;
mod flow;
mod plan;
mod rank;
mod shares;
mod usable;

pub use self::caps::{Breaches, Caps, Shape};
pub use self::plan::Plan;
pub use self::usable::{Usable, usable};

/// One node's storage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Disk {
    /// Stands for the node in every draw, so it must not change.
    pub seed: u64,
    /// The number of its site. Number the sites from 0, with no gaps.
    pub site: usize,
    /// The number of its cluster, likewise.
    pub cluster: usize,
    /// Its capacity in bytes.
    pub weight: u64,
}

/// The two ways in which disks are grouped. A site may have disks in several clusters.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Grouping {
    Sites,
    Clusters,
}

impl Grouping {
    fn of(self, disk: &Disk) -> usize {
        match self {
            Self::Sites => disk.site,
            Self::Clusters => disk.cluster,
        }
    }

    /// The indices of each group's disks.
    fn members(self, disks: &[Disk]) -> Vec<Vec<usize>> {
        let groups = disks.iter().map(|disk| self.of(disk) + 1).max().unwrap_or(0);
        let mut members = vec![Vec::new(); groups];
        for (index, disk) in disks.iter().enumerate() {
            members[self.of(disk)].push(index);
        }
        members
    }
}
