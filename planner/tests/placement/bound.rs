//! The most that any placement could store under given caps, by maximum flow. It shares no code with
//! the placement.

use datacube_planner::placement::Disk;

/// The most places of a segment on one site, one disk and one cluster.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) site: u32,
    pub(crate) disk: u32,
    pub(crate) cluster: u32,
}

/// Edges come in pairs: each is followed by its reverse.
struct Graph {
    edges: Vec<(usize, u64)>,
    leaving: Vec<Vec<usize>>,
}

impl Graph {
    fn add(&mut self, from: usize, to: usize, capacity: u64) {
        for (from, edge) in [(from, (to, capacity)), (to, (from, 0))] {
            self.leaving[from].push(self.edges.len());
            self.edges.push(edge);
        }
    }

    /// Edmonds and Karp's method, from vertex 0 to vertex 1.
    fn maximum_flow(mut self) -> u64 {
        let mut total = 0;
        loop {
            let mut reached_by = vec![None; self.leaving.len()];
            let mut queue = std::collections::VecDeque::from([0]);
            while let Some(vertex) = queue.pop_front().filter(|_| reached_by[1].is_none()) {
                for &edge in &self.leaving[vertex] {
                    let (to, room) = self.edges[edge];
                    if room > 0 && to != 0 && reached_by[to].is_none() {
                        reached_by[to] = Some(edge);
                        queue.push_back(to);
                    }
                }
            }
            let earlier = |edge: &usize| reached_by[self.edges[edge ^ 1].0];
            let path = Vec::from_iter(std::iter::successors(reached_by[1], earlier));
            let Some(flow) = path.iter().map(|edge| self.edges[*edge].1).min() else {
                return total;
            };
            for edge in path {
                self.edges[edge].1 -= flow;
                self.edges[edge ^ 1].1 += flow;
            }
            total += flow;
        }
    }
}

/// Whether `segments` segments of `places` places fit, if each disk has `room` for so many places.
/// The caps form a flow network, so a flow for all the segments can be divided among them.
pub(crate) fn fits(
    disks: &[Disk],
    room: &[u64],
    places: u32,
    limits: Limits,
    segments: u64,
) -> bool {
    let sites = disks.iter().map(|disk| disk.site + 1).max().unwrap_or(0);
    let clusters = disks.iter().map(|disk| disk.cluster + 1).max().unwrap_or(0);
    let mut graph = Graph { edges: Vec::new(), leaving: vec![Vec::new(); 2 + sites + clusters] };
    let all = |limit: u32| u64::from(limit) * segments;
    (0..sites).for_each(|site| graph.add(0, 2 + site, all(limits.site)));
    (0..clusters).for_each(|cluster| graph.add(2 + sites + cluster, 1, all(limits.cluster)));
    for (disk, room) in disks.iter().zip(room) {
        graph.add(2 + disk.site, 2 + sites + disk.cluster, all(limits.disk).min(*room));
    }
    graph.maximum_flow() >= all(places)
}

pub(crate) fn most_segments(disks: &[Disk], room: &[u64], places: u32, limits: Limits) -> u64 {
    let [mut low, mut high] = [0, room.iter().sum::<u64>() / u64::from(places)];
    while low < high {
        let middle = (low + high).div_ceil(2);
        if fits(disks, room, places, limits, middle) { low = middle } else { high = middle - 1 }
    }
    low
}
