//! Agreement under seeded faults. Every run also requires that the log never forks, that it decides
//! everything once the faults stop, and that it then falls silent.

use datacube_rig::for_each_seed;
use datacube_tests::agreement::{Report, Scenario, run};

/// Runs 200 seeds. Over a range of seeds, each of `must_happen` must be counted in some run.
fn survives(scenario: Scenario, must_happen: &[fn(&Report) -> u64]) {
    let mut reports = Vec::new();
    for_each_seed(0..200, |seed| reports.push(run(scenario, seed)));
    for (at, count) in must_happen.iter().enumerate() {
        let runs = reports.iter().filter(|report| count(report) > 0).count();
        println!("{scenario:?}: condition {at} arose in {runs} of {} runs", reports.len());
        assert!(runs >= reports.len() / 20, "the fault hardly fired");
    }
}

#[test]
fn an_equivocator_cannot_fork_or_stall_the_log_and_is_caught() {
    survives(Scenario::Equivocator, &[|r| r.contradictions, |r| r.convictions]);
}

#[test]
fn a_silent_member_is_passed_over() {
    survives(Scenario::Silent, &[|r| r.withheld, |r| r.later_round_votes]);
}

#[test]
fn two_replicas_with_one_key_cannot_fork_or_stall_the_log() {
    survives(Scenario::Twins, &[|r| r.contradictions, |r| r.convictions]);
}

#[test]
fn crashes_that_lose_unsynced_writes_make_no_one_equivocate() {
    survives(Scenario::RandomCrashes, &[|r| r.crashes, |r| r.lost_writes, |r| r.snapshots]);
}

#[test]
fn the_members_can_change_at_every_height() {
    survives(Scenario::RotatingMembers, &[|r| r.heights / 4, |r| r.crashes]);
}

#[test]
fn a_crash_at_every_log_boundary_is_survived() {
    for_each_seed(0..6, |seed| {
        let writes = run(Scenario::CrashAtWrite(0), seed).writes;
        assert!(writes > 40);
        for write in 1..=writes {
            assert_eq!(run(Scenario::CrashAtWrite(write), seed).crashes, 1, "write {write}");
        }
    });
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    for_each_seed(0..8, |seed| {
        for scenario in [Scenario::Equivocator, Scenario::Twins, Scenario::RotatingMembers] {
            let first = run(scenario, seed);
            assert_eq!(first, run(scenario, seed));
            assert_ne!(first.trace, run(scenario, seed + 1).trace);
        }
    });
}
