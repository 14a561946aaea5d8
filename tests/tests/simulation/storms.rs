//! Whole nodes under seeded loss, delay, partitions and power cuts, while clients write and read.

use std::time::Duration;

use datacube_rig::workload::{Register, name, put};
use datacube_rig::{
    FaultProfile, Rig, Setup, Traffic, eventually, for_each_seed, simulate, simulate_with,
};
use futures_util::future::{join, join_all};
use tokio::time::{Instant, sleep};

#[derive(Debug, PartialEq)]
struct Report {
    trace: blake3::Hash,
    traffic: Traffic,
    lost_writes: usize,
    acknowledged: u64,
}

fn storm(seed: u64) -> Report {
    let mut setup = Setup::of([3, 4, 5, 6, 8][seed as usize % 5]);
    setup.options.kept_decisions = 8;
    simulate_with(seed, setup, async |rig| {
        let (registers, end) =
            (["a", "b"].map(Register::new), Instant::now() + Duration::from_secs(40));
        let clients = registers
            .iter()
            .map(|register| register.exercise(rig.client(), rig.client(), end, rig.rng.next_u64()));
        let clients = join_all(clients.collect::<Vec<_>>());
        // A node that is still joining when the storm starts changes the view in the midst of it.
        rig.admit().await;
        let (_, lost_writes) = join(clients, wreak_havoc(rig, end)).await;
        let acknowledged = registers.iter().map(|register| register.writes.get()).sum();

        let client = rig.client();
        for register in &registers {
            eventually("the name could be read", async || register.read(&client).await).await;
            eventually("the name could be written", async || {
                register.write(&client).await && !register.is_deleted()
            })
            .await;
            assert!(register.read(&client).await);
        }
        rig.until_healthy(&registers.map(|register| register.name)).await;
        Report {
            trace: rig.sim_network().trace(),
            traffic: rig.sim_network().traffic(),
            lost_writes,
            acknowledged,
        }
    })
}

/// Returns how many unsynced writes the power cuts lost.
async fn wreak_havoc(rig: &mut Rig, end: Instant) -> usize {
    let (mut profile, mut lost_writes) = (FaultProfile::default(), 0);
    while Instant::now() < end {
        let node = rig.rng.below(rig.size());
        match rig.rng.below(10) {
            0 => {
                (profile.loss_percent, profile.jitter_millis) =
                    (rig.rng.below(15), rig.rng.below(600) as u64)
            }
            1 => _ = profile.cut_off.insert(rig.key(node)),
            2 | 3 => profile.cut_off.clear(),
            4..=6 => {
                // The moment that matters is the one in which a node has something to lose.
                for _ in (0..1000).take_while(|_| rig.store(node).unsynced_batches() == 0) {
                    sleep(Duration::from_millis(1)).await;
                }
                lost_writes += rig.crash(node).await;
            }
            _ => restart_all(rig).await,
        }
        rig.sim_network().set_faults(profile.clone());
        sleep(rig.rng.millis(1..2000)).await;
    }
    rig.sim_network().set_faults(FaultProfile::default());
    restart_all(rig).await;
    lost_writes
}

async fn restart_all(rig: &mut Rig) {
    for node in 0..rig.size() {
        rig.restart(node).await;
    }
}

#[test]
fn names_stay_linearizable_through_a_storm_and_everything_heals_after_it() {
    let mut reports = Vec::new();
    for_each_seed(0..60, |seed| reports.push(storm(seed)));
    let counts: [fn(&Report) -> u64; 4] =
        [|r| r.traffic.lost, |r| r.traffic.blocked, |r| r.lost_writes as u64, |r| r.acknowledged];
    for count in counts {
        let runs = reports.iter().filter(|report| count(report) > 0).count();
        assert!(
            runs >= reports.len() / 2,
            "a fault fired in only {runs} of {} runs",
            reports.len()
        );
    }
}

#[test]
fn the_same_seed_gives_the_same_frames_at_the_same_times() {
    for_each_seed(0..5, |seed| assert_eq!(storm(seed), storm(seed)));
    assert_ne!(storm(0).trace, storm(5).trace);
}

#[test]
fn an_idle_cluster_sends_no_agreement_messages_even_with_a_member_dead() {
    simulate(1, 8, async |rig| {
        let client = rig.client();
        let sent = async || {
            client
                .reports()
                .await
                .unwrap()
                .values()
                .map(|report| report.agreement_messages)
                .sum::<u64>()
        };
        // With a member dead, the last decision is to have a spare stand in for it.
        for (dead, settling) in [(None, 1), (Some(0), 160)] {
            if let Some(node) = dead {
                rig.crash(node).await;
            }
            let before = sent().await;
            put(&client, &name("key"), b"wakes the core").await.unwrap();
            sleep(Duration::from_secs(settling)).await;
            let after = sent().await;
            sleep(Duration::from_secs(600)).await;
            assert!(after > before);
            assert_eq!(sent().await, after);
        }
    });
}
