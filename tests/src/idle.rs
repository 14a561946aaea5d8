//! What a network sends when nothing is happening.

use std::time::Duration;

use datacube_rig::workload::put;
use datacube_rig::{Rig, Traffic, eventually, simulate};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

/// Long enough for every routing table to have been gone through twice.
const SETTLING: Duration = Duration::from_secs(65);
/// Long enough for each node to audit each log that it follows twice.
const IDLE: Duration = Duration::from_secs(180);
const BUCKETS: usize = 16;
const WRITES_AT_ONCE: usize = 256;

/// The frames and the bytes that a node sends in a second, once the network has settled.
pub async fn traffic(rig: &Rig) -> (f64, f64) {
    sleep(SETTLING).await;
    let before = rig.sim_network().traffic();
    sleep(IDLE).await;
    let after = rig.sim_network().traffic();
    let bytes = |traffic: Traffic| traffic.head_bytes + traffic.body_bytes + traffic.proof_bytes;
    let rate = |count: u64| count as f64 / rig.size() as f64 / IDLE.as_secs_f64();
    (rate(after.frames - before.frames), rate(bytes(after) - bytes(before)))
}

/// For each number of `objects`, that number and the [`traffic`] with so many stored. One in five
/// has a segment, and the rest are inline.
pub fn measure(seed: u64, nodes: usize, mut objects: Vec<usize>) -> Vec<(usize, f64, f64)> {
    objects.sort_unstable();
    simulate(seed, nodes, async |rig| {
        let (client, mut figures, mut stored) = (&rig.client(), Vec::new(), 0);
        for count in objects {
            let write = |number: usize| async move {
                let name =
                    format!("bucket-{}/{number}", number % BUCKETS).parse().expect("it is valid");
                put(client, &name, &vec![1; if number.is_multiple_of(5) { 5000 } else { 100 }])
                    .await
                    .expect("it is stored");
            };
            stream::iter(std::mem::replace(&mut stored, count)..count)
                .for_each_concurrent(WRITES_AT_ONCE, write)
                .await;
            eventually("the nodes had nothing left to check", async || {
                client
                    .reports()
                    .await
                    .is_ok_and(|reports| reports.values().all(|report| !report.is_moving_data))
            })
            .await;
            let (frames, bytes) = traffic(rig).await;
            figures.push((count, frames, bytes));
        }
        figures
    })
}
