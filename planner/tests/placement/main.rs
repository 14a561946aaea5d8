//! Properties of placement over random fleets. Add `-- --nocapture` to see the figures.
#![cfg(test)]

mod bound;
mod erasure;
mod fleets;

use datacube_planner::placement::{Breaches, Caps, Disk, Plan, Shape, usable};
use proptest::prelude::*;

use self::bound::Limits;
use self::fleets::{Rng, deployments, shapes};

const NO_LIMIT: u32 = 1000;

fn limits(caps: &Caps) -> Limits {
    Limits {
        site: caps.site.unwrap_or(NO_LIMIT),
        disk: caps.disk,
        cluster: caps.cluster.unwrap_or(NO_LIMIT),
    }
}

/// The most places on one site, one disk and one cluster.
fn most(disks: &[Disk], counts: &[u32]) -> [u32; 3] {
    let groupings: [fn(usize, &Disk) -> usize; 3] =
        [|_, it| it.site, |at, _| at, |_, it| it.cluster];
    groupings.map(|group| {
        let mut sums = std::collections::BTreeMap::<usize, u32>::new();
        for (at, disk) in disks.iter().enumerate().filter(|(at, _)| counts[*at] > 0) {
            *sums.entry(group(at, disk)).or_default() += counts[at];
        }
        sums.into_values().max().unwrap_or(0)
    })
}

/// The caps that can be met, in their order of priority, by the independent maximum flow.
fn attainable(disks: &[Disk], shape: Shape) -> (u32, Limits) {
    let places = shape.places.min(disks.len() as u32 * shape.most_per_disk);
    let can_be_lost = places.saturating_sub(shape.needed);
    let fits =
        |limits: &Limits| bound::fits(disks, &vec![u64::MAX; disks.len()], places, *limits, 1);
    let mut met = Limits { site: NO_LIMIT, disk: shape.most_per_disk, cluster: NO_LIMIT };
    met = Some(Limits { site: can_be_lost, ..met }).filter(fits).unwrap_or(met);
    let least = (can_be_lost / if disks.len() >= 12 { 3 } else { 2 }).max(1);
    met = (least..met.disk).map(|disk| Limits { disk, ..met }).find(fits).unwrap_or(met);
    (places, Some(Limits { cluster: can_be_lost, ..met }).filter(fits).unwrap_or(met))
}

fn sizes() -> impl Strategy<Value = usize> {
    prop_oneof![4 => 1..=12usize, 4 => 12..=60usize, 1 => 60..=1000usize, 1 => Just(1000)]
}

fn assert_caps_are_met(seed: u64, nodes: usize, shape: Shape) {
    let mut rng = Rng::new(seed);
    let disks = rng.fleet(nodes);
    let plan = Plan::new(disks.clone(), shape);
    let (places, limits) = attainable(&disks, shape);
    for _ in 0..8 {
        let key = rng.next();
        // Start as well from a placement that ignores the caps, as release 0.1 would leave it.
        let mut gathered = vec![0; nodes];
        (0..places).for_each(|place| gathered[(place / shape.most_per_disk) as usize] += 1);
        let spread = plan.spread(key, &gathered, |_| true);
        assert!(plan.is_justified(key, &gathered, &spread));
        for counts in [plan.best(key), spread] {
            let [site, disk, cluster] = most(&disks, &counts);
            assert_eq!(counts.iter().sum::<u32>(), places);
            assert!(site <= limits.site && disk <= limits.disk && cluster <= limits.cluster);
            assert_eq!(plan.breaches(&counts), Breaches::default());
        }
    }
}

/// The proposer and the voters consider different disks, and so break this fleet's tie differently.
#[test]
fn either_of_two_equally_good_ways_to_spread_is_justified() {
    assert_caps_are_met(7_898_177_418_425_407_294, 37, Shape::shards(36, 24));
}

proptest! {
    #[test]
    fn every_cap_that_can_be_met_is_met(seed: u64, nodes in sizes(), shape in 0..3usize) {
        assert_caps_are_met(seed, nodes, shapes()[shape]);
    }

    #[test]
    fn a_disk_that_claims_a_thousand_times_its_size_gets_only_its_cap(
        seed: u64, nodes in 4..=60usize, shape in 0..3usize,
    ) {
        let mut rng = Rng::new(seed);
        let mut disks = rng.fleet(nodes);
        let shape = shapes()[shape];
        let (_, limits) = attainable(&disks, shape);
        disks[0].weight = [disks[0].weight * 1000, u64::MAX][rng.below(2)];
        let plan = Plan::new(disks.clone(), shape);
        for _ in 0..16 {
            let [site, disk, cluster] = most(&disks, &plan.best(rng.next()));
            prop_assert!(site <= limits.site && disk <= limits.disk && cluster <= limits.cluster);
        }
    }
}

/// Nodes on different machines and releases must go on computing these.
#[test]
fn golden_placements_pin_the_shares_and_the_ranks() {
    let [_, _, (_, office)] = deployments();
    let placements = shapes().map(|shape| Plan::new(office.clone(), shape).best(7));
    assert_eq!(
        format!("{placements:?}"),
        "[[0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 1, 0], [1, 1, 2, 0, 1, 2, 1, 0, 1, 2, 2, 1], [3, 3, 4, 2, 2, 4, 4, 1, 3, 4, 4, 2]]"
    );
}

#[test]
fn a_choice_is_swapped_where_sites_and_clusters_cross() {
    // If the heavy disk were taken, the other site's only disk would be in the same cluster.
    let disk = |seed, site, cluster, weight| Disk { seed, site, cluster, weight };
    let disks = vec![disk(0, 0, 0, 1 << 50), disk(1, 0, 1, 1), disk(2, 1, 0, 1)];
    let plan = Plan::new(disks, Shape::copies(2));
    assert!((0..100).all(|key| plan.best(key) == [0, 1, 1]));
}

#[test]
fn equal_sites_each_get_one_copy_at_most() {
    let disk =
        |node: usize| Disk { seed: node as u64, site: node % 4, cluster: node / 6, weight: 9 };
    let disks = Vec::from_iter((0..12).map(disk));
    let plan = Plan::new(disks.clone(), Shape::copies(3));
    assert!((0..1000).all(|key| most(&disks, &plan.best(key)) == [1, 1, 2]));
}

/// Fills the disks as writers do, passing over those that are full, until a segment would exceed a
/// cap. Returns the segments stored, as a fraction of the most that could be and of those foreseen.
fn fill(disks: &[Disk], shape: Shape) -> [f64; 2] {
    let plan = Plan::new(disks.to_vec(), shape);
    let caps = plan.caps();
    let segments = 2000.max(40 * disks.len() as u64 / u64::from(caps.places));
    let total: u64 = disks.iter().map(|disk| disk.weight).sum();
    let place_bytes = total / (segments * u64::from(caps.places));
    let room = Vec::from_iter(disks.iter().map(|disk| disk.weight / place_bytes));
    let mut left = room.clone();
    let mut stored = 0;
    let mut with_every_cap = None;
    loop {
        let is_open = |disk: usize| left[disk] >= caps.disk.into();
        let counts = plan.fill(stored, &vec![0; disks.len()], is_open);
        let breaches = plan.breaches(&counts);
        if breaches != Breaches::default() {
            with_every_cap.get_or_insert(stored);
        }
        if (Breaches { clusters: 0, ..breaches }) != Breaches::default() {
            break;
        }
        left.iter_mut().zip(counts).for_each(|(left, count)| *left -= u64::from(count));
        stored += 1;
    }
    let most = bound::most_segments(disks, &room, caps.places, limits(caps));
    let foreseen = usable(disks, &room, shape, true).place_bytes;
    [with_every_cap.unwrap_or(stored) as f64 / most as f64, stored as f64 / foreseen as f64]
}

#[test]
fn placement_stores_nine_tenths_of_what_any_could_and_usable_foresees_it() {
    let random = (0..100).map(|seed| {
        let mut rng = Rng::new(seed);
        let nodes = if seed == 0 { 1000 } else { 2 + rng.below([10, 25, 100][seed as usize % 3]) };
        (format!("seed {seed}"), rng.fleet(nodes))
    });
    let named = deployments().map(|(name, disks)| (name.to_owned(), disks));
    let mut least = [1.0f64; 2];
    for (name, disks) in named.into_iter().chain(random) {
        for (shape, least) in [Shape::copies(3), Shape::shards(36, 24)].into_iter().zip(&mut least)
        {
            let [of_most, of_foreseen] = fill(&disks, shape);
            if !name.starts_with("seed") {
                println!("{name}, {} places: {of_most:.3} of the bound", shape.places);
            }
            assert!((0.9..=1.0).contains(&of_most), "{name}, {shape:?}: {of_most}");
            let is_foreseen = (0.9..1.1).contains(&of_foreseen);
            assert!(is_foreseen || !shape.is_even, "{name}: {of_foreseen}");
            *least = least.min(of_most);
        }
    }
    println!("at worst, 3 copies and 36 shards store {least:.3?} of the bound");
}

/// Gives a segment's next places, from its key, its places now and the bytes that each disk uses.
type Step<'a> = dyn Fn(u64, &[u32], &[Option<u64>]) -> Vec<u32> + 'a;

/// Does to every segment what the nodes do after a change, until nothing more moves. Returns how
/// many places were written.
fn settle(plan: &Plan, segments: &mut [Vec<u32>]) -> u32 {
    let sum = |disk: usize| Some(segments.iter().map(|counts| u64::from(counts[disk])).sum());
    let mut used = Vec::from_iter((0..segments[0].len()).map(sum));
    let mut written = 0;
    let mut revise = |step: &Step<'_>| {
        let before = written;
        for (key, held) in (0..).zip(segments.iter_mut()) {
            let next = step(key, held, &used);
            for ((used, old), new) in used.iter_mut().flatten().zip(&*held).zip(&next) {
                *used = *used + u64::from(*new) - u64::from(*old);
                written += new.saturating_sub(*old);
            }
            *held = next;
        }
        written > before
    };
    revise(&|key, held, _| plan.fill(key, held, |_| true));
    let rebalance = |key, held: &[u32], used: &[Option<u64>]| {
        let evened = plan.even_out(key, held, 1, used, |_| true);
        let next = if evened == held { plan.spread(key, held, |_| true) } else { evened };
        assert!(next == held || plan.is_justified(key, held, &next));
        next
    };
    while revise(&rebalance) {}
    written
}

/// What one join or leave did, in places.
#[derive(Default)]
struct Moves {
    written: f64,
    /// By how much the disks' shares have risen. No placement by weight could write less.
    gained: f64,
    /// What the disks lacked of their new shares, and what was crowded into too few sites or
    /// clusters. No placement could put both right with less.
    due: f64,
}

/// Adds the last of `disks` to the others, and takes it away from all of them. Also returns the
/// fraction of its share that the newcomer got.
fn join_and_leave(disks: &[Disk], shape: Shape) -> ([Moves; 2], f64) {
    let last = disks.len() - 1;
    let plans = [&disks[..last], disks].map(|disks| Plan::new(disks.to_vec(), shape));
    // Enough segments for the last disk to have about 200 places, within limits.
    let keys = ((200.0 / plans[1].share(last)) as u64).clamp(400, 400_000 / disks.len() as u64);
    let mut took = 0.0;
    let moves = [(0, 1), (1, 0)].map(|(from, to)| {
        let share =
            |plan: usize, disk| if disk < last + plan { plans[plan].share(disk) } else { 0.0 };
        let mut segments = Vec::from_iter((0..keys).map(|key| plans[from].best(key)));
        let held: u32 = segments.iter().filter_map(|counts| counts.get(last)).sum();
        segments.iter_mut().for_each(|counts| counts.resize(last + to, 0));
        let to_spread = |(key, counts): (u64, &Vec<u32>)| {
            let filled = plans[to].fill(key, counts, |_| true);
            plans[to].breaches(counts).empty + plans[to].crowding(&filled)
        };
        let crowded: u32 = (0..).zip(&segments).map(to_spread).sum();
        let lacks = |disk: usize| {
            let held: u32 = segments.iter().map(|counts| counts[disk]).sum();
            (share(to, disk) * keys as f64 - f64::from(held)).max(0.0)
        };
        let due = (0..last + to).map(lacks).sum::<f64>().max(crowded.into());
        let written = settle(&plans[to], &mut segments);
        let taken: u32 = segments.iter().filter_map(|counts| counts.get(last)).sum();
        took += f64::from(taken) / (keys as f64 * plans[1].share(last));
        let gained: f64 =
            (0..=last).map(|disk| (share(to, disk) - share(from, disk)).max(0.0)).sum();
        let gained = (gained * keys as f64).max(held.into());
        Moves { written: written.into(), gained, due }
    });
    (moves, took)
}

#[test]
fn a_join_or_a_leave_moves_little_more_than_it_must() {
    for shape in shapes() {
        let mut changes = Vec::new();
        let mut taken = Vec::new();
        for seed in 0..50 {
            let mut rng = Rng::new(seed);
            let is_huge = seed == 0 && shape.places == 36;
            let nodes = if is_huge { 1000 } else { 2 + rng.below([10, 25, 60][seed as usize % 3]) };
            let (moves, took) = join_and_leave(&rng.fleet(nodes), shape);
            changes.extend(moves);
            taken.push(took);
        }
        let total = |of: fn(&Moves) -> f64| changes.iter().map(of).sum::<f64>();
        let overall = total(|it| it.written) / total(|it| it.gained);
        let mut ratios =
            Vec::from_iter(changes.iter().map(|it| it.written / it.due.ceil().max(1.0)));
        ratios.sort_by(|one, other| other.total_cmp(one));
        taken.sort_by(f64::total_cmp);
        let median = taken[taken.len() / 2];
        println!(
            "{} places: {overall:.2} times the rise in shares overall, and {:.2?} times what was due at worst; a newcomer takes {median:.2} of its share",
            shape.places,
            &ratios[..2]
        );
        // `due` counts one move for a crowded place, which now and then takes a swap as well.
        assert!(overall <= 1.2 && ratios[1] <= 1.2 && ratios[0] <= 1.6 && median > 0.85);
    }
}
