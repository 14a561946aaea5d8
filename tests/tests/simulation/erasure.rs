//! The `erasure` class, at the default timeout: its shapes, its costs, and what it survives.

use std::cell::Cell;
use std::time::Duration;

use datacube_node::{Class, Client, Error, ObjectName, PutOptions, Stat};
use datacube_protocol::Level;
use datacube_rig::peers::Dawdler;
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put, put_as};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, for_each_seed, simulate_with};
use datacube_tests::scenario::{self, Counts};
use futures_util::future::join;
use tokio::time::{Instant, sleep};

use crate::classes::{holders, stat};
use crate::reshaping::{Objects, until_in_place};

const MIB: usize = 1 << 20;

pub(crate) fn erasure(nodes: usize) -> Setup {
    Setup::of(nodes).with_class(Class::Erasure)
}

/// The most shards that any segment has on disk, and how many nodes the object can lose.
fn shape(stat: &Stat) -> (usize, usize) {
    let shards = stat.segments.iter().map(|segment| segment.shards.iter().flatten().count());
    (shards.max().unwrap(), stat.survives.map_or(0, |it| it.nodes))
}

async fn until_shaped(rig: &mut Rig, name: &ObjectName, shards: usize, losses: usize) {
    let client = rig.client();
    let what = format!("{name} had {shards} shards, and could lose {losses} nodes");
    eventually(&what, async || {
        let stat = stat(&client, name).await;
        stat.is_healthy() && shape(&stat).0 == shards && shape(&stat).1 >= losses
    })
    .await;
}

pub(crate) async fn check_all(client: &Client, objects: &Objects) {
    for (name, bytes) in objects {
        assert!(get(client, name).await.unwrap() == *bytes, "{name}");
        let mut part = Vec::new();
        client.read(&client.open(name).await.unwrap(), 50..90, &mut part).await.unwrap();
        assert_eq!(part, bytes[50..90]);
    }
}

#[test]
fn what_one_node_stored_has_the_shape_for_each_size_as_the_network_grows_and_shrinks() {
    for_each_seed(0..1, |seed| {
        simulate_with(seed, Setup { scatters: seed > 0, ..erasure(1) }, async |rig| {
            let (name, bytes) = (name("key"), rig.rng.bytes(3 * SEGMENT_BYTES));
            put(&rig.client(), &name, &bytes).await.unwrap();
            let (reader, is_over, reads) = (rig.client(), Cell::new(false), Cell::new(0));
            let read = async {
                while !is_over.get() {
                    assert!(get(&reader, &name).await.unwrap() == bytes);
                    reads.set(reads.get() + 1);
                    sleep(Duration::from_millis(700)).await;
                }
            };
            let expected = |nodes: usize| match nodes {
                1..=5 => [(24, 0), (48, 1), (72, 2), (48, 2), (40, 2)][nodes - 1],
                _ => (36, if nodes < 12 { 2 } else { 3 }),
            };
            let reshape = async {
                for nodes in 1..=24 {
                    rig.grow(nodes - rig.size()).await;
                    until_shaped(rig, &name, expected(nodes).0, expected(nodes).1).await;
                }
                let client = rig.client();
                eventually("it could lose a cluster", async || {
                    rig.network().clusters().len() < 4
                        || stat(&client, &name).await.survives.is_some_and(|it| it.cluster)
                })
                .await;
                let mut nodes = Vec::from_iter(0..24);
                while nodes.len() > 3 {
                    let node = nodes.swap_remove(rig.rng.below(nodes.len()));
                    rig.leave(node).await;
                    until_shaped(rig, &name, expected(nodes.len()).0, expected(nodes.len()).1)
                        .await;
                }
                is_over.set(true);
            };
            join(read, reshape).await;
            assert!(reads.get() > 100);
        });
    });
}

#[test]
fn what_is_written_among_faults_outlives_three_nodes_a_site_or_a_cluster() {
    let mut total = Counts::default();
    for_each_seed(0..6, |seed| {
        scenario::erasure::run(seed).0.into_iter().for_each(|(what, times)| total.add(what, times));
    });
    for what in ["crashes", "frames blocked", "writes", "nodes destroyed", "nodes turned hostile"] {
        assert!(total.0.get(what).is_some_and(|times| *times > 0), "there were no {what}: {total}");
    }
}

#[test]
fn a_write_while_holders_are_down_or_slow_is_safe_at_once_and_gets_its_shape_later() {
    for (nodes, is_slow) in [(6, false), (6, true), (8, false)] {
        simulate_with(1, erasure(nodes), async |rig| {
            put(&rig.client(), &name("first"), b"makes the bucket").await.unwrap();
            let away = rig.numbers(rig.view(0).spares());
            let keys = Vec::from_iter(away.iter().map(|node| rig.key(*node)));
            if is_slow {
                let bytes_per_second = keys.iter().map(|key| (*key, 10)).collect();
                rig.sim_network()
                    .set_faults(FaultProfile { bytes_per_second, ..Default::default() });
            } else {
                for node in &away {
                    rig.crash(*node).await;
                }
            }
            let (client, name, bytes) =
                (rig.client(), name("key"), rig.rng.bytes(2 * SEGMENT_BYTES));
            let started = Instant::now();
            put(&client, &name, &bytes).await.unwrap();
            assert!(started.elapsed() < Duration::from_secs(20), "{:?}", started.elapsed());
            let written = stat(&client, &name).await;
            assert!(holders(rig, &written).iter().all(|node| !away.contains(node)));
            assert_eq!(shape(&written), (48, 2));

            rig.sim_network().set_faults(Default::default());
            for node in away.iter().filter(|_| !is_slow) {
                rig.restart(*node).await;
            }
            until_shaped(rig, &name, 36, 2).await;
            until_in_place(rig, &vec![(name, bytes)]).await;
        });
    }
}

#[test]
fn a_write_that_would_not_outlive_one_node_fails() {
    simulate_with(1, erasure(2), async |rig| {
        put(&rig.client(), &name("first"), b"makes the bucket").await.unwrap();
        let other = rig.key(1);
        rig.sim_network().block(move |to, frame| *to == other && !frame.body.is_empty());
        let refused = put(&rig.client(), &name("key"), &[7; 9000]).await.unwrap_err();
        assert!(refused.to_string().contains("too few nodes took the shards"), "{refused}");
        assert!(matches!(get(&rig.client(), &name("key")).await, Err(Error::NotFound)));
    });
}

#[test]
fn a_put_sends_its_data_one_and_a_half_times_and_a_read_only_what_it_needs() {
    simulate_with(1, erasure(12), async |rig| {
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(8 * MIB));
        put(&client, &name, b"makes the bucket").await.unwrap();
        sleep(Duration::from_secs(10)).await;
        let network = rig.sim_network();
        let sent = || network.traffic().body_bytes + network.traffic().head_bytes;
        let before = sent();
        client.put(&name, &bytes[..], &PutOptions::default()).await.unwrap();
        let put = (sent() - before) as f64 / bytes.len() as f64;
        assert!((1.5..1.55).contains(&put), "{put}");
        assert!(stat(&client, &name).await.stored_bytes < (8 * MIB) as u64 * 151 / 100);

        let object = client.open(&name).await.unwrap();
        for (range, most) in
            [(0..8 * MIB, 8 * MIB * 101 / 100), (5 * MIB..5 * MIB + 4096, 100 << 10)]
        {
            let (before, mut read) = (network.traffic().body_bytes, Vec::new());
            client.read(&object, range.start as u64..range.end as u64, &mut read).await.unwrap();
            assert!(read == bytes[range] && network.traffic().body_bytes - before <= most as u64);
        }
        for start in (0..8 * MIB - 400_000).step_by(333_333) {
            let mut read = Vec::new();
            client.read(&object, start as u64..start as u64 + 400_000, &mut read).await.unwrap();
            assert!(read == bytes[start..start + 400_000]);
        }
    });
}

#[test]
fn a_read_races_a_slow_holder_with_parity() {
    simulate_with(1, erasure(12), async |rig| {
        let (name, bytes) = (name("key"), rig.rng.bytes(SEGMENT_BYTES));
        put(&rig.client(), &name, &bytes).await.unwrap();
        let written = stat(&rig.client(), &name).await;
        let slow = rig.corrupt_node(holders(rig, &written)[0], Dawdler(Duration::from_secs(60)));
        let started = Instant::now();
        check_all(&rig.client(), &vec![(name, bytes)]).await;
        assert!(slow.offences() > 0 && started.elapsed() < Duration::from_secs(4));
    });
}

#[test]
fn repair_decodes_a_segment_once_however_many_nodes_lack_shards_and_every_node_helps() {
    simulate_with(1, erasure(10), async |rig| {
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(60 * 100_000));
        let mut options = PutOptions::default();
        options.segment_bytes = 100_000;
        client.put(&name, &bytes[..], &options).await.unwrap();
        sleep(Duration::from_secs(5)).await;
        let victim = rig.numbers(rig.view(0).spares())[0];
        let others = Vec::from_iter((0..10).filter(|node| *node != victim));
        let received = |rig: &Rig| {
            Vec::from_iter(others.iter().map(|it| rig.sim_network().body_bytes_to(&rig.key(*it))))
        };
        let before = received(rig);
        rig.destroy(&[victim]).await;
        client.declare_dead(&rig.admission(), &[rig.id(victim)], false).await.unwrap();
        until_shaped(rig, &name, 36, 2).await;

        let each = Vec::from_iter(
            received(rig)
                .iter()
                .zip(before)
                .map(|(now, then)| (now - then) as f64 / bytes.len() as f64),
        );
        assert!((0.8..1.2).contains(&each.iter().sum::<f64>()), "{each:?}");
        assert!(each.iter().all(|share| (0.02..0.3).contains(share)), "{each:?}");
    });
}

#[test]
fn a_network_at_level_one_refuses_the_class_by_name() {
    let mut setup = Setup::of(1);
    setup.options.highest_level = Level::ONE;
    simulate_with(1, setup, async |rig| {
        for bytes in [&[7; 9000][..], b"small"] {
            let refused = put_as(&rig.client(), Class::Erasure, &name("key"), bytes).await;
            assert!(matches!(refused, Err(Error::NeedsUpgrade { level: 2, .. })), "{refused:?}");
        }
    });
}
