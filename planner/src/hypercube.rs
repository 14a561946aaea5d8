//! Availability and cost among malicious nodes, after Ribeiro and Anceaume, "Exploiting rateless
//! coding in structured overlays to achieve data persistence" (2010).
//!
//! These are lower bounds for a network that routes every request hop by hop, through clusters that
//! may each be polluted. DataCube's own lookups are far shorter.

use crate::binomial::{choose, terms};
use crate::error::{require, require_risk};
use crate::{Error, fewer_than, least, meets};

const MAX_BLOCKS: u32 = 100_000_000;

/// A network under attack. [`Model::new`] sets the rest as the paper does.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Model {
    /// N.
    pub nodes: u32,
    /// The fraction of the nodes that are malicious.
    pub malicious: f64,
    /// That fraction in the data's own cluster.
    pub malicious_at_target: f64,
    /// Smin.
    pub core_size: u32,
    /// Smax.
    pub cluster_size: u32,
    /// h, the length of a route.
    pub hops: u32,
    /// r, how many disjoint ones a request takes.
    pub routes: u32,
    /// c0, the check blocks that decode.
    pub needed_blocks: u32,
}

impl Model {
    /// Cores of four in clusters of log2 N, the longest and most routes, and 50 blocks to decode.
    pub fn new(nodes: u32, malicious: f64, malicious_at_target: f64) -> Result<Self, Error> {
        require(nodes >= 16, "the model needs at least 16 nodes")?;
        let is_share = |share| (0.0..=1.0).contains(share);
        require(
            [malicious, malicious_at_target].iter().all(is_share),
            "a share of nodes must be from 0 to 1",
        )?;
        let cluster_size = (nodes - 1).ilog2() + 1;
        let dimension = (nodes / cluster_size).ilog2();
        let (hops, routes) = (dimension + 5, dimension + 3);
        Ok(Self {
            nodes,
            malicious,
            malicious_at_target,
            core_size: 4,
            cluster_size,
            hops,
            routes,
            needed_blocks: 50,
        })
    }

    /// p_p: the chance that a core has more malicious nodes than it tolerates, if the fraction
    /// `malicious` of all nodes are malicious.
    pub fn pollution(&self, malicious: f64) -> f64 {
        let (core, size) = (u64::from(self.core_size), u64::from(self.cluster_size));
        let is_sound = |faulty: u64| {
            let ways = |seated| choose(faulty, seated) * choose(size - faulty, core - seated);
            (0..=core.saturating_sub(1) / 3).map(ways).sum::<f64>() / choose(size, core)
        };
        let (all, here) = (malicious * f64::from(self.nodes), size as f64 / f64::from(self.nodes));
        let chances = terms(0..size + 1, (all + 1e-6) as u64, here);
        (1.0 - (0..).zip(chances).map(|(faulty, chance)| chance * is_sound(faulty)).sum::<f64>())
            .max(0.0)
    }

    /// p_h: the chance that some route to a cluster meets no polluted core.
    pub fn route_success(&self) -> f64 {
        let clean = (1.0 - self.pollution(self.malicious)).powf(self.hops.into());
        1.0 - (1.0 - clean).powf(self.routes.into())
    }

    /// d_a: the chance that data with this many check `blocks` can be read.
    pub fn availability(&self, blocks: u32) -> f64 {
        1.0 - self.risk(self.needed_blocks, blocks)
    }

    /// The least stretch that meets `risk`.
    pub fn least_stretch(&self, risk: f64) -> Result<f64, Error> {
        Ok(f64::from(self.least_parts(self.needed_blocks, risk)?) / f64::from(self.needed_blocks))
    }

    /// The least whole copies, each in another cluster, that do.
    pub fn least_copies(&self, risk: f64) -> Result<u32, Error> {
        self.least_parts(1, risk)
    }

    /// How many times its size data takes, with a copy on each of the core and each check block on
    /// this many spares. The paper's overhead is one less.
    pub fn storage(&self, stretch: f64, holders_per_block: u32) -> f64 {
        f64::from(self.core_size) + stretch * f64::from(holders_per_block)
    }

    fn least_parts(&self, needed: u32, risk: f64) -> Result<u32, Error> {
        require_risk(risk)?;
        least(needed..=MAX_BLOCKS, |parts| meets(self.risk(needed, parts), risk))
            .ok_or_else(|| Error::Unreachable { least_risk: self.risk(needed, MAX_BLOCKS) })
    }

    fn risk(&self, needed: u32, parts: u32) -> f64 {
        self.pollution(self.malicious_at_target)
            * fewer_than(needed.into(), parts.into(), self.route_success())
    }
}

/// The chance that one of `nodes` gets at most `limit` of `pieces` that are thrown at random.
pub fn load_at_most(limit: u64, pieces: u64, nodes: u32) -> f64 {
    fewer_than(limit.saturating_add(1), pieces, 1.0 / f64::from(nodes))
}
