//! Table 6 and figure 5: an upload whose holders slow down, with a new plan each time and without.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datacube_node::cloud::Cloud;
use datacube_node::{Class, PutOptions};
use datacube_planner::upload::{Holder, Timing};
use datacube_rig::workload::{get, name};
use datacube_rig::{FaultProfile, SeededRng, simulate};
use futures_util::future::join;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::scenarios::table_4;

/// When the paper's table has a holder slow down. It does not give which, or by how much.
const SLOWDOWNS: [f64; 7] = [0.33769, 1.44874, 1.59792, 3.1103, 6.14707, 10.5437, 11.1444];
/// Of 33 KiB each, so about 100 MiB.
const BLOCKS: u32 = 3000;

/// A plan, for as long as it was followed.
#[derive(Serialize)]
pub(super) struct Leg {
    pub(super) replans: bool,
    pub(super) from_second: f64,
    pub(super) to_second: f64,
    pub(super) blocks_sent_by_then: u32,
    /// For the cloud, the five peers, and those that have been added.
    megabits: String,
    packets: String,
    block_ms: f64,
    pub(super) retrievability: f64,
}

/// By our planner, under the paper's schedule and its rule for adding peers. At each slowdown one of the
/// first six holders falls to between 20 and 90% of its speed.
pub(super) fn planned(seed: u64, replans: bool, effort: u64) -> Result<Vec<Leg>> {
    let (mut rng, mut problem) = (SeededRng::new(seed), table_4(Timing::Ffdh));
    problem.effort = effort;
    let (mut packets, first) = (problem.solve()?.packets, problem.holders.clone());
    let (mut legs, mut now, mut sent) = (Vec::new(), 0.0, 0);
    for end in SLOWDOWNS.into_iter().chain([f64::INFINITY]) {
        let (from_second, block_seconds) = (now, problem.seconds(&packets));
        while now < end && sent < BLOCKS {
            (now, sent) = (now + block_seconds, sent + 1);
        }
        legs.push(Leg {
            replans,
            from_second,
            to_second: now,
            blocks_sent_by_then: sent,
            megabits: super::spaced(
                problem.holders.iter().map(|it| (it.bandwidth / 1e4).round() / 100.0),
            ),
            packets: super::spaced(packets.iter().map(|count| f64::from(*count))),
            block_ms: block_seconds * 1e3,
            retrievability: 1.0 - problem.risk_of(&packets),
        });
        if sent == BLOCKS {
            break;
        }
        problem.holders[rng.below(first.len())].bandwidth *= 0.2 + 0.7 * rng.fraction();
        // One more like the first peers makes up for what any of those can lose.
        let newcomer: Holder = first[1 + rng.below(first.len() - 1)];
        if replans {
            problem.holders.push(newcomer);
            packets = problem.solve()?.packets;
        }
    }
    Ok(legs)
}

/// The virtual seconds that the real client takes over a `private` object on 24 nodes, if its busiest
/// holder slows tenfold.
pub(super) fn on_nodes(seed: u64, replans: bool) -> Result<f64> {
    const NODES: usize = 24;
    const RATE: u64 = 20_000;
    simulate(seed, NODES, async |rig| {
        let (client, bytes, mut options) =
            (rig.client(), rig.rng.bytes(80 << 16), PutOptions::default());
        client.use_cloud(Cloud::in_memory(), 0.999);
        (options.class, options.segment_bytes, options.replans) =
            (Some(Class::Private), 1 << 16, replans);
        let (keys, sim_network) =
            (Vec::from_iter((0..NODES).map(|node| rig.key(node))), rig.sim_network());
        let mut profile = FaultProfile {
            bytes_per_second: keys.iter().map(|key| (*key, RATE)).collect(),
            ..FaultProfile::default()
        };
        sim_network.set_faults(profile.clone());
        let slow = async {
            sleep(Duration::from_secs(4)).await;
            let busiest = keys.iter().max_by_key(|key| sim_network.body_bytes_to(key));
            profile.bytes_per_second.extend(busiest.map(|key| (*key, RATE / 10)));
            sim_network.set_faults(profile);
        };
        let (started, name) = (Instant::now(), name("key"));
        let (stored, ()) = join(client.put(&name, &bytes[..], &options), slow).await;
        let seconds = started.elapsed().as_secs_f64();
        sim_network.set_faults(FaultProfile::default());
        let is_whole = stored.context("the upload failed")?.shortfalls.is_empty()
            && client.stat(&client.open(&name).await?).await?.is_healthy()
            && get(&client, &name).await? == bytes;
        ensure!(is_whole, "the upload fell short of its target");
        Ok(seconds)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times are virtual, and so the same on any machine.
    #[test]
    fn replanning_around_a_holder_that_slows_finishes_sooner_and_keeps_the_target() {
        let [with, without] = [true, false].map(|replans| on_nodes(1, replans).unwrap());
        assert!(with < without * 0.75, "{with} against {without}");
        let [with, without] = [true, false].map(|replans| planned(1, replans, 20_000).unwrap());
        assert!(with.last().unwrap().to_second < without.last().unwrap().to_second);
        assert!(with.iter().all(|leg| leg.retrievability >= 0.999_999));
    }
}
