//! Fleets to test on, and the shapes that are placed on them.

use datacube_planner::placement::{Disk, Shape};

const GB: u64 = 1_000_000_000;

/// A small seeded generator (xorshift), so that a failure names the seed that replays it.
pub(crate) struct Rng(u64);

impl Rng {
    pub(crate) fn new(seed: u64) -> Self {
        Self(seed.wrapping_add(1).wrapping_mul(0x2545_f491_4f6c_dd1d) | 1)
    }

    pub(crate) fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        (self.next() >> 11) as usize % limit
    }

    /// From 0.5 to 8 TB, with small disks as likely as large ones.
    pub(crate) fn disk(&mut self, sites: usize, clusters: usize) -> Disk {
        let weight = ((500 << self.below(4)) * (100 + self.below(101)) as u64 / 100) * GB;
        Disk { seed: self.next(), site: self.below(sites), cluster: self.below(clusters), weight }
    }

    /// Clusters have about eight nodes. Sites are anything from one in all to one for each node.
    pub(crate) fn fleet(&mut self, nodes: usize) -> Vec<Disk> {
        let sites = [1, 2, 3, 4, 4, 6, 10, nodes.div_ceil(3), 100 * nodes][self.below(9)];
        let clusters = if nodes < 12 { 1 } else { (nodes / 8).max(2) };
        let mut disks = Vec::from_iter((0..nodes).map(|_| self.disk(sites, clusters)));
        let mut numbers = Vec::from_iter(disks.iter().map(|disk| disk.site));
        numbers.sort_unstable();
        numbers.dedup();
        disks.iter_mut().for_each(|it| it.site = numbers.partition_point(|site| *site < it.site));
        disks
    }
}

/// A laptop, a co-operative of six houses, and an office with four racks in two clusters.
pub(crate) fn deployments() -> [(&'static str, Vec<Disk>); 3] {
    let fleet = |gigabytes: &[u64], sites: usize, clusters: usize| {
        let disk = |(node, size): (usize, &u64)| Disk {
            seed: node as u64,
            site: node % sites,
            cluster: node * clusters / gigabytes.len(),
            weight: size * GB,
        };
        Vec::from_iter(gigabytes.iter().enumerate().map(disk))
    };
    let racks = [16, 16, 24, 8, 16, 32, 24, 8, 16, 32, 48, 12].map(|terabytes| terabytes * 1000);
    [
        ("laptop", fleet(&[500], 1, 1)),
        ("co-operative", fleet(&[500, 1000, 2000, 2000, 4000, 8000], 6, 1)),
        ("office", fleet(&racks, 4, 2)),
    ]
}

/// Three copies; 7 of 14 shards on as many disks as possible; and 24 of 36 shards by weight.
pub(crate) fn shapes() -> [Shape; 3] {
    [Shape::copies(3), Shape { is_even: true, ..Shape::shards(14, 7) }, Shape::shards(36, 24)]
}
