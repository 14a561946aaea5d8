//! The power failing on every node at once, at each write and flush in turn.

use std::time::Duration;

use datacube_node::Error;
use datacube_rig::workload::{get, name, put};
use datacube_rig::{Rig, simulate};
use tokio::time::sleep;

/// The lengths that one name has in turn: inline, in a segment, and deleted.
const VERSIONS: [Option<usize>; 3] = [Some(100), Some(6000), None];

fn contents(version: usize) -> Option<Vec<u8>> {
    VERSIONS[version].map(|length| vec![version as u8; length])
}

/// Returns whether the power failed before the last version had been acknowledged.
async fn cut_after(rig: &mut Rig, steps: u32) -> bool {
    let (client, power, mut acknowledged) = (rig.client(), rig.power.clone(), 0);
    put(&client, &name("key"), &contents(0).unwrap()).await.unwrap();
    power.fail_after(steps);
    let supply = power.clone();
    rig.sim_network().block(move |_, _| supply.has_failed());
    let write = async {
        for version in 1..VERSIONS.len() {
            let outcome = match contents(version) {
                Some(bytes) => put(&client, &name("key"), &bytes).await.map(drop),
                None => client.delete(&name("key")).await,
            };
            assert!(outcome.is_ok() || power.has_failed());
            acknowledged += usize::from(outcome.is_ok());
        }
    };
    let failure = async {
        while !power.has_failed() {
            sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        biased;
        () = failure => {}
        () = write => return false,
    }
    drop(client);

    for node in 0..rig.size() {
        rig.crash(node).await;
    }
    power.restore();
    for node in 0..rig.size() {
        rig.restart(node).await;
    }
    let client = rig.client();
    let found = match get(&client, &name("key")).await {
        Err(Error::NotFound) => None,
        found => Some(found.unwrap()),
    };
    assert!([acknowledged, acknowledged + 1].map(contents).contains(&found), "after {steps} steps");
    put(&client, &name("other"), b"it needs no help").await.unwrap();
    true
}

fn cuts_survived(nodes: usize) -> usize {
    (0..).take_while(|&steps| simulate(0, nodes, async |rig| cut_after(rig, steps).await)).count()
}

#[test]
fn a_lone_node_loses_nothing_acknowledged_wherever_the_power_fails() {
    assert!(cuts_survived(1) > 10);
}

#[test]
fn a_core_and_its_spare_lose_nothing_acknowledged_wherever_the_power_fails() {
    let cuts = cuts_survived(5);
    println!("the power failed at each of {cuts} writes and flushes");
    assert!(cuts > 100);
}
