//! The placement of any key on one fleet. A placement is each disk's count of places.

use super::caps::{Breaches, Caps, Shape};
use super::cost::{self, Bounds};
use super::flow::{self, Cost, Edge};
use super::{Disk, Grouping, rank, shares};

/// A site or a cluster whose share is this close to a whole number always gets that number. So
/// nearly equal sites count as equal.
const GROUP_SLACK: f64 = 0.02;
const DISK_SLACK: f64 = 1e-6;
/// A disk is given more only while it lacks this much of its share of the stored bytes.
const TOLERANCE: f64 = 0.08;
const GROUPINGS: [Grouping; 2] = [Grouping::Sites, Grouping::Clusters];

/// Where segments of one [`Shape`] belong on one fleet.
#[derive(Debug)]
pub struct Plan {
    disks: Vec<Disk>,
    caps: Caps,
    most_per_disk: u32,
    shares: Vec<f64>,
    of_disks: Vec<Bounds>,
    /// Indexed by [`Grouping`], and then by group.
    of_groups: [Vec<Bounds>; 2],
    /// For each disk: the bias of the slot between its floor and its ceiling, and of later slots.
    biases: Vec<[i64; 2]>,
}

impl Plan {
    /// Callers that are to agree must list the disks in the same order.
    pub fn new(disks: Vec<Disk>, shape: Shape) -> Self {
        let caps = Caps::of(&disks, shape);
        let usual = if shape.is_even { caps.tightened(&disks, 1) } else { caps };
        let shares = shares::within(&disks, &usual);
        let of_disk = |share: &f64| Bounds {
            is_firm: shape.is_even,
            ..Bounds::new(*share, DISK_SLACK, caps.disk)
        };
        let of_disks = Vec::from_iter(shares.iter().map(of_disk));
        let chance = |disk: usize| (shares[disk] - f64::from(of_disks[disk].floor)).max(0.0);
        let mut odds = Vec::from_iter((0..disks.len()).map(|disk| rank::odds(chance(disk))));
        let of_groups = GROUPINGS.map(|grouping| {
            let bounds = |(group, members): (usize, Vec<usize>)| {
                let share = members.iter().map(|disk| shares[*disk]).sum();
                let bounds = Bounds::new(share, GROUP_SLACK, caps.of_group(grouping, group));
                let certain = members.iter().map(|disk| of_disks[*disk].floor).sum();
                if members.len() > 1 && bounds.floor < bounds.ceiling {
                    let own = Vec::from_iter(members.iter().map(|disk| rank::odds(chance(*disk))));
                    let drawn = bounds.floor.saturating_sub(certain) as usize;
                    let boost = rank::boost(&own, drawn, share - f64::from(bounds.floor));
                    members.iter().for_each(|disk| odds[*disk] *= boost);
                }
                Bounds { is_firm: shape.most_per_disk == 1, ..bounds }
            };
            grouping.members(&disks).into_iter().enumerate().map(bounds).collect()
        });
        let weights = disks.iter().map(|disk| disk.weight as f64 / (1u64 << 36) as f64);
        let biases = odds.iter().zip(weights).map(|(odds, weight)| [*odds, weight].map(rank::bias));
        let biases = biases.collect();
        Self {
            disks,
            caps,
            most_per_disk: shape.most_per_disk,
            shares,
            of_disks,
            of_groups,
            biases,
        }
    }

    /// The caps that this fleet can meet.
    pub fn caps(&self) -> &Caps {
        &self.caps
    }

    /// The mean number of a segment's places that `disk` should hold.
    pub fn share(&self, disk: usize) -> f64 {
        self.shares[disk]
    }

    /// Keeps the `held` places, and gives the others to the best disks that are open. If too few
    /// are open, it exceeds a cap before it leaves a place empty.
    pub fn fill(&self, key: u64, held: &[u32], is_open: impl Fn(usize) -> bool) -> Vec<u32> {
        flow::cheapest(&self.disks, held, self.caps.places, |edge, slot| match edge {
            Edge::Disk(disk) if !is_open(disk) => None,
            _ => self.cost(key, edge, slot),
        })
    }

    /// Moves as few of the `held` places as it takes to end their [crowding](Self::crowding). Only
    /// disks that are open gain places.
    pub fn spread(&self, key: u64, held: &[u32], is_open: impl Fn(usize) -> bool) -> Vec<u32> {
        if self.crowding(held) == 0 {
            return held.to_vec();
        }
        self.resize(key, held, held.iter().sum(), is_open)
    }

    /// A placement of this many `places`, which keeps as many of the `held` ones as the caps allow.
    /// Only disks that are open gain places.
    pub(super) fn resize(
        &self,
        key: u64,
        held: &[u32],
        places: u32,
        is_open: impl Fn(usize) -> bool,
    ) -> Vec<u32> {
        let cost = |edge, slot| match edge {
            Edge::Disk(disk) if slot >= held[disk] && !is_open(disk) => None,
            _ => self.cost_from(key, held, edge, slot),
        };
        flow::cheapest(&self.disks, &vec![0; held.len()], places, cost)
    }

    /// The best placement in which no disk has more than its `limit`, and the next `more` in rank.
    pub(super) fn best_and_more(
        &self,
        key: u64,
        more: u32,
        limit: impl Fn(usize) -> u32,
    ) -> Vec<u32> {
        let cost = |edge, slot| match edge {
            Edge::Disk(disk) if slot >= limit(disk) => None,
            _ => self.cost(key, edge, slot),
        };
        let best = flow::cheapest(&self.disks, &vec![0; self.disks.len()], self.caps.places, cost);
        flow::cheapest(&self.disks, &best, self.caps.places + more, cost)
    }

    /// Of two placements with as many places, the better has the lower cost.
    pub(super) fn total_cost(&self, key: u64, counts: &[u32]) -> Option<Cost> {
        flow::total(&self.disks, counts, |edge, slot| self.cost(key, edge, slot))
    }

    /// The placement of a new segment when every disk is open.
    pub fn best(&self, key: u64) -> Vec<u32> {
        self.fill(key, &vec![0; self.disks.len()], |_| true)
    }

    /// Moves places from disks that have more than their share of the stored bytes to disks that
    /// have less. A disk gains only places that it has in the [best](Self::best) placement. `used` has
    /// each disk's stored bytes, or `None` for a disk that is to be left alone.
    ///
    /// To follow the best placement exactly would move up to twice as much. A change of the fleet
    /// changes every share a little, and so reorders slots of disks that had no part in the change.
    pub fn even_out(
        &self,
        key: u64,
        held: &[u32],
        place_bytes: u64,
        used: &[Option<u64>],
        is_open: impl Fn(usize) -> bool,
    ) -> Vec<u32> {
        let known =
            || used.iter().zip(&self.shares).filter_map(|(it, share)| Some(((*it)?, share)));
        let per_share = known().map(|(used, _)| used as f64).sum::<f64>()
            / known().map(|(_, share)| share).sum::<f64>();
        let due = |disk: usize| per_share * self.shares[disk];
        let surplus = |disk: usize, counts: &[u32]| {
            let gained = f64::from(counts[disk]) - f64::from(held[disk]);
            Some(used[disk]? as f64 + gained * place_bytes as f64 - due(disk))
        };
        let best = self.best(key);
        let mut counts = held.to_vec();
        for taker in (0..held.len()).filter(|disk| is_open(*disk)) {
            while counts[taker] < best[taker]
                && let Some(own) =
                    surplus(taker, &counts).filter(|it| *it < -TOLERANCE * due(taker))
            {
                let moved = |giver: usize| {
                    let mut next = counts.clone();
                    next[giver] -= 1;
                    next[taker] += 1;
                    next
                };
                // The move must narrow the gap between the two, or it could be made back and forth.
                let least_surplus = (own + place_bytes as f64).max(0.0);
                let can_give = |giver: &usize| {
                    counts[*giver] > 0
                        && surplus(*giver, &counts).is_some_and(|it| it > least_surplus)
                        && self.is_as_spread(&moved(*giver), &counts)
                };
                let last_slot =
                    |giver: &usize| self.cost(key, Edge::Disk(*giver), counts[*giver] - 1);
                let Some(giver) = (0..held.len()).filter(can_give).max_by_key(last_slot) else {
                    break;
                };
                counts = moved(giver);
            }
        }
        counts
    }

    /// Whether [`spread`](Self::spread) or [`even_out`](Self::even_out) could turn `held` into
    /// `next`. This needs no knowledge of which disks are open, or how full they are.
    pub fn is_justified(&self, key: u64, held: &[u32], next: &[u32]) -> bool {
        let gains = |disk: usize| next[disk] > held[disk];
        let best = self.best(key);
        let is_evening = (0..held.len()).all(|disk| !gains(disk) || next[disk] <= best[disk]);
        // Two placements can cost the same. Which of them wins depends on the other disks that are open.
        let is_spreading = || {
            let [spread, next] = [&self.spread(key, held, gains), next].map(|counts| {
                let cost = |edge, slot| self.cost_from(key, held, edge, slot);
                (counts.iter().sum::<u32>(), flow::total(&self.disks, counts, cost))
            });
            spread == next
        };
        (is_evening && self.is_as_spread(next, held)) || is_spreading()
    }

    fn is_as_spread(&self, next: &[u32], held: &[u32]) -> bool {
        let limits: [fn(&Bounds) -> u32; 2] = [|bounds| bounds.cap, Bounds::limit];
        limits.into_iter().all(|limit| {
            std::iter::zip(self.excess(next, limit), self.excess(held, limit)).all(|(a, b)| a <= b)
        })
    }

    /// How far `held` falls short of the caps.
    pub fn breaches(&self, held: &[u32]) -> Breaches {
        let [disks, sites, clusters] = self.excess(held, |bounds| bounds.cap);
        let empty = self.caps.places.saturating_sub(held.iter().sum());
        Breaches { empty, sites, disks, clusters }
    }

    /// How many places exceed a cap, or are together although the shape wants them apart and the
    /// shares allow that. It takes at least this many moves to spread them.
    pub fn crowding(&self, held: &[u32]) -> u32 {
        self.excess(held, Bounds::limit).into_iter().max().unwrap_or(0)
    }

    /// The places above `limit`, summed over the disks, over the sites and over the clusters.
    fn excess(&self, held: &[u32], limit: fn(&Bounds) -> u32) -> [u32; 3] {
        let excess = |counts: &[u32], bounds: &[Bounds]| {
            counts.iter().zip(bounds).map(|(count, it)| count.saturating_sub(limit(it))).sum()
        };
        let [sites, clusters] = GROUPINGS.map(|grouping| {
            excess(&flow::sums(&self.disks, grouping, held), &self.of_groups[grouping as usize])
        });
        [excess(held, &self.of_disks), sites, clusters]
    }

    /// The cost of a slot, less the gain for keeping it if it is `held`.
    fn cost_from(&self, key: u64, held: &[u32], edge: Edge, slot: u32) -> Option<Cost> {
        let is_held = matches!(edge, Edge::Disk(disk) if slot < held[disk]);
        Some(self.cost(key, edge, slot)? - Cost::from(is_held) * cost::KEPT)
    }

    fn cost(&self, key: u64, edge: Edge, slot: u32) -> Option<Cost> {
        let disk = match edge {
            Edge::Group(grouping, group) => return Some(self.group_cost(grouping, group, slot)),
            Edge::Disk(_) if slot >= self.most_per_disk => return None,
            Edge::Disk(disk) => disk,
        };
        let bounds = &self.of_disks[disk];
        let rank = match slot {
            _ if slot < bounds.floor => 0,
            _ => {
                let bias = self.biases[disk][usize::from(slot >= bounds.ceiling)];
                rank::draw(key, self.disks[disk].seed, slot) - bias
            }
        };
        Some(bounds.cost(slot, cost::OVER_DISK_CAP) + Cost::from(rank))
    }

    fn group_cost(&self, grouping: Grouping, group: usize, slot: u32) -> Cost {
        let over_cap = match grouping {
            Grouping::Sites => cost::OVER_SITE_CAP,
            Grouping::Clusters => cost::OVER_CLUSTER_CAP,
        };
        self.of_groups[grouping as usize][group].cost(slot, over_cap)
    }
}
