//! Finding a good plan quickly, for branch and bound to beat.
//!
//! A deadline fixes how much each holder can get, and how much all can. What is left is to deal that
//! out with the least risk. The deadline is then halved toward the least that can be met.

use super::{Problem, Tail, suffixes};

const STEPS: [u32; 5] = [16, 8, 4, 2, 1];
/// How many of the best even deals are improved by moving packets about.
const STARTS: usize = 4;
const MAX_SWEEPS: usize = 8;

/// `best` must meet the target.
pub(super) fn search(problem: &Problem, mut best: Vec<u32>, examined: &mut u64) -> Vec<u32> {
    let shared = |packets: &[u32]| super::Timing::Shared.seconds(problem, packets);
    let (mut missed, mut last_miss) = (problem.time(problem.needed, problem.uplink), None);
    while shared(&best) > missed * (1.0 + 1e-6) {
        let deadline = (missed * shared(&best)).sqrt();
        let room = (problem.limits(deadline), problem.within(deadline, problem.uplink));
        match Some(&room)
            .filter(|room| last_miss.as_ref() != Some(*room))
            .and_then(|(limits, total)| deal(problem, limits, *total, examined))
        {
            Some(packets) => best = packets,
            None => (missed, last_miss) = (deadline, Some(room)),
        }
    }
    best
}

/// At most `total` packets that meet the target, if a way is found.
fn deal(problem: &Problem, limits: &[u32], total: u32, examined: &mut u64) -> Option<Vec<u32>> {
    if total < problem.needed || !problem.is_feasible(limits) {
        return None;
    }
    let mut order = Vec::from_iter(0..limits.len());
    order.sort_by(|a, b| {
        problem.holders[*b].availability.total_cmp(&problem.holders[*a].availability)
    });
    // The most available gets one amount, and the others in their order another.
    let even = |(first, each): (u32, u32)| {
        let (mut packets, mut left) = (vec![0; limits.len()], total);
        for (place, &holder) in order.iter().enumerate() {
            packets[holder] = limits[holder].min(left).min(if place == 0 { first } else { each });
            left -= packets[holder];
        }
        for &holder in &order {
            let more = left.min(limits[holder] - packets[holder]);
            (packets[holder], left) = (packets[holder] + more, left - more);
        }
        (problem.risk_of(&packets), packets)
    };
    let amounts =
        (1..=problem.cap).flat_map(|each| (each..=problem.cap).map(move |first| (first, each)));
    let mut starts = Vec::from_iter(amounts.map(even));
    *examined += starts.len() as u64;
    starts.sort_by(|a, b| a.0.total_cmp(&b.0));
    starts.dedup();
    let mut improved =
        starts.into_iter().take(STARTS).map(|(_, start)| descend(problem, limits, start, examined));
    improved.find(|packets| problem.is_feasible(packets))
}

/// Moves packets from one holder to another, for as long as that lowers the risk and it must.
fn descend(
    problem: &Problem,
    limits: &[u32],
    mut packets: Vec<u32>,
    examined: &mut u64,
) -> Vec<u32> {
    for _ in 0..MAX_SWEEPS {
        let before = packets.clone();
        for (step, from) in
            STEPS.into_iter().flat_map(|step| (0..limits.len()).map(move |from| (step, from)))
        {
            if packets[from] < step {
                continue;
            }
            let risk = problem.risk_of(&packets);
            if crate::meets(risk, problem.risk) {
                return packets;
            }
            *examined += limits.len() as u64;
            packets[from] -= step;
            let better = best_taker(problem, limits, &packets, step)
                .filter(|(lower, _)| *lower < risk * (1.0 - 1e-6));
            packets[better.map_or(from, |(_, to)| to)] += step;
        }
        if packets == before {
            break;
        }
    }
    packets
}

/// The holder for whom `step` more packets lower the risk most, and that risk.
fn best_taker(
    problem: &Problem,
    limits: &[u32],
    packets: &[u32],
    step: u32,
) -> Option<(f64, usize)> {
    let shares = Vec::from_iter(
        problem.holders.iter().zip(packets).map(|(holder, count)| (holder.availability, *count)),
    );
    let (after, mut before) = (suffixes(&shares, problem.needed), Tail::new(problem.needed));
    let risks = shares.iter().enumerate().filter_map(|(holder, &(availability, count))| {
        let others = |count| before.below_with(&after[holder + 1], count, u32::MAX);
        let risk = (count + step <= limits[holder]).then(|| {
            availability * others(problem.needed.saturating_sub(count + step))
                + (1.0 - availability) * others(problem.needed)
        });
        before.add(availability, count);
        Some((problem.with_decoding(risk?), holder))
    });
    risks.min_by(|a, b| a.0.total_cmp(&b.0))
}
