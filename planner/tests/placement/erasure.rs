//! The shapes of the `erasure` class.

use datacube_planner::placement::erasure::{MOST, NEEDED, Planner, Protection};
use datacube_planner::placement::{Caps, Disk, Plan, Shape};
use proptest::prelude::*;

use crate::fleets::{Rng, deployments};
use crate::{NO_LIMIT, bound, limits, most, sizes};

fn equal(nodes: usize, sites: usize, clusters: usize) -> Vec<Disk> {
    let disk = |node: usize| Disk {
        seed: node as u64,
        site: node % sites,
        cluster: node * clusters / nodes,
        weight: 1 << 40,
    };
    (0..nodes).map(disk).collect()
}

fn written(planner: &Planner, key: u64, nodes: usize, open: impl Fn(usize) -> bool) -> Vec<u32> {
    planner.complete(key, &vec![0; nodes], open)
}

#[test]
fn the_shape_follows_the_fleet() {
    // Nodes, sites and clusters; then the shards, and the losses that they survive.
    for ((nodes, sites, clusters), expected) in [
        ((1, 1, 1), (24, false, 0, false)),
        ((2, 2, 1), (48, true, 1, false)),
        ((3, 3, 1), (72, true, 2, false)),
        ((4, 4, 1), (48, true, 2, false)),
        ((5, 5, 1), (40, true, 2, false)),
        ((6, 6, 1), (36, true, 2, false)),
        ((11, 11, 1), (36, true, 2, false)),
        ((12, 12, 2), (36, true, 3, false)),
        ((12, 4, 2), (36, true, 3, false)),
        ((12, 2, 2), (48, true, 3, false)),
        ((12, 1, 2), (36, false, 3, false)),
        ((24, 24, 4), (36, true, 3, true)),
        ((200, 4, 25), (36, true, 3, true)),
    ] {
        let planner = Planner::new(equal(nodes, sites, clusters));
        let counts = written(&planner, 7, nodes, |_| true);
        let Protection { site, disks, cluster, .. } = planner.protection(&counts);
        assert_eq!((counts.iter().sum(), site, disks, cluster), expected, "{nodes} in {sites}");
        assert!(planner.is_in_shape(&counts));
    }
}

#[test]
fn a_write_makes_up_for_nodes_that_are_down_with_more_shards() {
    let planner = Planner::new(equal(12, 12, 2));
    for (up, expected) in
        [(9, (36, 3)), (8, (39, 3)), (6, (48, 3)), (4, (48, 2)), (3, (72, 2)), (2, (48, 1))]
    {
        let counts = written(&planner, 7, 12, |disk| disk % 6 * 2 + disk / 6 < up);
        assert_eq!((counts.iter().sum(), planner.protection(&counts).disks), expected, "{up}");
        let later = planner.complete(7, &counts, |_| true);
        assert!(planner.is_in_shape(&later));
        assert!(planner.standing(7, &later) <= planner.standing(7, &counts));
    }
}

proptest! {
    #[test]
    fn a_new_segment_survives_what_is_promised_even_if_a_disk_claims_a_thousand_times_its_size(
        seed: u64, nodes in sizes(), lies: bool,
    ) {
        let mut rng = Rng::new(seed);
        let mut disks = rng.fleet(nodes.min(200));
        let honest = Planner::new(disks.clone()).promised();
        disks[0].weight *= if lies { 1000 } else { 1 };
        let planner = Planner::new(disks.clone());
        prop_assert_eq!(planner.promised(), honest);
        prop_assert_eq!(honest.site, disks.iter().any(|disk| disk.site > 0));
        prop_assert!(honest.disks >= (nodes as u32 - 1).min(2));

        let key = rng.next();
        let mut counts = written(&planner, key, disks.len(), |_| true);
        let entitled = planner.entitled(key, &counts, |_| true);
        prop_assert!(counts.iter().zip(entitled).all(|(count, most)| *count <= most));
        let spare = counts.iter().sum::<u32>() - NEEDED;
        let [site, _, cluster] = most(&disks, &counts);
        prop_assert!((!honest.site || site <= spare) && (!honest.cluster || cluster <= spare));
        counts.sort_unstable();
        prop_assert!(counts.iter().rev().take(honest.disks as usize).sum::<u32>() <= spare);
    }

    /// Holders keep their surplus until then.
    #[test]
    fn a_segment_from_another_fleet_ends_in_shape_with_entitled_holders(seed: u64, nodes in 4..30usize) {
        let mut rng = Rng::new(seed);
        let disks = rng.fleet(nodes);
        let mut earlier = disks.clone();
        earlier.iter_mut().for_each(|disk| disk.weight >>= rng.below(3));
        let (key, down) = (rng.next(), rng.below(nodes));
        let mut counts = written(&Planner::new(earlier), key, disks.len(), |disk| disk != down);

        let planner = Planner::new(disks);
        while let Some(better) = planner.improve(key, &counts, |_| true) {
            counts = better;
        }
        let entitled = planner.entitled(key, &counts, |_| true);
        prop_assert!(planner.is_in_shape(&counts));
        prop_assert!(counts.iter().zip(entitled).all(|(count, most)| *count <= most));
    }
}

/// A node that is silent only to the one that moves shards must not keep another from leaving.
#[test]
fn shards_go_where_every_node_finds_them_entitled_whichever_disk_is_thought_silent() {
    let mut disks = equal(12, 12, 1);
    disks.iter_mut().zip([1, 8, 2, 16, 4].iter().cycle()).for_each(|(it, by)| it.weight *= by);
    let planner = Planner::new(disks);
    let mut disputed = 0;
    for key in 0..1200 {
        let silent = key as usize % 12;
        let mut counts = written(&planner, key, 12, |_| true);
        // Another disk has taken shards of the silent one, up to one more than it is entitled to.
        let other = (silent + 1 + key as usize / 12 % 11) % 12;
        let extra = planner.entitled(key, &counts, |_| true)[other] + 1 - counts[other];
        let Some(left) = counts[silent].checked_sub(extra) else { continue };
        (counts[silent], counts[other]) = (left, counts[other] + extra);
        let is_within = |counts: &[u32], is_open: &dyn Fn(usize) -> bool| {
            counts.iter().zip(planner.entitled(key, counts, is_open)).all(|(it, most)| *it <= most)
        };
        if planner.is_in_shape(&counts) && is_within(&counts, &|disk| disk != silent) {
            disputed += 1;
        }
        while let Some(better) = planner.improve(key, &counts, |disk| disk != silent) {
            counts = better;
        }
        let mut room = planner.entitled(key, &counts, |_| true);
        room[silent] = room[silent].min(counts[silent]);
        let can_fit = room.iter().sum::<u32>() >= counts.iter().sum();
        assert!(!can_fit || is_within(&counts, &|_| true), "key {key}");
    }
    assert!(disputed > 0);
}

/// Fills the disks as writers do, until a segment would lack some of the promised protection. Returns
/// the segments stored, as a fraction of the most that any number of shards allows, and of those foreseen.
fn fill(disks: &[Disk]) -> [f64; 2] {
    let planner = Planner::new(disks.to_vec());
    let promised = planner.promised();
    let total: u64 = disks.iter().map(|disk| disk.weight).sum();
    let room = Vec::from_iter(disks.iter().map(|disk| disk.weight / (total / 72_000)));
    let mut left = room.clone();
    let mut stored = 0;
    loop {
        let counts = written(&planner, stored, disks.len(), |disk| left[disk] >= NEEDED.into());
        if planner.protection(&counts) < promised {
            break;
        }
        left.iter_mut().zip(counts).for_each(|(left, count)| *left -= u64::from(count));
        stored += 1;
    }
    let most_with = |shards: u32| {
        let plan = Plan::new(disks.to_vec(), Shape::shards(shards, NEEDED));
        let caps: &Caps = plan.caps();
        let is_as_safe = caps.site.is_some() >= promised.site
            && caps.cluster.is_some() >= promised.cluster
            && caps.disk * promised.disks <= caps.places - NEEDED;
        let cluster = caps.cluster.filter(|_| promised.cluster).unwrap_or(NO_LIMIT);
        let limits = bound::Limits { cluster, ..limits(caps) };
        is_as_safe.then(|| bound::most_segments(disks, &room, caps.places, limits))
    };
    let most = (NEEDED..=MOST).filter_map(most_with).max().unwrap();
    [most, planner.usable(&room).place_bytes].map(|whole| stored as f64 / whole as f64)
}

#[test]
fn it_stores_nine_tenths_of_what_any_shape_could_and_usable_foresees_it() {
    let random = (0..60).map(|seed| {
        let mut rng = Rng::new(seed);
        let nodes = 2 + rng.below([10, 25, 60][seed as usize % 3]);
        (format!("seed {seed}"), rng.fleet(nodes))
    });
    let mut least = 1.0f64;
    let named = deployments().map(|(name, disks)| (name.to_owned(), disks));
    for (name, disks) in named.into_iter().chain(random) {
        let [of_most, of_foreseen] = fill(&disks);
        if !name.starts_with("seed") {
            let shards = Planner::new(disks).shards();
            println!("{name}, erasure with {shards} shards: {of_most:.3} of the bound");
        }
        let is_foreseen = (0.9..1.1).contains(&of_foreseen);
        assert!(of_most >= 0.9 && is_foreseen, "{name}: {of_most}, {of_foreseen}");
        least = least.min(of_most);
    }
    println!("at worst, erasure stores {least:.3} of the bound");
}
