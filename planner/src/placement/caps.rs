//! The most places of one segment that a site, a disk and a cluster may hold.

use super::flow::{self, Edge};
use super::{Disk, Grouping};

/// From this many disks, a segment should survive the loss of three, and not only of two.
const DISKS_FOR_THREE_LOSSES: usize = 12;

/// How many of these `disks` a segment should be able to lose together.
pub(super) fn losses(disks: &[Disk]) -> u32 {
    if disks.len() >= DISKS_FOR_THREE_LOSSES { 3 } else { 2 }
}

/// What a class asks of the placement of one segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// How many copies or shards there are.
    pub places: u32,
    /// Any this many of them give the data back.
    pub needed: u32,
    /// No disk ever holds more. Places stay empty instead.
    pub most_per_disk: u32,
    /// Whether to use as many disks as possible, and let weights decide only which.
    pub is_even: bool,
    /// The site and the cluster of a whole copy that is kept beside the places. The data is then at
    /// risk only from a loss that includes the copy.
    pub copy: Option<(usize, usize)>,
}

impl Shape {
    /// Whole copies, each on a disk of its own.
    pub fn copies(copies: u32) -> Self {
        Self { places: copies, needed: 1, most_per_disk: 1, is_even: true, copy: None }
    }

    /// Shards, of which any `needed` suffice. A larger disk holds more of them.
    pub fn shards(places: u32, needed: u32) -> Self {
        Self { places, needed, most_per_disk: needed, is_even: false, copy: None }
    }
}

/// The caps that a fleet can meet. Where it cannot meet them all, the cap on sites comes first, then
/// the cap on disks, and then the cap on clusters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caps {
    /// How many of the shape's places the fleet has disks for.
    pub places: u32,
    /// `None` if no placement would survive the loss of every site.
    pub site: Option<u32>,
    /// If the fleet is too small for the shape's own cap, this is the lowest that it can meet.
    pub disk: u32,
    /// `None` if no placement within the other caps would survive the loss of every cluster.
    pub cluster: Option<u32>,
    copy: Option<(usize, usize)>,
}

/// By how many places a placement falls short of the [`Caps`]. The worst kind comes first, so the
/// lesser of two is the safer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Breaches {
    /// Places that have no disk.
    pub empty: u32,
    /// Places above the cap, summed over the sites.
    pub sites: u32,
    /// The same for the disks.
    pub disks: u32,
    /// The same for the clusters.
    pub clusters: u32,
}

impl Caps {
    pub(super) fn of(disks: &[Disk], shape: Shape) -> Self {
        let room = (disks.len() as u64).saturating_mul(shape.most_per_disk.into());
        let places = u64::from(shape.places).min(room) as u32;
        let can_be_lost = places.saturating_sub(shape.needed);
        let lost_together = if shape.copy.is_some() { 1 } else { losses(disks) };
        let mut caps =
            Self { places, site: None, disk: shape.most_per_disk, cluster: None, copy: shape.copy };
        caps = caps.or_keep(disks, Self { site: Some(can_be_lost), ..caps });
        caps = caps.tightened(disks, can_be_lost / lost_together);
        caps.or_keep(disks, Self { cluster: Some(can_be_lost), ..caps })
    }

    /// The same caps, with the lowest cap on disks that can be met and is not below `least`.
    pub(super) fn tightened(self, disks: &[Disk], least: u32) -> Self {
        let mut lower = (least.max(1)..self.disk).map(|disk| Self { disk, ..self });
        lower.find(|caps| caps.can_be_met(disks)).unwrap_or(self)
    }

    fn or_keep(self, disks: &[Disk], stricter: Self) -> Self {
        if stricter.can_be_met(disks) { stricter } else { self }
    }

    pub(super) fn can_be_met(&self, disks: &[Disk]) -> bool {
        let is_allowed = |edge, slot| {
            let cap = match edge {
                Edge::Group(grouping, group) => self.of_group(grouping, group),
                Edge::Disk(_) => self.disk,
            };
            (slot < cap).then_some(0)
        };
        let counts = flow::cheapest(disks, &vec![0; disks.len()], self.places, is_allowed);
        counts.iter().sum::<u32>() == self.places
    }

    pub(super) fn of_group(&self, grouping: Grouping, group: usize) -> u32 {
        let (cap, of_copy) = match grouping {
            Grouping::Sites => (self.site, self.copy.map(|(site, _)| site)),
            Grouping::Clusters => (self.cluster, self.copy.map(|(_, cluster)| cluster)),
        };
        cap.filter(|_| of_copy.is_none_or(|of_copy| of_copy == group)).unwrap_or(self.places)
    }
}
