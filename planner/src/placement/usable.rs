//! How much fits on a fleet before it must refuse a write.

use super::caps::{Caps, Shape};
use super::{Disk, shares};

/// Each step fills at least one disk. Whatever is left after this many is little, and is ignored.
const MAX_STEPS: usize = 64;
/// A disk counts as full when it has this share of its free space left. So disks that fill at nearly
/// the same moment take one step.
const FULL: f64 = 0.002;

/// What [`usable`] finds.
#[derive(Debug, Clone, PartialEq)]
pub struct Usable {
    /// The caps that the fleet can meet.
    pub caps: Caps,
    /// The bytes that fit, counting one place of each segment.
    pub place_bytes: u64,
    /// For each disk, the free bytes that the caps leave no use for.
    pub unusable_bytes: Vec<u64>,
}

/// Fills the disks by their shares until those that still have room cannot meet the caps. `free` has
/// each disk's free bytes. If `clusters_give_way`, only the caps on sites and disks stop it.
pub fn usable(disks: &[Disk], free: &[u64], shape: Shape, clusters_give_way: bool) -> Usable {
    let caps = Caps::of(disks, shape);
    let mut left = Vec::from_iter(free.iter().map(|bytes| *bytes as f64));
    let mut stored = 0.0;
    for _ in 0..MAX_STEPS {
        let has_room = |disk: &usize| left[*disk] > free[*disk] as f64 * FULL;
        let indices = Vec::from_iter((0..disks.len()).filter(has_room));
        let open = Vec::from_iter(indices.iter().map(|disk| disks[*disk]));
        let mut caps = caps;
        if clusters_give_way && !caps.can_be_met(&open) {
            caps.cluster = None;
        }
        if caps.places == 0 || !caps.can_be_met(&open) {
            break;
        }
        let usual = if shape.is_even { caps.tightened(&open, 1) } else { caps };
        let shares = Vec::from_iter(indices.into_iter().zip(shares::within(&open, &usual)));
        let step = shares.iter().map(|(disk, share)| left[*disk] / share).fold(f64::MAX, f64::min);
        shares.iter().for_each(|(disk, share)| left[*disk] -= step * share);
        stored += step;
    }
    let unusable_bytes = left.iter().map(|bytes| *bytes as u64).collect();
    Usable { caps, place_bytes: stored as u64, unusable_bytes }
}
