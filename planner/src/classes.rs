//! What each of DataCube's storage classes costs and risks, and which is cheapest.

use std::fmt;

use crate::error::{require, require_availability, require_risk};
use crate::placement::{Disk, erasure};
use crate::upload::shortfall;
use crate::{Error, fewer_than, meets};

/// The most shards of a segment, in any class.
pub const MAX_SHARDS: u32 = 128;
/// The most copies that `replicated` keeps.
pub const MAX_COPIES: u32 = 16;
/// The most shards of a regenerating code.
pub const MAX_ARCHIVE_SHARDS: u32 = 48;

const ARCHIVE_NEEDED: u32 = 7;
/// So many Online-coded shards are as large as the data, and so many more all but always decode.
const ONLINE_SHARDS: u32 = 16;
const ONLINE_NEEDED: u32 = 18;
const USUAL_ONLINE_SHARDS: u32 = 24;
const MAX_ONLINE_SHARDS: u32 = 96;

/// A network, as far as the choice of a class goes.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// The fraction of the time that a node is up.
    pub availability: f64,
    /// How many nodes there are to choose from.
    pub nodes: u32,
    /// How many make a core.
    pub core_size: u32,
    /// How many hold each shard in `hybrid`.
    pub holders_per_shard: u32,
    /// Whether the network has the `erasure` class.
    pub has_erasure: bool,
}

/// A class with its numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shape {
    /// Whole copies.
    Replicated {
        /// How many.
        copies: u32,
    },
    /// A regenerating code.
    Archive {
        /// Any so many shards decode.
        needed: u32,
        /// How many there are.
        shards: u32,
    },
    /// One copy, and Online-coded shards.
    Lean {
        /// How many of those.
        shards: u32,
    },
    /// A copy on each of a core, and Online-coded shards on several spares each.
    Hybrid {
        /// How many of those.
        shards: u32,
    },
    /// Reed-Solomon shards, of which any 24 decode.
    Erasure {
        /// How many there are, if the nodes are equal and each is a site of its own.
        shards: u32,
    },
}

/// A shape under some conditions.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Quote {
    /// What is stored.
    pub shape: Shape,
    /// How many times the data's size that is.
    pub cost: f64,
    /// The chance that it cannot be read at some moment.
    pub risk: f64,
    /// Whether that meets the target.
    pub is_enough: bool,
}

impl Conditions {
    /// With cores of four, two holders a shard, and no `erasure` class.
    pub fn new(availability: f64, nodes: u32) -> Result<Self, Error> {
        require_availability(availability)?;
        require(nodes > 0, "there must be at least one node")?;
        Ok(Self { availability, nodes, core_size: 4, holders_per_shard: 2, has_erasure: false })
    }

    /// For each class that has enough nodes, its cheapest shape that meets `risk`, or if none does
    /// its safest. The best comes first: the cheapest that meets it, or else the safest.
    pub fn quotes(&self, risk: f64) -> Result<Vec<Quote>, Error> {
        require_availability(self.availability).and(require_risk(risk))?;
        let online = || (USUAL_ONLINE_SHARDS..=MAX_ONLINE_SHARDS).step_by(2);
        let copies = 1..=MAX_COPIES.min(self.nodes).max(1);
        let quotes = [
            self.cheapest(risk, copies.map(|copies| Shape::Replicated { copies })),
            self.archive(risk),
            self.cheapest(
                risk,
                online().filter(|_| self.nodes > 2).map(|shards| Shape::Lean { shards }),
            ),
            self.cheapest(risk, online().map(|shards| Shape::Hybrid { shards })),
            self.cheapest(risk, self.has_erasure.then(|| self.erasure()).into_iter()),
        ];
        let mut quotes = Vec::from_iter(quotes.into_iter().flatten());
        quotes.sort_by(Quote::rank);
        Ok(quotes)
    }

    /// The quote for `archive`. With fewer than four nodes there is none.
    pub fn archive(&self, risk: f64) -> Option<Quote> {
        let needed = ARCHIVE_NEEDED.min(self.nodes / 2);
        // Regenerating one shard takes all the others of twice `needed`.
        let shards = (2 * needed..=MAX_ARCHIVE_SHARDS.min(self.nodes)).filter(|_| needed >= 2);
        self.cheapest(risk, shards.map(|shards| Shape::Archive { needed, shards }))
    }

    /// The shape of `erasure`, which does not depend on a target.
    pub fn erasure(&self) -> Shape {
        let disk = |site: usize| Disk { seed: 0, site, cluster: 0, weight: 1 };
        // More nodes than this change nothing.
        let disks = (0..self.nodes.min(12) as usize).map(disk);
        Shape::Erasure { shards: erasure::Planner::new(disks.collect()).shards() }
    }

    fn cheapest(&self, allowed: f64, shapes: impl Iterator<Item = Shape>) -> Option<Quote> {
        let quote = |shape| {
            let (cost, risk) = self.judge(shape);
            Quote { shape, cost, risk, is_enough: meets(risk, allowed) }
        };
        shapes.map(quote).min_by(Quote::rank)
    }

    fn judge(&self, shape: Shape) -> (f64, f64) {
        let all_down = |nodes: u32| (1.0 - self.availability).powf(nodes.into());
        let stretch = |shards: u32| f64::from(shards) / f64::from(ONLINE_SHARDS);
        match shape {
            Shape::Replicated { copies } => (copies.into(), all_down(copies)),
            Shape::Archive { needed, shards } => (
                f64::from(shards) / f64::from(needed),
                fewer_than(needed.into(), shards.into(), self.availability),
            ),
            Shape::Lean { shards } => (
                1.0 + stretch(shards),
                all_down(1) * undecodable(shards, ONLINE_NEEDED, self.nodes - 1, self.availability),
            ),
            Shape::Hybrid { shards } => {
                let core = self.core_size.min(self.nodes);
                let twins = self.holders_per_shard.min(self.nodes - core);
                let groups = (self.nodes - core).checked_div(twins).unwrap_or(0);
                let cost = f64::from(core) + f64::from(twins) * stretch(shards);
                (
                    cost,
                    all_down(core)
                        * undecodable(shards, ONLINE_NEEDED, groups, 1.0 - all_down(twins)),
                )
            }
            Shape::Erasure { shards } => (
                f64::from(shards) / f64::from(erasure::NEEDED),
                undecodable(shards, erasure::NEEDED, self.nodes, self.availability),
            ),
        }
    }
}

/// The chance that fewer than `needed` of the `shards` are up, if they are dealt evenly among `holders`.
fn undecodable(shards: u32, needed: u32, holders: u32, availability: f64) -> f64 {
    let holders = holders.min(shards);
    let share = |place| (availability, (shards + place) / holders);
    shortfall((0..holders).map(share), needed)
}

impl Quote {
    /// Risks that agree to three digits are the same, so that the cheaper wins.
    fn rank(&self, other: &Self) -> std::cmp::Ordering {
        let key = |quote: &Self| match quote.is_enough {
            true => (false, 0, (quote.cost * 1e6) as i64),
            false => (true, (quote.risk.ln() * 1e3).round() as i64, (quote.cost * 1e6) as i64),
        };
        key(self).cmp(&key(other))
    }
}

impl Shape {
    /// The name of its class.
    pub fn class(&self) -> &'static str {
        match self {
            Self::Replicated { .. } => "replicated",
            Self::Archive { .. } => "archive",
            Self::Lean { .. } => "lean",
            Self::Hybrid { .. } => "hybrid",
            Self::Erasure { .. } => "erasure",
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Replicated { copies: 1 } => "1 copy".into(),
            Self::Replicated { copies } => format!("{copies} copies"),
            Self::Archive { needed, shards } => format!("any {needed} of {shards} shards"),
            Self::Lean { shards } => format!("1 copy and {shards} shards"),
            Self::Hybrid { shards } => format!("a core's copies and {shards} shards"),
            Self::Erasure { shards } => format!("any {} of {shards} shards", erasure::NEEDED),
        })
    }
}
