//! A quick set of the simulator's runs.

use datacube_rig::for_each_seed;
use datacube_tests::scenario::Fault::{Churn, Crashes, Loss, Operator, Partitions};
use datacube_tests::scenario::{Counts, Scenario};

fn everything() -> Scenario {
    Scenario { nodes: 12, core_size: 4, faults: vec![Churn, Crashes, Loss, Partitions, Operator] }
}

#[test]
fn with_every_node_replaced_nothing_is_lost_and_names_stay_linearizable() {
    let mut total = Counts::default();
    for_each_seed(0..8, |seed| {
        everything().run(seed).0.0.into_iter().for_each(|(what, times)| total.add(what, times))
    });
    let expected = [
        "splits",
        "merges",
        "joins",
        "leaves",
        "deaths",
        "crashes",
        "frames lost",
        "frames blocked",
        "writes",
        "deletes",
        "reads",
        "upgrades during faults",
        "settings changed",
        "nodes rightly declared dead",
        "nodes wrongly declared dead",
    ];
    for what in expected {
        assert!(total.0.get(what).is_some_and(|times| *times > 0), "there were no {what}: {total}");
    }
}

#[test]
fn the_same_seed_gives_the_same_churn() {
    for_each_seed(12..13, |seed| assert_eq!(everything().run(seed), everything().run(seed)));
}
