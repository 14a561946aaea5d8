//! Finds the cheapest set of slots, as a minimum-cost flow.
//!
//! Each place flows from a site, through a disk, to a cluster. Taking the best slots one by one can
//! get stuck where sites and clusters cross: the only site with room may have its disks in clusters
//! that are at their cap. So each place takes the shortest path, which may swap earlier choices.

use super::{Disk, Grouping};

pub(super) type Cost = i128;

/// Something that has slots.
#[derive(Clone, Copy)]
pub(super) enum Edge {
    Group(Grouping, usize),
    Disk(usize),
}

/// The cheapest way found so far to bring one more place to a site or a cluster.
#[derive(Clone, Copy)]
struct Path {
    cost: Cost,
    /// The disk that the path passed last. `None` at the site where it starts.
    disk: Option<usize>,
}

/// Adds places to the `kept` ones until there are `places` or no slot is left, and returns each
/// disk's count.
///
/// `cost` gives the cost of a slot, or `None` if there is no such slot. An edge's later slots must
/// not cost less than its earlier ones.
pub(super) fn cheapest(
    disks: &[Disk],
    kept: &[u32],
    places: u32,
    cost: impl Fn(Edge, u32) -> Option<Cost>,
) -> Vec<u32> {
    let mut counts = kept.to_vec();
    let mut sites = sums(disks, Grouping::Sites, kept);
    let mut clusters = sums(disks, Grouping::Clusters, kept);
    // For each disk: the cost of adding a place, and the cost of the last place that was added.
    let margins = |disk: usize, count: u32| {
        let last = count.checked_sub(1).filter(|last| *last >= kept[disk]);
        (cost(Edge::Disk(disk), count), last.and_then(|last| cost(Edge::Disk(disk), last)))
    };
    let mut edges = Vec::from_iter((0..disks.len()).map(|disk| margins(disk, counts[disk])));
    for _ in kept.iter().sum()..places {
        let start = |(site, count): (usize, &u32)| {
            Some(Path { cost: cost(Edge::Group(Grouping::Sites, site), *count)?, disk: None })
        };
        let mut to_sites = Vec::from_iter(sites.iter().enumerate().map(start));
        let mut to_clusters = vec![None; clusters.len()];
        let mut has_improved = true;
        while std::mem::take(&mut has_improved) {
            for (index, (disk, (add, _))) in disks.iter().zip(&edges).enumerate() {
                relax(to_sites[disk.site], *add, index, &mut to_clusters[disk.cluster]);
            }
            for (index, (disk, (_, last))) in disks.iter().zip(&edges).enumerate() {
                let remove = last.map(|last| -last);
                has_improved |=
                    relax(to_clusters[disk.cluster], remove, index, &mut to_sites[disk.site]);
            }
        }
        let total = |(cluster, path): (usize, &Option<Path>)| {
            let end = cost(Edge::Group(Grouping::Clusters, cluster), clusters[cluster])?;
            Some((path.as_ref()?.cost + end, cluster))
        };
        let Some((_, mut cluster)) = to_clusters.iter().enumerate().filter_map(total).min() else {
            break;
        };
        clusters[cluster] += 1;
        while let Some(added) = to_clusters[cluster].and_then(|path| path.disk) {
            counts[added] += 1;
            edges[added] = margins(added, counts[added]);
            let site = disks[added].site;
            let Some(removed) = to_sites[site].and_then(|path| path.disk) else {
                sites[site] += 1;
                break;
            };
            counts[removed] -= 1;
            edges[removed] = margins(removed, counts[removed]);
            cluster = disks[removed].cluster;
        }
    }
    counts
}

/// The cost of a placement, or `None` if it uses a slot that does not exist.
pub(super) fn total(
    disks: &[Disk],
    counts: &[u32],
    cost: impl Fn(Edge, u32) -> Option<Cost>,
) -> Option<Cost> {
    let groups = [Grouping::Sites, Grouping::Clusters].into_iter().flat_map(|grouping| {
        let sums = sums(disks, grouping, counts).into_iter().enumerate();
        sums.map(move |(group, count)| (Edge::Group(grouping, group), count))
    });
    let edges = counts.iter().enumerate().map(|(disk, count)| (Edge::Disk(disk), *count));
    let slots = edges.chain(groups).flat_map(|(edge, count)| (0..count).map(move |it| (edge, it)));
    slots.map(|(edge, slot)| cost(edge, slot)).sum()
}

/// Extends the path `from` through a disk, and puts the result in `to` if it is cheaper.
fn relax(from: Option<Path>, step: Option<Cost>, disk: usize, to: &mut Option<Path>) -> bool {
    let Some(cost) = from.zip(step).map(|(from, step)| from.cost + step) else { return false };
    let is_better = to.is_none_or(|known| cost < known.cost);
    if is_better {
        *to = Some(Path { cost, disk: Some(disk) });
    }
    is_better
}

/// The places in each group, given each disk's count.
pub(super) fn sums(disks: &[Disk], grouping: Grouping, counts: &[u32]) -> Vec<u32> {
    let groups = disks.iter().map(|disk| grouping.of(disk) + 1).max().unwrap_or(0);
    let mut sums = vec![0; groups];
    disks.iter().zip(counts).for_each(|(disk, count)| sums[grouping.of(disk)] += count);
    sums
}
