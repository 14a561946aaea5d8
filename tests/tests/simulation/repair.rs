//! What repair costs, in what order it goes, and what it does when it cannot finish.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_node::ObjectName;
use datacube_overlay::Id;
use datacube_rig::peers::{Misbehaviour, wire};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put};
use datacube_rig::{Rig, Setup, eventually, simulate, simulate_with};
use datacube_storage::{Batch, Reader, Store};
use datacube_tests::idle;
use tokio::time::sleep;

use crate::audits::is_member;
use crate::failover::{TIMEOUT, simulate_settled, views};
use crate::reshaping::{Objects, until_in_place};

async fn store(rig: &mut Rig, count: usize, bytes: usize) -> Objects {
    let (client, objects) = (
        rig.client(),
        Objects::from_iter((0..count).map(|n| (name(&n.to_string()), rig.rng.bytes(bytes)))),
    );
    for (name, bytes) in &objects {
        put(&client, name, bytes).await.unwrap();
    }
    objects
}

async fn segment_of(rig: &mut Rig, name: &ObjectName) -> Id {
    let client = rig.client();
    client.stat(&client.open(name).await.unwrap()).await.unwrap().segments[0].key
}

fn data_bytes(rig: &Rig, node: usize) -> u64 {
    let keys = [b"c", b"s", b"b"]
        .into_iter()
        .flat_map(|kind| rig.store(node).keys(kind, None, usize::MAX).unwrap());
    keys.map(|key| rig.store(node).get(&key).unwrap().unwrap().len() as u64).sum()
}

/// Deletes a node's copy and shards of `segment`, or with none of all.
fn erase(rig: &Rig, node: usize, segment: Option<Id>) {
    let mut batch = Batch::new();
    for kind in [b"c", b"s"] {
        let prefix = [&kind[..], segment.as_ref().map_or(&[][..], |segment| &segment.0)].concat();
        rig.store(node)
            .keys(&prefix, None, usize::MAX)
            .unwrap()
            .into_iter()
            .for_each(|key| _ = batch.delete(key));
    }
    rig.store(node).write(batch).and(rig.store(node).sync()).unwrap();
}

fn moved(rig: &Rig) -> u64 {
    (0..rig.size()).map(|node| rig.sim_network().body_bytes_to(&rig.key(node))).sum()
}

#[test]
fn replacing_a_lost_spare_moves_little_more_than_it_held() {
    for nodes in [8, 12, 14, 24] {
        simulate_settled(1, nodes, async |rig| {
            let objects = store(rig, 4, 16 * SEGMENT_BYTES).await;
            until_in_place(rig, &objects).await;
            let spare = rig.numbers(rig.view(0).spares())[0];
            let (held, before) = (data_bytes(rig, spare), moved(rig));
            rig.destroy(&[spare]).await;
            eventually("it departed", async || !is_member(rig, spare)).await;
            until_in_place(rig, &objects).await;
            let ratio = (moved(rig) - before) as f64 / held as f64;
            println!("{nodes} nodes: {ratio:.3} times the {held} bytes that it held");
            assert!(ratio > 0.0 && ratio <= 1.2, "{nodes} nodes: {ratio}");
        });
    }
}

#[test]
fn a_core_with_no_copy_left_decodes_each_segment_once() {
    simulate(1, 8, async |rig| {
        let objects = store(rig, 1, 16 * SEGMENT_BYTES).await;
        until_in_place(rig, &objects).await;
        let shard_requests = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
        let counted = shard_requests.clone();
        rig.sim_network().block(move |_, frame| {
            use datacube_rig::peers::wire;
            let shards = wire::request::<(Id, Vec<u32>)>(&frame.head, wire::GET_SHARDS)
                .map_or(0, |(_, indices)| indices.len());
            counted.fetch_add(shards, std::sync::atomic::Ordering::Relaxed);
            false
        });
        for node in 0..4 {
            rig.crash(node).await;
            erase(rig, node, None);
        }
        for node in 0..4 {
            rig.restart(node).await;
        }
        rig.until_healthy(&[objects[0].0.clone()]).await;
        let per_segment = shard_requests.load(std::sync::atomic::Ordering::Relaxed) / 16;
        assert!(
            (16..24).contains(&per_segment),
            "{per_segment} shards were fetched for each segment"
        );
    });
}

#[test]
fn the_segments_nearest_to_loss_are_repaired_first() {
    simulate(1, 4, async |rig| {
        let objects = store(rig, 40, 5000).await;
        sleep(Duration::from_secs(10)).await;
        let mut worst = BTreeSet::new();
        for (name, _) in &objects[..3] {
            worst.insert(segment_of(rig, name).await);
        }
        rig.crash(0).await;
        erase(rig, 0, None);
        worst.iter().for_each(|segment| {
            [1, 2].into_iter().for_each(|node| erase(rig, node, Some(*segment)))
        });
        rig.restart(0).await;
        let copies = || rig.store(0).keys(b"c", None, 99).unwrap();
        while !worst.iter().all(|segment| copies().iter().any(|key| key.ends_with(&segment.0))) {
            assert!(copies().len() < 15, "others went first");
            sleep(Duration::from_millis(1)).await;
        }
    });
}

#[test]
fn segments_that_cannot_be_rebuilt_are_reported_and_hold_up_no_others() {
    simulate(1, 5, async |rig| {
        let (mut objects, client) = (store(rig, 30, 5000).await, rig.client());
        until_in_place(rig, &objects).await;
        let lost = objects.split_off(28);
        for (name, _) in &lost {
            let segment = segment_of(rig, name).await;
            (0..5).for_each(|node| erase(rig, node, Some(segment)));
        }
        // It is interrupted, and goes on with what is left.
        rig.destroy(&[0]).await;
        rig.restart(0).await;
        let copies = |rig: &Rig| rig.store(0).keys(b"c", None, 99).unwrap().len();
        while copies(rig) < 10 {
            sleep(Duration::from_millis(1)).await;
        }
        rig.crash(0).await;
        // Whatever was on its way to it is not counted.
        sleep(Duration::from_millis(10)).await;
        let (kept, before) = (copies(rig), rig.sim_network().body_bytes_to(&rig.key(0)));
        rig.restart(0).await;
        until_in_place(rig, &objects).await;
        eventually("it said so", async || {
            client.reports().await.unwrap()[&rig.id(0)].failing_repairs == 2
        })
        .await;
        sleep(Duration::from_secs(120)).await;
        let fetched = rig.sim_network().body_bytes_to(&rig.key(0)) - before;
        assert!(kept < 28 && fetched < (28 - kept as u64 + 1) * 5016, "{kept} {fetched}");
        assert_eq!(
            client.verify(&client.open(&lost[0].0).await.unwrap()).await.unwrap().survives,
            None
        );
    });
}

#[test]
fn a_node_that_keeps_flapping_costs_no_repair() {
    simulate_settled(1, 8, async |rig| {
        let objects = store(rig, 2, 8 * SEGMENT_BYTES).await;
        until_in_place(rig, &objects).await;
        let all = |rig: &Rig| Vec::from_iter((0..8).map(|node| data_bytes(rig, node)));
        let (before, epoch) = (all(rig), rig.view(0).roles_epoch());
        for node in [0, 7].repeat(5) {
            rig.crash(node).await;
            sleep(Duration::from_secs(TIMEOUT * 2 / 3)).await;
            assert_eq!(all(rig), before);
            rig.restart(node).await;
            sleep(Duration::from_secs(8)).await;
        }
        assert_eq!((all(rig), rig.view(0).roles_epoch()), (before, epoch));
    });
}

#[test]
fn shards_are_added_when_their_holders_are_full_and_then_serve() {
    simulate_with(1, Setup::of(24), async |rig| {
        rig.until_shaped(&["00", "01", "10", "11"]).await;
        let views = views(rig);
        rig.options.capacity_bytes = Some(1);
        for node in rig.numbers(views[3].spares()) {
            rig.crash(node).await;
            rig.restart(node).await;
        }
        let (client, objects) = (rig.client(), store(rig, 6, 5000).await);
        sleep(Duration::from_secs(30)).await;
        let mut extended = 0;
        for (name, bytes) in &objects {
            let object = client.open(name).await.unwrap();
            let segment = client.verify(&object).await.unwrap().segments.remove(0);
            if segment.shards.len() < 32 {
                continue;
            }
            // No copy is left, and too few of the first shards to decode.
            let doomed =
                (0..24u32).filter(|index| !segment.shards[*index as usize].is_empty()).skip(15);
            for node in 0..24 {
                let mut batch = Batch::new();
                batch.delete([b"c", &segment.key.0[..]].concat());
                doomed.clone().for_each(|index| {
                    _ = batch.delete([b"s", &segment.key.0[..], &index.to_be_bytes()].concat())
                });
                rig.store(node).write(batch).unwrap();
            }
            assert!(get(&client, name).await.unwrap() == *bytes);
            extended += 1;
        }
        assert!(extended > 0, "the first shards were always enough");
    });
}

#[test]
fn a_distant_home_is_told_when_a_keeper_has_lost_both_twins() {
    simulate_settled(1, 24, async |rig| {
        // Too many segments for the home cluster's periodic check to cover in the time allowed.
        let objects = store(rig, 1, 1).await;
        let mut options = datacube_node::PutOptions::default();
        options.segment_bytes = 4097;
        rig.client().put(&objects[0].0, &vec![1; 600 * 4097][..], &options).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        let spares = rig.numbers(rig.view(0).spares());
        rig.destroy(&spares).await;
        eventually("they departed", async || spares.iter().all(|node| !is_member(rig, *node)))
            .await;
        sleep(Duration::from_secs(TIMEOUT)).await;
        let client = rig.client();
        assert!(
            client.stat(&client.open(&objects[0].0).await.unwrap()).await.unwrap().is_healthy()
        );
    });
}

#[test]
fn stat_says_what_an_object_survives_and_repair_restores_it_at_once() {
    for (nodes, most, core, cluster) in
        [(1, 0, false, false), (4, 3, false, false), (8, 5, true, false), (24, 5, true, true)]
    {
        simulate_settled(1, nodes, async |rig| {
            let (objects, client) = (store(rig, 1, 5000).await, rig.client());
            until_in_place(rig, &objects).await;
            let object = client.open(&objects[0].0).await.unwrap();
            let stat = client.stat(&object).await.unwrap();
            let survives = stat.survives.unwrap();
            assert!(
                (most..=most + 1).contains(&survives.nodes)
                    && (survives.core, survives.cluster) == (core, cluster),
                "{survives:?}"
            );

            let victims = BTreeSet::from_iter(stat.segments[0].copies[1..].iter().copied());
            victims.iter().for_each(|id| _ = crate::durability::rot(rig, rig.number(id), b"c"));
            let verified = client.verify(&object).await.unwrap();
            assert_eq!(
                (verified.short_holders, verified.survives.unwrap().nodes),
                (victims.clone(), survives.nodes - victims.len())
            );
            assert!(client.repair(&object).await.unwrap().is_healthy());
        });
    }
}

#[test]
fn idle_traffic_does_not_grow_with_the_objects() {
    let [(_, few_frames, few_bytes), (_, frames, bytes)] =
        idle::measure(1, 12, vec![400, 1600])[..]
    else {
        unreachable!()
    };
    assert!(
        frames < few_frames * 1.25 && bytes < few_bytes * 1.25,
        "{few_frames} to {frames} frames, {few_bytes} to {bytes} bytes"
    );
}

#[test]
fn holders_that_kept_a_writer_waiting_are_given_their_shards_soon_after() {
    struct Stalling(Duration);
    impl Misbehaviour for Stalling {
        fn delay(&mut self, request: &bytes::Bytes) -> Duration {
            if wire::kind(request) == Some(wire::STORE_SHARE) { self.0 } else { Duration::ZERO }
        }
    }
    simulate_settled(1, 12, async |rig| {
        let stalls =
            Vec::from_iter((0..12).map(|n| rig.corrupt_node(n, Stalling(Duration::from_secs(20)))));
        let objects = store(rig, 1, SEGMENT_BYTES).await;
        assert!(stalls.iter().any(|conduct| conduct.offences() > 0));
        for node in 0..12 {
            let mut batch = Batch::new();
            for kind in [b"s", b"r"].iter().filter(|_| !rig.view(node).is_voter(&rig.key(node))) {
                rig.store(node)
                    .keys(*kind, None, 999)
                    .unwrap()
                    .into_iter()
                    .for_each(|key| _ = batch.delete(key));
            }
            rig.store(node).write(batch).unwrap();
        }
        // A writer would back off from them for ten minutes, which is longer than this waits.
        until_in_place(rig, &objects).await;
    });
}
