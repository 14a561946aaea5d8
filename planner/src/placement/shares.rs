//! The mean number of places that each disk should hold.
//!
//! Raw capacities make poor weights. A disk or a site that is too large for its cap must have its
//! full cap of every segment, or the small disks fill while it still has room.

use super::caps::Caps;
use super::{Disk, Grouping};

/// The caps on sites and on clusters are applied in turn, at most this many times.
const ROUNDS: usize = 64;
/// The shares may miss the number of places, or exceed a cluster's cap, by this fraction.
const PRECISION: f64 = 0.001;
const BISECTIONS: usize = 6;

/// Shares that are in proportion to the disks' weights, as far as `caps` allow.
pub(super) fn within(disks: &[Disk], caps: &Caps) -> Vec<f64> {
    let weights = Vec::from_iter(disks.iter().map(|disk| disk.weight.max(1) as f64));
    let groups = [Grouping::Sites, Grouping::Clusters].map(|grouping| grouping.members(disks));
    let fleet = Fleet { disks, weights, groups, caps };
    let mut best = fleet.alternate(f64::INFINITY);
    if !best.has_crossing_caps {
        return best.shares;
    }
    // The disk that fills first decides how much fits. Where both kinds of cap bind, that disk can be
    // relieved at the cost of those that fill slowly. So find the lowest rate that is still enough.
    let rates = best.shares.iter().zip(&fleet.weights).map(|(share, weight)| share / weight);
    let mut high = rates.fold(0.0, f64::max);
    let mut low = high / 2.0;
    for _ in 0..BISECTIONS {
        let rate = (low + high) / 2.0;
        match fleet.alternate(rate) {
            outcome if fleet.is_met_by(&outcome.shares) => (high, best) = (rate, outcome),
            _ => low = rate,
        }
    }
    best.shares
}

struct Fleet<'a> {
    disks: &'a [Disk],
    weights: Vec<f64>,
    /// The disks of each group, indexed by [`Grouping`].
    groups: [Vec<Vec<usize>>; 2],
    caps: &'a Caps,
}

struct Outcome {
    shares: Vec<f64>,
    has_crossing_caps: bool,
}

impl Fleet<'_> {
    /// Applies the two kinds of cap in turn. No disk's share is more than `rate` times its weight.
    fn alternate(&self, rate: f64) -> Outcome {
        let mut by_cluster = vec![1.0; self.groups[Grouping::Clusters as usize].len()];
        let mut rounds = 1..ROUNDS;
        loop {
            let (shares, by_site) = self.divide(Grouping::Sites, &by_cluster, rate);
            let (_, next) = self.divide(Grouping::Clusters, &by_site, rate);
            if std::mem::replace(&mut by_cluster, next) == by_cluster || rounds.next().is_none() {
                let binds = |discounts: &[f64]| discounts.iter().any(|it| *it < 1.0);
                return Outcome {
                    shares,
                    has_crossing_caps: binds(&by_site) && binds(&by_cluster),
                };
            }
        }
    }

    /// Divides the places within the caps on disks and on one kind of group, given the `discounts` on
    /// the weights in each group of the other kind. Returns the shares, and this kind's discounts.
    fn divide(&self, grouping: Grouping, discounts: &[f64], rate: f64) -> (Vec<f64>, Vec<f64>) {
        let other = match grouping {
            Grouping::Sites => Grouping::Clusters,
            Grouping::Clusters => Grouping::Sites,
        };
        let limited = |(disk, weight): (&Disk, &f64)| {
            (weight * discounts[other.of(disk)], f64::from(self.caps.disk).min(weight * rate))
        };
        let mut limited = Vec::from_iter(self.disks.iter().zip(&self.weights).map(limited));
        let mut levels = Vec::new();
        for (group, members) in self.groups[grouping as usize].iter().enumerate() {
            let cap = self.caps.of_group(grouping, group);
            let level = level(members.iter().map(|disk| limited[*disk]).collect(), cap.into());
            for disk in members {
                let (weight, limit) = &mut limited[*disk];
                *limit = limit.min(*weight * level);
            }
            levels.push(level);
        }
        let overall = level(limited.clone(), self.caps.places.into());
        let shares = limited.iter().map(|(weight, limit)| limit.min(weight * overall));
        let discounts = levels.iter().map(|level| (level / overall).clamp(1e-30, 1.0));
        (shares.collect(), discounts.collect())
    }

    fn is_met_by(&self, shares: &[f64]) -> bool {
        let is_within_cap = |(cluster, members): (usize, &Vec<usize>)| {
            let cap = f64::from(self.caps.of_group(Grouping::Clusters, cluster));
            members.iter().map(|disk| shares[*disk]).sum::<f64>() <= cap * (1.0 + PRECISION)
        };
        shares.iter().sum::<f64>() >= f64::from(self.caps.places) * (1.0 - PRECISION)
            && self.groups[Grouping::Clusters as usize].iter().enumerate().all(is_within_cap)
    }
}

/// The factor on the weights at which they add up to `total`, when each stops at its limit. If they
/// never do, the factor at which the last reaches its limit, or more.
fn level(mut limited: Vec<(f64, f64)>, total: f64) -> f64 {
    // In this order, those that reach their limits last come first.
    limited.sort_by(|one, other| (other.1 / other.0).total_cmp(&(one.1 / one.0)));
    let mut left = total - limited.iter().map(|(_, limit)| limit).sum::<f64>();
    if left > 1e-9 {
        return 1e100;
    }
    let mut rising = 0.0;
    for (index, (weight, limit)) in limited.iter().enumerate() {
        rising += weight;
        left += limit;
        let next = limited.get(index + 1).map_or(0.0, |(weight, limit)| limit / weight);
        if left / rising >= next {
            return left / rising;
        }
    }
    0.0
}
