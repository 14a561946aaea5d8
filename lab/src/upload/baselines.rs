//! The schemes that the paper compares itself with, each held to the same target and timed the same way.

use datacube_planner::upload::Problem;

/// A source block, in packets.
pub(super) const BLOCK: u32 = 33;

/// The parts for each holder, and the problem that says how large they are and how many decode.
pub(super) type Spread = (Problem, Vec<u32>);

/// The most that the cloud may have, and the least equal share for every peer.
pub(super) fn ltcs(problem: &Problem) -> Option<Spread> {
    (1..=problem.cap).map(|each| even(problem.clone(), problem.cap, each)).find(is_enough)
}

/// Reed-Solomon, in the number of fragments that is quickest.
pub(super) fn best_erc(problem: &Problem) -> Option<Spread> {
    quickest((2..BLOCK).filter_map(|fragments| erc(problem, fragments)))
}

/// The cloud gets one fragment too few to decode, and every peer gets one.
pub(super) fn erc(problem: &Problem, fragments: u32) -> Option<Spread> {
    Some(even(in_fragments(problem, fragments), fragments - 1, 1)).filter(is_enough)
}

/// Whole copies on the most available holders, which gives the paper's figures. It has no privacy.
pub(super) fn replication(problem: &Problem) -> Option<Spread> {
    let (holders, mut spread) = (&problem.holders, even(in_fragments(problem, 1), 0, 0));
    let mut order = Vec::from_iter(0..holders.len());
    order.sort_by(|a, b| holders[*b].availability.total_cmp(&holders[*a].availability));
    order.into_iter().find_map(|holder| {
        spread.1[holder] = 1;
        is_enough(&spread).then(|| spread.clone())
    })
}

/// Whole copies on whichever holders are quickest.
pub(super) fn best_replication(problem: &Problem) -> Option<Spread> {
    let holders = problem.holders.len();
    let copies = |set: u32| {
        (in_fragments(problem, 1), (0..holders).map(|holder| set >> holder & 1).collect())
    };
    quickest((1..1 << holders).map(copies).filter(is_enough))
}

fn quickest(spreads: impl Iterator<Item = Spread>) -> Option<Spread> {
    spreads.min_by(|a, b| a.0.seconds(&a.1).total_cmp(&b.0.seconds(&b.1)))
}

/// With a code of which any so many `fragments` decode.
fn in_fragments(problem: &Problem, fragments: u32) -> Problem {
    let mut coded = problem.clone();
    (coded.packet_bytes, coded.needed, coded.decoding_failure) =
        ((BLOCK * problem.packet_bytes).div_ceil(fragments), fragments, 0.0);
    coded
}

fn even(problem: Problem, in_cloud: u32, each: u32) -> Spread {
    let parts = (0..problem.holders.len())
        .map(|holder| if holder == 0 { in_cloud } else { each })
        .collect();
    (problem, parts)
}

/// The cloud alone has six nines exactly, but for rounding.
fn is_enough((problem, parts): &Spread) -> bool {
    problem.risk_of(parts) <= problem.risk * (1.0 + 1e-9)
}
