//! The `archive` class: its cache, and its four ways to repair.

use std::time::Duration;

use bytes::Bytes;
use datacube_node::{Class, Offence, PutOptions, SEGMENT_BYTES};
use datacube_overlay::transport::Frame;
use datacube_rig::peers::{Misbehaviour, wire};
use datacube_rig::workload::{get, name};
use datacube_rig::{Rig, eventually};
use datacube_storage::{Batch, Reader, Store};
use tokio::time::sleep;

use crate::audits::watchers;
use crate::classes::{holders, stat};
use crate::failover::simulate_settled;

/// Stores one whole segment, and returns its bytes and its holders.
async fn store(rig: &mut Rig) -> (Vec<u8>, Vec<usize>) {
    let (bytes, mut options) = (rig.rng.bytes(SEGMENT_BYTES), PutOptions::default());
    options.class = Some(Class::Archive);
    rig.client().put(&name("key"), &bytes[..], &options).await.unwrap();
    sleep(Duration::from_secs(10)).await;
    let stat = stat(&rig.client(), &name("key")).await;
    (bytes, holders(rig, &stat))
}

/// The shards made so far from a node's own cache, the last reader's, by regeneration and by decoding.
async fn ways(rig: &mut Rig) -> [u64; 4] {
    let reports = rig.client().reports().await.unwrap();
    let counts = reports.values().map(|report| report.archive_repairs);
    counts.fold([0; 4], |[a, b, c, d], it| {
        [a + it.own_cache, b + it.last_reader, c + it.regenerated, d + it.reconstructed]
    })
}

/// Has `nodes` lose their shards, and waits until the network has repaired them by itself. Returns
/// the bytes that the repair moved, including the heads of its calls, as a fraction of the segment.
async fn lose(rig: &mut Rig, nodes: &[usize]) -> f64 {
    let shards = |rig: &Rig, node: &usize| rig.store(*node).keys(b"s", None, 99).unwrap();
    let heads = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let (counted, before) = (heads.clone(), rig.sim_network().traffic().body_bytes);
    rig.sim_network().block(move |_, frame| {
        let is_repair = !frame.body.is_empty()
            || matches!(
                wire::kind(&frame.head),
                Some(wire::GET_REPAIR_BLOCK | wire::GET_SHARDS | wire::GET_HOLDINGS)
            );
        counted.fetch_add(
            frame.head.len() * usize::from(is_repair),
            std::sync::atomic::Ordering::Relaxed,
        );
        false
    });
    for node in nodes {
        rig.store(*node).write(Batch::new().delete(shards(rig, node).remove(0)).clone()).unwrap();
    }
    eventually("they had them again", async || {
        nodes.iter().all(|node| !shards(rig, node).is_empty())
    })
    .await;
    let moved = rig.sim_network().traffic().body_bytes - before
        + heads.load(std::sync::atomic::Ordering::Relaxed) as u64;
    println!(
        "repairing {} moved {:.4} of the segment",
        nodes.len(),
        moved as f64 / SEGMENT_BYTES as f64
    );
    moved as f64 / SEGMENT_BYTES as f64
}

/// Reads the object with a new client, and returns the nodes that were sent data meanwhile.
async fn read(rig: &mut Rig, bytes: &[u8]) -> Vec<usize> {
    let received = |rig: &Rig| {
        Vec::from_iter((0..rig.size()).map(|node| rig.sim_network().body_bytes_to(&rig.key(node))))
    };
    let before = received(rig);
    assert!(get(&rig.client(), &name("key")).await.unwrap() == bytes);
    (0..rig.size())
        .zip(received(rig))
        .filter(|(node, now)| *now > before[*node])
        .map(|(node, _)| node)
        .collect()
}

#[test]
fn repair_takes_the_cheapest_of_its_four_ways() {
    simulate_settled(1, 14, async |rig| {
        let (bytes, holders) = store(rig).await;
        assert!((0.26..=0.28).contains(&lose(rig, &holders[..1]).await));
        assert_eq!(ways(rig).await, [0, 0, 1, 0]);

        let [reader] = read(rig, &bytes).await[..] else { panic!("one node reads for the client") };
        let others = Vec::from_iter(holders.into_iter().filter(|node| *node != reader));
        assert!((0.14..=0.15).contains(&lose(rig, &others[..1]).await));
        assert_eq!(ways(rig).await, [0, 1, 1, 0]);
        assert!(lose(rig, &[reader]).await < 0.001);
        assert_eq!(ways(rig).await, [1, 1, 1, 0]);

        // That empties its cache, and its counts. With two shards gone, there are too few helpers.
        rig.crash(reader).await;
        rig.restart(reader).await;
        sleep(Duration::from_secs(10)).await;
        assert!(lose(rig, &others[..2]).await >= 1.0);
        assert!(
            ways(rig).await[3] >= 1 && get(&rig.client(), &name("key")).await.unwrap() == bytes
        );
    });
}

#[test]
fn a_second_reader_is_served_by_the_node_that_read_for_the_first() {
    simulate_settled(1, 24, async |rig| {
        let (bytes, _) = store(rig).await;
        assert_eq!(read(rig, &bytes).await.len(), 1);
        let before = rig.sim_network().traffic().body_bytes;
        assert!(read(rig, &bytes).await.is_empty());
        assert_eq!(
            (rig.sim_network().traffic().body_bytes - before) / 4096,
            SEGMENT_BYTES as u64 / 4096
        );
    });
}

#[test]
fn a_departed_holders_shard_is_regenerated_on_another_node() {
    simulate_settled(1, 24, async |rig| {
        let (_, holders) = store(rig).await;
        let before = rig.sim_network().traffic().body_bytes;
        rig.destroy(&holders[3..4]).await;
        rig.until_healthy(&[name("key")]).await;
        let moved = (rig.sim_network().traffic().body_bytes - before) as f64 / SEGMENT_BYTES as f64;
        assert!(moved <= 0.28 && ways(rig).await == [0, 0, 1, 0], "{moved}");
    });
}

#[test]
fn a_malicious_helper_is_caught_and_left_out() {
    struct FalseHelper;
    impl Misbehaviour for FalseHelper {
        fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
            let mut body = honest.body.to_vec();
            body.iter_mut()
                .take(usize::from(wire::kind(request) == Some(wire::GET_REPAIR_BLOCK)))
                .for_each(|byte| *byte ^= 1);
            Some(Frame { head: honest.head.clone(), body: body.into() })
        }
    }
    simulate_settled(1, 14, async |rig| {
        let (_, holders) = store(rig).await;
        let malicious = rig.corrupt_node(holders[5], FalseHelper);
        for _ in 0..2 {
            lose(rig, &holders[..1]).await;
            rig.crash(holders[0]).await;
            rig.restart(holders[0]).await;
            sleep(Duration::from_secs(10)).await;
            assert_eq!(malicious.offences(), 1);
        }
        for node in 0..14 {
            assert_eq!(
                watchers(rig, node, Some(Offence::WrongHelp)).await,
                usize::from(node == holders[5])
            );
        }
        let client = rig.client();
        assert!(
            client.verify(&client.open(&name("key")).await.unwrap()).await.unwrap().is_healthy()
        );
    });
}

#[test]
fn the_last_reader_is_found_while_any_seat_of_the_home_remembers_it() {
    simulate_settled(1, 14, async |rig| {
        let (bytes, _) = store(rig).await;
        let [reader] = read(rig, &bytes).await[..] else { panic!("one node reads for the client") };
        let key = stat(&rig.client(), &name("key")).await.segments[0].key;
        let mut seats = rig.numbers(rig.network().owner(&key).view().core());
        seats.sort_by_key(|seat| *seat != reader);
        for seat in seats.split_off(1) {
            rig.crash(seat).await;
            rig.restart(seat).await;
            sleep(Duration::from_secs(2)).await;
        }
        for _ in 0..8 {
            assert!(read(rig, &bytes).await.is_empty(), "a node had to fetch shards");
        }
    });
}
