//! The models against figures worked out from each paper's formulas by independent scripts.
#![cfg(test)]

use datacube_planner::classes::{Conditions, Shape};
use datacube_planner::hypercube::{Model, load_at_most};
use datacube_planner::upload::{Holder, Problem, Timing, least_symbols, pareto_availability};
use datacube_planner::{Error, at_least, redundancy, regenerating};
use proptest::prelude::*;

#[track_caller]
fn near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
}

/// Ribeiro and Anceaume, table I and figure 5.
#[test]
fn the_hypercube_model_gives_the_first_rows_of_its_table() {
    let model = |nodes| Model::new(nodes, 0.3, 0.45).unwrap();
    near(model(1000).pollution(0.3), 0.3482, 5e-5);
    near(model(1000).pollution(0.45), 0.5809, 5e-5);
    near(model(1000).route_success(), 0.0783, 5e-5);
    for (nodes, stretches, copies) in
        [(1000, [14.40, 16.72, 18.46], [22, 50, 79]), (2000, [19.84, 23.06, 25.48], [31, 70, 109])]
    {
        let risks = [0.1, 0.01, 0.001];
        assert_eq!(risks.map(|risk| model(nodes).least_stretch(risk).unwrap()), stretches);
        assert_eq!(risks.map(|risk| model(nodes).least_copies(risk).unwrap()), copies);
    }
    near(model(4000).least_stretch(0.01).unwrap() / 26.26, 1.24, 0.02);
    assert!(model(1000).availability(836) >= 0.99 && model(1000).availability(835) < 0.99);
    let storage = model(1_000_000).storage(10.0, 2);
    near(redundancy::upkeep_bandwidth(storage, 1e15, 1e6, 30.0 * 86_400.0), 18_500.0, 50.0);
    near(load_at_most(0, 2, 2), 0.25, 1e-12);
}

/// Rodrigues and Liskov, at four nines with seven shards needed.
#[test]
fn the_exact_tail_asks_for_more_than_the_normal_approximation_at_high_availability() {
    for (availability, copies, stretch, shards) in
        [(0.5, 13.29, 5.184, 34), (0.85, 4.85, 2.009, 15), (0.97, 2.63, 1.313, 11)]
    {
        near(redundancy::copies_estimate(availability, 1e-4), copies, 0.005);
        near(redundancy::stretch_estimate(availability, 3.7, 7), stretch, 0.0005);
        assert_eq!(redundancy::least_copies(availability, 1e-4), Ok(copies.ceil() as u32));
        assert_eq!(redundancy::least_shards(availability, 1e-4, 7), Ok(shards));
    }
    assert_eq!([0.9, 0.99, 1.0].map(|a| redundancy::least_copies(a, 1e-4).unwrap()), [4, 2, 1]);
    assert_eq!(redundancy::least_copies(0.0, 1e-4), Err(Error::Unreachable { least_risk: 1.0 }));
    assert_eq!(redundancy::upkeep_bandwidth_with_timeout(3.0, 1e12, 500.0, 0.5, 1e6), 6000.0);
}

/// Chen and Yuan, table 1, and table 11 from tables 8 to 10.
#[test]
fn repair_with_a_cache_costs_what_its_tables_add_up_to() {
    assert_eq!(regenerating::regeneration_cost(7, 13), 13.0 / 49.0);
    for (availability, shards, helpers, chance) in [
        (0.9, 14, 13, 0.5846),
        (0.65, 21, 20, 0.0014),
        (0.4, 42, 41, 0.0),
        (0.65, 21, 13, 0.7059),
        (0.4, 42, 13, 0.9140),
    ] {
        near(at_least(helpers, shards, availability), chance, 1e-4);
    }
    for (shares, cost) in [
        ([0.4495, 0.5221, 0.0038], 0.207),
        ([0.8667, 0.0652, 0.0], 0.141),
        ([0.9016, 0.069, 0.0], 0.147),
    ] {
        near(regenerating::mean_repair_cost(7, 13, shares), cost, 5e-4);
    }
}

/// The hybrid-cloud paper's table of this number.
fn table(number: u8, risk: f64) -> Problem {
    let wide = [96.12, 15.83, 16.74, 14.66, 42.83, 14.79, 41.35, 42.28, 14.64, 15.70, 41.86];
    let (peers, megabits): (&[f64], &[f64]) = match number {
        4 => {
            (&[0.9989, 0.9992, 0.9988, 0.9987, 0.9990], &[51.21, 51.31, 47.81, 52.01, 52.54, 48.33])
        }
        7 => (&[0.749, 0.767, 0.760, 0.790, 0.769, 0.728, 0.698, 0.782, 0.750, 0.689], &wide),
        9 => (&[0.902, 0.933, 0.920, 0.905, 0.904, 0.874, 0.899, 0.925, 0.899, 0.923], &wide),
        _ => (&[0.155, 0.933, 0.920, 0.294, 0.904, 0.298, 0.178, 0.925, 0.150, 0.923], &wide),
    };
    let holders = [0.999_999].iter().chain(peers).zip(megabits);
    Problem::new(
        holders.map(|(up, megabits)| Holder::new(*up, megabits * 1e6)).collect(),
        risk,
        100e6,
    )
}

#[test]
fn the_published_upload_plans_have_these_risks_and_times() {
    near(least_symbols(1056, 9e-10, 0.00165), 1119.3, 0.05);
    near(pareto_availability(3.0, 1.0, 2.0), 0.5625, 1e-12);
    let (mut problem, sixth) = (table(4, 1e-6), [32, 3, 30, 0, 0, 2]);
    near(1.0 - problem.risk_of(&sixth), 0.999_999_116_2, 5e-11);
    near(table(7, 1e-6).risk_of(&[32, 13, 3, 3, 5, 3, 13, 3, 3, 5, 5]), 1.157e-6, 5e-10);
    problem.timing = Timing::Ffdh;
    near(problem.seconds(&sixth), 5.619e-3, 1e-6);
    assert!(problem.solve().unwrap().seconds <= 5.618e-3);
}

#[test]
fn upload_plans_are_feasible_and_as_quick_as_the_best_known() {
    for (number, risk, milliseconds) in
        [(4, 1e-6, 4.014), (7, 1e-6, 7.700), (9, 1e-6, 4.997), (9, 1e-7, 5.734), (10, 1e-6, 7.045)]
    {
        let plan = table(number, risk).solve().unwrap();
        println!("table {number}: {plan:?}");
        assert!(plan.risk <= risk && plan.packets.iter().all(|count| *count <= 32));
        assert!(plan.seconds * 1e3 < milliseconds + 0.0005, "table {number}: {plan:?}");
    }
}

#[test]
fn a_target_out_of_reach_comes_with_the_best_that_is_not() {
    let Err(Error::Unreachable { least_risk }) =
        Problem::new(vec![Holder::new(0.9, 1e6); 3], 1e-6, 1e6).solve()
    else {
        panic!("three such peers cannot give six nines")
    };
    near(least_risk, 0.028, 1e-8);
    for holder in [Holder::new(f64::NAN, 1e6), Holder::new(1.1, 1e6), Holder::new(0.9, 0.0)] {
        assert!(matches!(Problem::new(vec![holder; 9], 0.1, 1e6).solve(), Err(Error::Input(_))));
    }
}

#[test]
fn the_cheapest_class_depends_on_the_nodes_and_the_target() {
    let best = |availability, nodes, risk| {
        Conditions::new(availability, nodes).unwrap().quotes(risk).unwrap()[0]
    };
    assert_eq!(best(0.999, 24, 1e-4).shape, Shape::Replicated { copies: 2 });
    assert_eq!(best(0.9, 24, 1e-4).shape, Shape::Archive { needed: 7, shards: 14 });
    assert_eq!(best(0.85, 24, 1e-4).shape, Shape::Archive { needed: 7, shards: 15 });
    assert_eq!(best(0.97, 8, 1e-4).shape, Shape::Archive { needed: 4, shards: 8 });
    assert_eq!(best(0.35, 100, 1e-4).shape.class(), "lean");
    let alone = best(0.9, 1, 1e-4);
    assert!(alone.shape == Shape::Replicated { copies: 1 } && !alone.is_enough);
}

/// The risk from every state of the holders, as the paper has it.
fn listed_risk(problem: &Problem, packets: &[u32]) -> f64 {
    let lost = (0..1u32 << packets.len()).map(|state| {
        let is_up = |holder: &usize| state >> holder & 1 == 1;
        let chance = |holder: usize| {
            (problem.holders[holder].availability - f64::from(!is_up(&holder))).abs()
        };
        let up: u32 = (0..packets.len()).filter(is_up).map(|holder| packets[holder]).sum();
        (0..packets.len()).map(chance).product::<f64>()
            * if up < problem.needed { 1.0 } else { problem.decoding_failure }
    });
    lost.sum()
}

proptest! {
    #[test]
    fn small_plans_equal_exhaustive_search(
        holders in prop::collection::vec((0.5..1.0f64, 1e6..60e6f64, 2..9u32), 2..6),
        nines in 0.3..3.0f64,
        is_shared: bool,
    ) {
        let holder = |&(up, bandwidth, room): &(f64, f64, u32)| {
            let mut holder = Holder::new(up, bandwidth);
            holder.room = room;
            holder
        };
        let mut problem = Problem::new(holders.iter().map(holder).collect(), datacube_planner::risk_of(nines), 50e6);
        (problem.needed, problem.cap) = (7, 5);
        problem.timing = if is_shared { Timing::Shared } else { Timing::Ffdh };
        let counts = |code: u32| Vec::from_iter((0..holders.len() as u32).map(|place| code / 6u32.pow(place) % 6));
        let feasible = (0..6u32.pow(holders.len() as u32)).map(counts).filter(|packets| {
            packets.iter().zip(&holders).all(|(count, (.., room))| count <= room) && listed_risk(&problem, packets) <= problem.risk
        });
        match (feasible.map(|packets| problem.seconds(&packets)).reduce(f64::min), problem.solve()) {
            (Some(seconds), Ok(plan)) => {
                near(plan.seconds, seconds, 1e-11);
                near(plan.risk, listed_risk(&problem, &plan.packets), 1e-12);
                prop_assert!(plan.is_optimal && plan.risk <= problem.risk);
            }
            (None, Err(Error::Unreachable { .. })) => {}
            other => panic!("{other:?}"),
        }
    }
}
