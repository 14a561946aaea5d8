//! How many shards a segment of the `erasure` class has on a fleet, and where they go.
//!
//! Any [`NEEDED`] shards decode. The fleet decides the [`Protection`] that a segment should have. Of the
//! numbers of shards that give it, the best is the one with which the most data fits. That is the lowest
//! if the disks are equal. If they are not, it can pay to put more shards on the large ones.

use std::cmp::Reverse;
use std::sync::OnceLock;

use super::caps::{self, Caps, Shape};
use super::flow::{self, Cost};
use super::plan::Plan;
use super::usable::{Usable, usable};
use super::{Disk, Grouping};

/// How many shards decode. It is the least number with which fleets of up to six equal nodes, and
/// four sites of three, waste nothing.
pub const NEEDED: u32 = 24;
/// The most shards that a segment has.
pub const MOST: u32 = 72;

/// The numbers of shards to choose from. A fleet of one or two disks has room only for the first 24 or 48.
const SIZES: [u32; 10] = [36, 39, 40, 42, 45, 48, 54, 60, 66, MOST];
/// With fewer clusters than this, they play no part. To survive the loss of one would cost too much.
const CLUSTERS_FOR_A_LOSS: usize = 4;
/// A new segment gets the fewest shards with which this fraction of the most data fits.
const GOOD: f64 = 0.98;
/// A stored segment keeps its number of shards while this fraction fits. The gap between the two stops
/// small changes of weight from moving every segment.
const TOLERABLE: f64 = 0.94;
const BISECTIONS: usize = 48;

/// The losses that a segment survives. The greater of two is the safer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Protection {
    /// Whether there are enough shards to decode at all.
    pub is_readable: bool,
    /// The loss of any one site.
    pub site: bool,
    /// The loss of any this many disks.
    pub disks: u32,
    /// The loss of any one cluster.
    pub cluster: bool,
}

impl Protection {
    /// Whether this survives every loss that `other` does.
    pub fn covers(self, other: Self) -> bool {
        self.within(other) == other
    }

    /// What both have.
    pub fn within(self, other: Self) -> Self {
        Self {
            is_readable: self.is_readable && other.is_readable,
            site: self.site && other.site,
            disks: self.disks.min(other.disks),
            cluster: self.cluster && other.cluster,
        }
    }
}

/// Where `erasure` segments belong on one fleet. A placement is each disk's count of shards.
#[derive(Debug)]
pub struct Planner {
    disks: Vec<Disk>,
    /// In ascending order of their numbers of shards.
    sizes: Vec<Size>,
    /// The index of the size that new segments get.
    usual: usize,
    promised: Protection,
}

#[derive(Debug)]
struct Size {
    shards: u32,
    is_tolerable: bool,
    plan: OnceLock<Plan>,
}

/// How good a placement is, by what matters most first. The lower of two is the better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Standing {
    protection: Reverse<Protection>,
    size: SizeStanding,
    cost: Option<Cost>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SizeStanding {
    Tolerable,
    /// One of the sizes, as a writer chooses when some disks are down or full.
    Other(u32),
    /// What is left after a loss.
    Odd(Reverse<u32>),
}

impl Planner {
    /// Callers that are to agree must list the disks in the same order.
    pub fn new(mut disks: Vec<Disk>) -> Self {
        if Grouping::Clusters.members(&disks).len() < CLUSTERS_FOR_A_LOSS {
            disks.iter_mut().for_each(|disk| disk.cluster = 0);
        }
        let mut caps = SIZES.map(|shards| Caps::of(&disks, Shape::shards(shards, NEEDED))).to_vec();
        caps.dedup_by_key(|caps| caps.places);
        let protection = |caps: &Caps| Protection {
            is_readable: caps.places >= NEEDED,
            site: caps.site.is_some(),
            disks: caps::losses(&disks).min(caps.places.saturating_sub(NEEDED) / caps.disk),
            cluster: caps.cluster.is_some(),
        };
        let promised = caps.iter().map(protection).max().unwrap_or_default();
        let room = Vec::from_iter(caps.iter().map(|caps| match protection(caps) == promised {
            true => room(&disks, caps),
            false => -1.0,
        }));
        let most = room.iter().copied().fold(0.0, f64::max);
        let size = |(caps, room): (&Caps, &f64)| Size {
            shards: caps.places,
            is_tolerable: *room >= TOLERABLE * most,
            plan: OnceLock::new(),
        };
        Self {
            sizes: caps.iter().zip(&room).map(size).collect(),
            usual: room.iter().position(|room| *room >= GOOD * most).unwrap_or(0),
            disks,
            promised,
        }
    }

    /// How many shards a new segment gets when every disk is open.
    pub fn shards(&self) -> u32 {
        self.sizes[self.usual].shards
    }

    /// The protection that the fleet can give, up to what the class asks for.
    pub fn promised(&self) -> Protection {
        self.promised
    }

    /// How much of the [promised](Self::promised) protection `counts` has.
    pub fn protection(&self, counts: &[u32]) -> Protection {
        let Some(spare) = counts.iter().sum::<u32>().checked_sub(NEEDED) else {
            return Protection::default();
        };
        let survives =
            |grouping| flow::sums(&self.disks, grouping, counts).iter().all(|sum| *sum <= spare);
        let mut largest = counts.to_vec();
        largest.sort_unstable_by_key(|count| Reverse(*count));
        let loses = |disks: &u32| largest.iter().take(*disks as usize).sum::<u32>() <= spare;
        self.promised.within(Protection {
            is_readable: true,
            site: survives(Grouping::Sites),
            disks: (0..=self.promised.disks).rfind(loses).unwrap_or(0),
            cluster: survives(Grouping::Clusters),
        })
    }

    /// Whether `counts` has the promised protection, and a number of shards that suits the fleet.
    pub fn is_in_shape(&self, counts: &[u32]) -> bool {
        self.protection(counts) == self.promised
            && self.size_standing(counts) == SizeStanding::Tolerable
    }

    /// Every change but one for balance must lower this, so no series of changes goes on for ever.
    pub fn standing(&self, key: u64, counts: &[u32]) -> Standing {
        Standing {
            protection: Reverse(self.protection(counts)),
            size: self.size_standing(counts),
            cost: self.plan(counts).total_cost(key, counts),
        }
    }

    /// The safest placement in which only open disks gain shards. It keeps as many of the `held` shards
    /// as it can. If some disks are not open, it may have more shards than usual.
    pub fn complete(&self, key: u64, held: &[u32], is_open: impl Fn(usize) -> bool) -> Vec<u32> {
        let own = self.size_of(held).filter(|size| self.sizes[*size].is_tolerable);
        let first = own.unwrap_or(self.usual);
        let mut safest = (self.protection(held), held.to_vec());
        for size in [first].into_iter().chain((0..self.sizes.len()).filter(|it| *it != first)) {
            let counts = self.plan_at(size).resize(key, held, self.sizes[size].shards, &is_open);
            let protection = self.protection(&counts);
            if protection == self.promised {
                return counts;
            }
            if protection > safest.0 {
                safest = (protection, counts);
            }
        }
        safest.1
    }

    /// A placement with a better [standing](Self::standing), if `held` is out of shape or gives some disk
    /// more than it is [entitled](Self::entitled) to. Only open disks gain shards.
    pub fn improve(
        &self,
        key: u64,
        held: &[u32],
        is_open: impl Fn(usize) -> bool,
    ) -> Option<Vec<u32>> {
        let within =
            |most: Vec<u32>| Vec::from_iter(held.iter().zip(most).map(|(it, most)| most.min(*it)));
        let kept = within(self.entitled(key, held, &is_open));
        let is_better = |counts: &Vec<u32>| self.standing(key, counts) < self.standing(key, held);
        let reshaped = (!self.is_in_shape(held)).then(|| self.complete(key, &kept, &is_open));
        reshaped.filter(is_better).or_else(|| {
            // Nodes can differ on which disks are open, so this aims at what is entitled if all are.
            let undisputed = within(self.entitled(key, held, |_| true));
            (undisputed != held).then_some(())?;
            // The shards that are kept can leave no better place for the others. Then more must move.
            let plan = self.plan(held);
            let nearest = |kept: &[u32]| plan.resize(key, kept, plan.caps().places, &is_open);
            let best = plan.best_and_more(key, 0, limit(held, &is_open));
            [nearest(&undisputed), nearest(&kept), best].into_iter().find(is_better)
        })
    }

    /// The most shards that each disk may have in a placement of this size: those that it would have if
    /// there were half as many again. A disk that is not open counts for no more than it has, so the
    /// next in rank are entitled in its place.
    pub fn entitled(&self, key: u64, counts: &[u32], is_open: impl Fn(usize) -> bool) -> Vec<u32> {
        let plan = self.plan(counts);
        let more = plan.caps().places / 2;
        let mut entitled = plan.best_and_more(key, more, |_| NEEDED);
        if counts.iter().zip(&entitled).any(|(count, most)| count > most) {
            let instead = plan.best_and_more(key, more, limit(counts, is_open));
            entitled.iter_mut().zip(instead).for_each(|(most, other)| *most = other.max(*most));
        }
        entitled
    }

    /// The plan for placements with as many shards as `counts`, or else for the usual number.
    pub fn plan(&self, counts: &[u32]) -> &Plan {
        self.plan_at(self.size_of(counts).unwrap_or(self.usual))
    }

    /// How much more fits with the promised protection. `free` has each disk's free bytes.
    pub fn usable(&self, free: &[u64]) -> Usable {
        let usable = |size: &Size| {
            usable(&self.disks, free, Shape::shards(size.shards, NEEDED), !self.promised.cluster)
        };
        // When some disks are full, a writer puts more shards on the others.
        let larger = self.sizes[self.usual + 1..].iter().map(usable);
        larger.fold(usable(&self.sizes[self.usual]), |best, other| {
            let is_better = other.place_bytes as f64 * GOOD > best.place_bytes as f64;
            if is_better { other } else { best }
        })
    }

    fn size_of(&self, counts: &[u32]) -> Option<usize> {
        let shards: u32 = counts.iter().sum();
        self.sizes.iter().position(|size| size.shards == shards)
    }

    fn size_standing(&self, counts: &[u32]) -> SizeStanding {
        match self.size_of(counts).map(|size| &self.sizes[size]) {
            Some(size) if size.is_tolerable => SizeStanding::Tolerable,
            Some(size) => SizeStanding::Other(size.shards),
            None => SizeStanding::Odd(Reverse(counts.iter().sum())),
        }
    }

    fn plan_at(&self, size: usize) -> &Plan {
        let Size { shards, plan, .. } = &self.sizes[size];
        plan.get_or_init(|| Plan::new(self.disks.clone(), Shape::shards(*shards, NEEDED)))
    }
}

/// The most bytes that each place of a segment can stand for, summed over all segments. It takes the caps
/// on sites and on clusters one at a time, so it is a little high where they cross.
fn room(disks: &[Disk], caps: &Caps) -> f64 {
    let groups = [(Grouping::Sites, caps.site), (Grouping::Clusters, caps.cluster)]
        .map(|(grouping, cap)| (grouping.members(disks), cap.unwrap_or(caps.places)));
    let fits = |bytes: f64| {
        let in_disk = |disk: &usize| f64::min(disks[*disk].weight as f64 / bytes, caps.disk.into());
        groups.iter().all(|(groups, cap)| {
            let in_group = |it: &Vec<usize>| f64::min(it.iter().map(in_disk).sum(), (*cap).into());
            groups.iter().map(in_group).sum::<f64>() >= caps.places.into()
        })
    };
    let [mut low, mut high] = [1e-3, 1e22];
    for _ in 0..BISECTIONS {
        let middle = f64::sqrt(low * high);
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}

/// The most shards that each disk can have, if only open ones gain any.
fn limit(counts: &[u32], is_open: impl Fn(usize) -> bool) -> impl Fn(usize) -> u32 {
    move |disk| if is_open(disk) { NEEDED } else { counts[disk] }
}
