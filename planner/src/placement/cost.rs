//! What a slot costs. Each tier outweighs any number of the tiers below it, so the cheapest
//! placement meets the caps in their order of priority.

use super::flow::Cost;

const fn tier(number: u32) -> Cost {
    1 << (32 + 15 * number)
}

/// The gain for a slot that is within a share, rounded down, and the cost of each step beyond a
/// share, rounded up. Only ranks count for less.
const OFF_SHARE: Cost = tier(0);
/// The gain for leaving a place where it is.
pub(super) const KEPT: Cost = tier(1);
/// The cost of each step beyond a [firm](Bounds::is_firm) ceiling.
const CROWDED: Cost = tier(2);
pub(super) const OVER_CLUSTER_CAP: Cost = tier(3);
pub(super) const OVER_DISK_CAP: Cost = tier(4);
pub(super) const OVER_SITE_CAP: Cost = tier(5);

/// How many places a disk, a site or a cluster should hold of each segment.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    /// Its share, rounded down.
    pub(super) floor: u32,
    /// Its share, rounded up.
    pub(super) ceiling: u32,
    /// Whether stored data is moved to keep to the ceiling. That is worth it only for what the class
    /// promises, such as copies in different sites, since ceilings shift at every join.
    pub(super) is_firm: bool,
    pub(super) cap: u32,
}

impl Bounds {
    /// A share that is within `slack` of a whole number counts as that number.
    pub(super) fn new(share: f64, slack: f64, cap: u32) -> Self {
        let ceiling = ((share - slack).ceil() as u32).max(1).min(cap);
        Self { floor: ((share + slack) as u32).min(ceiling), ceiling, is_firm: false, cap }
    }

    /// The most places that it may go on holding.
    pub(super) fn limit(&self) -> u32 {
        if self.is_firm { self.ceiling } else { self.cap }
    }

    pub(super) fn cost(&self, slot: u32, over_cap: Cost) -> Cost {
        let steps_over = Cost::from((slot + 1).saturating_sub(self.ceiling));
        steps_over * if self.is_firm { CROWDED } else { OFF_SHARE }
            + Cost::from(slot >= self.cap) * over_cap
            - Cost::from(slot < self.floor) * OFF_SHARE
    }
}
