//! The classes with a roster, through losses, moves, cheats and deletion.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_node::{
    BucketSettings, Class, Client, Error, ObjectName, Offence, PutOptions, Shortfall, Stat,
};
use datacube_overlay::Id;
use datacube_rig::peers::{Corrupter, Freeloader};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, options, put, put_as};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, for_each_seed, simulate, simulate_with};
use datacube_storage::Reader;
use tokio::time::sleep;

use crate::audits::{is_member, watchers};
use crate::collection::outlast_read_grace;
use crate::failover::{TIMEOUT, simulate_settled, until_healed, views};
use crate::reshaping::{Objects, until_in_place};

const LISTED: [Class; 3] = [Class::Replicated, Class::Lean, Class::Archive];

pub(crate) async fn stat(client: &Client, name: &ObjectName) -> Stat {
    client.stat(&client.open(name).await.unwrap()).await.unwrap()
}

/// The holders of its first segment, those with a copy first.
pub(crate) fn holders(rig: &Rig, stat: &Stat) -> Vec<usize> {
    let (segment, mut seen) = (&stat.segments[0], BTreeSet::<&Id>::new());
    let all = segment.copies.iter().chain(segment.shards.iter().flatten());
    all.filter(|id| seen.insert(id)).map(|id| rig.number(id)).collect()
}

async fn holders_of(rig: &mut Rig, name: &ObjectName) -> Vec<usize> {
    let stat = stat(&rig.client(), name).await;
    holders(rig, &stat)
}

async fn store(rig: &mut Rig, classes: &[Class]) -> Objects {
    let mut objects = Objects::new();
    for class in classes {
        let (name, bytes) = (name(&class.to_string()), rig.rng.bytes(5 * SEGMENT_BYTES / 2));
        assert_eq!(put_as(&rig.client(), *class, &name, &bytes).await.unwrap().class, *class);
        objects.push((name, bytes));
    }
    objects
}

pub(crate) fn is_empty(rig: &Rig) -> bool {
    let running = (0..rig.size()).filter(|node| rig.node(*node).is_some());
    running
        .flat_map(|node| {
            [b"c", b"s", b"r"].map(|kind| rig.store(node).keys(kind, None, 1).unwrap())
        })
        .all(|keys| keys.is_empty())
}

#[test]
fn each_class_is_spread_as_soon_as_it_is_written_and_serves_ranges_and_deletion() {
    simulate_settled(1, 24, async |rig| {
        let (objects, client) = (store(rig, &LISTED).await, rig.client());
        for ((name, bytes), (copies, shards, nodes, survives)) in
            objects.iter().zip([(3, 0, 3, 2), (1, 24, 24, 2), (0, 14, 14, 7)])
        {
            let stat = stat(&client, name).await;
            assert!(
                stat.is_healthy() && stat.survives.is_some_and(|it| it.nodes >= survives),
                "{stat:?}"
            );
            assert_eq!(
                (
                    stat.segments[0].copies.len(),
                    stat.segments[0].shards.len(),
                    holders(rig, &stat).len()
                ),
                (copies, shards, nodes)
            );
            let clusters =
                BTreeSet::from_iter(holders(rig, &stat).iter().map(|node| rig.view(*node).span()));
            assert_eq!(clusters.len(), nodes.min(4));

            let object = client.open(name).await.unwrap();
            for range in [0..1, 5000..SEGMENT_BYTES + 7, bytes.len() - 1..bytes.len()] {
                let mut part = Vec::new();
                client
                    .read(&object, range.start as u64..range.end as u64, &mut part)
                    .await
                    .unwrap();
                assert!(part == bytes[range]);
            }
            assert!(client.verify(&object).await.unwrap().is_healthy());
        }
        sleep(Duration::from_secs(2 * TIMEOUT)).await;
        until_in_place(rig, &objects).await;
        for (name, _) in &objects {
            client.delete(name).await.unwrap();
        }
        sleep(Duration::from_secs(10)).await;
        outlast_read_grace().await;
        assert!(is_empty(rig));
    });
}

#[test]
fn a_range_of_a_long_segment_moves_only_what_covers_it() {
    simulate_settled(1, 14, async |rig| {
        let (bytes, mut options) = (rig.rng.bytes(1_000_000), PutOptions::default());
        for class in LISTED {
            let (client, mut part) = (rig.client(), Vec::new());
            options.class = Some(class);
            client.put(&name("long"), &bytes[..], &options).await.unwrap();
            let (object, before) = (
                client.open(&name("long")).await.unwrap(),
                rig.sim_network().body_bytes_to(&client.owner()),
            );
            client.read(&object, 999_000.., &mut part).await.unwrap();
            assert!(
                part == bytes[999_000..]
                    && rig.sim_network().body_bytes_to(&client.owner()) - before < 100_000
            );
        }
    });
}

#[test]
fn each_class_outlives_as_many_holders_as_it_says_and_heals() {
    for (seed, (class, lost)) in (1..).zip([
        (Class::Replicated, 2),
        (Class::Lean, 2),
        (Class::Archive, 2),
        (Class::Archive, 7),
    ]) {
        simulate_settled(seed, 24, async |rig| {
            let (name, bytes) = (name("one"), rig.rng.bytes(SEGMENT_BYTES));
            assert!(
                put_as(&rig.client(), class, &name, &bytes).await.unwrap().shortfalls.is_empty()
            );
            let before = stat(&rig.client(), &name).await;
            rig.destroy(&holders(rig, &before)[..lost]).await;
            assert!(get(&rig.client(), &name).await.unwrap() == bytes);
            assert!(!stat(&rig.client(), &name).await.is_healthy());
            until_healed(rig, &vec![(name, bytes)]).await;
        });
    }
}

#[test]
fn each_class_outlives_any_one_cluster() {
    for seed in 0..2 {
        simulate_settled(seed, 24, async |rig| {
            let objects = store(rig, &LISTED).await;
            let home = stat(&rig.client(), &objects[2].0).await.segments[0].key;
            rig.destroy(&rig.numbers(rig.network().owner(&home).view().members())).await;
            for (name, bytes) in &objects {
                assert!(get(&rig.client(), name).await.unwrap() == *bytes);
            }
            until_healed(rig, &objects).await;
        });
    }
}

#[test]
fn what_was_stored_on_few_nodes_spreads_as_they_split_and_gathers_as_they_merge() {
    simulate_settled(1, 4, async |rig| {
        let objects = store(rig, &LISTED).await;
        rig.grow(20).await;
        eventually("it had split", async || views(rig).len() == 4).await;
        // An object is healthy once it is within its caps, which is before it has spread all the way.
        for ((name, _), least) in objects.iter().zip([3, 21, 4]) {
            eventually(&format!("{name} was on {least} nodes of two clusters"), async || {
                until_in_place(rig, &objects).await;
                let spread = holders_of(rig, name).await;
                let spans = BTreeSet::from_iter(spread.iter().map(|node| rig.view(*node).span()));
                spread.len() >= least && spans.len() >= 2
            })
            .await;
        }
        for node in 0..22 {
            rig.leave(node).await;
        }
        until_in_place(rig, &objects).await;
    });
}

#[test]
fn an_absence_moves_nothing_and_a_node_that_returns_too_late_lets_go() {
    simulate_settled(1, 24, async |rig| {
        let objects = store(rig, &LISTED).await;
        let away = holders_of(rig, &objects[0].0).await[0];
        sleep(Duration::from_secs(TIMEOUT)).await;
        let before = rig.sim_network().traffic().body_bytes;
        rig.crash(away).await;
        sleep(Duration::from_secs(TIMEOUT / 3)).await;
        rig.restart(away).await;
        sleep(Duration::from_secs(TIMEOUT)).await;
        assert_eq!(rig.sim_network().traffic().body_bytes, before);

        rig.crash(away).await;
        eventually("it had departed", async || !is_member(rig, away)).await;
        until_in_place(rig, &objects).await;
        rig.restart(away).await;
        eventually("it was back", async || is_member(rig, away)).await;
        until_in_place(rig, &objects).await;
    });
}

#[test]
fn a_write_skips_holders_that_are_down_or_full() {
    let setup = Setup::of(16).with_timeout(600);
    simulate_with(1, setup, async |rig| {
        rig.options.capacity_bytes = Some(1);
        rig.grow(1).await;
        sleep(Duration::from_secs(20)).await;
        let down = (0..16).find(|node| !rig.view(*node).is_voter(&rig.key(*node))).unwrap();
        rig.crash(down).await;
        for class in LISTED {
            let (client, bytes) = (rig.client(), rig.rng.bytes(12 * SEGMENT_BYTES));
            assert_eq!(
                put_as(&client, class, &name("key"), &bytes).await.unwrap().shortfalls,
                [].into()
            );
            let stat = stat(&client, &name("key")).await;
            assert!(
                stat.segments.iter().all(|it| it.shards.iter().all(|holders| !holders.is_empty()))
            );
            assert!(
                stat.survives.unwrap().nodes >= 2
                    && get(&client, &name("key")).await.unwrap() == bytes
            );
        }
    });
}

#[test]
fn holders_that_cheat_are_caught_in_every_class() {
    for (class, offence) in [
        (Class::Replicated, Offence::WrongData),
        (Class::Lean, Offence::NotStoring),
        (Class::Archive, Offence::WrongData),
    ] {
        for_each_seed(1..2, |seed| {
            simulate_settled(seed, 14, async |rig| {
                let objects = store(rig, &[class]).await;
                let holders = holders_of(rig, &objects[0].0).await;
                // Audits take samples, so they find a holder of much the soonest.
                let count = |node, kind| rig.store(node).keys(kind, None, 99).unwrap().len();
                let held = |node: &usize| count(*node, b"s") + count(*node, b"c");
                let cheat = holders.into_iter().max_by_key(held).unwrap();
                let conduct = match offence {
                    Offence::WrongData => rig.corrupt_node(cheat, Corrupter::Data),
                    _ => rig.corrupt_node(cheat, Freeloader(rig.store(cheat))),
                };
                let client = rig.client();
                let object = client.open(&objects[0].0).await.unwrap();
                assert!(!client.verify(&object).await.unwrap().is_healthy());
                // Each round samples one part of one segment.
                for _ in 0..2 * TIMEOUT {
                    if watchers(rig, cheat, Some(offence)).await == 0 {
                        sleep(Duration::from_secs(5)).await;
                    }
                }
                assert!(watchers(rig, cheat, Some(offence)).await > 0);
                eventually("others had its share", async || {
                    client.verify(&object).await.unwrap().is_healthy()
                })
                .await;
                assert!(
                    conduct.offences() > 0
                        && (0..14).all(|node| node == cheat || is_member(rig, node))
                );
                rig.destroy(&[cheat]).await;
                until_in_place(rig, &objects).await;
            })
        });
    }
}

#[test]
fn both_sides_of_a_long_partition_keep_what_they_wrote_in_each_class() {
    simulate_settled(1, 14, async |rig| {
        let mut objects = store(rig, &LISTED).await;
        let sides = Vec::from_iter(views(rig).iter().map(|view| rig.numbers(view.members())));
        let cut_off = sides[0].iter().map(|node| rig.key(*node)).collect();
        rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
        sleep(Duration::from_secs(4 * TIMEOUT)).await;
        for (side, class) in sides.iter().flat_map(|side| LISTED.map(|class| (side[0], class))) {
            let (name, bytes) = (name(&format!("{class}-{side}")), rig.rng.bytes(SEGMENT_BYTES));
            put_as(&rig.client_beside(side, None), class, &name, &bytes).await.unwrap();
            objects.push((name, bytes));
        }
        rig.sim_network().set_faults(FaultProfile::default());
        crate::partitions::until_merged(rig).await;
        until_in_place(rig, &objects).await;
    });
}

#[test]
fn a_network_that_is_too_small_refuses_or_says_what_is_missing() {
    simulate(1, 2, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(SEGMENT_BYTES));
        let shortfalls = async |class| {
            put_as(&client, class, &name("key"), &bytes)
                .await
                .map(|it| Vec::from_iter(it.shortfalls))
        };
        assert_eq!(
            shortfalls(Class::Replicated).await.unwrap(),
            [Shortfall::Nodes { wanted: 3, found: 2 }]
        );
        assert_eq!(
            shortfalls(Class::Lean).await.unwrap(),
            [Shortfall::Nodes { wanted: 4, found: 2 }]
        );
        assert_eq!(shortfalls(Class::Auto).await.unwrap(), [Shortfall::Target]);
        assert!(
            shortfalls(Class::Archive).await.unwrap_err().to_string().contains("at least 4 nodes")
        );
        assert!(matches!(shortfalls(Class::Private).await, Err(Error::Cloud(_))));
        assert!(
            stat(&client, &name("key")).await.is_healthy()
                && get(&client, &name("key")).await.unwrap() == bytes
        );
    });
}

#[test]
fn auto_keeps_more_on_nodes_that_it_has_seen_to_be_down() {
    simulate_settled(1, 24, async |rig| {
        let (bytes, mut options) = (rig.rng.bytes(SEGMENT_BYTES), options());
        (options.class, options.nines) = (Some(Class::Auto), Some(7));
        let shards = async |rig: &mut Rig| {
            let stored = rig.client().put(&name("key"), &bytes[..], &options).await.unwrap();
            assert!(
                stored.class == Class::Archive
                    && stored.reason.unwrap().contains("cheapest that gives 7 nines")
            );
            stat(&rig.client(), &name("key")).await.segments[0].shards.len()
        };
        let steady = shards(rig).await;
        let spares = Vec::from_iter(views(rig).iter().flat_map(|view| rig.numbers(view.spares())));
        for _ in 0..8 {
            for node in &spares {
                rig.crash(*node).await;
            }
            sleep(Duration::from_secs(TIMEOUT * 2 / 3)).await;
            for node in &spares {
                rig.restart(*node).await;
            }
            sleep(Duration::from_secs(8)).await;
        }
        assert!(shards(rig).await > steady);
    });
}

#[test]
fn a_bucket_has_a_default_class_and_an_object_can_move_to_another() {
    simulate_settled(1, 8, async |rig| {
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(2 * SEGMENT_BYTES));
        let mut settings = BucketSettings::default();
        (settings.class, settings.copies) = (Class::Replicated, 2);
        put(&client, &name, &bytes).await.unwrap();
        client.configure_bucket(name.bucket(), &settings).await.unwrap();
        assert_eq!(rig.client().bucket(name.bucket()).await.unwrap().settings, settings);

        let old = client.open(&name).await.unwrap();
        sleep(Duration::from_secs(5)).await;
        assert_eq!(client.convert(&old, &options()).await.unwrap().class, Class::Replicated);
        let new = client.open(&name).await.unwrap();
        assert_eq!(
            (old.class(), new.class(), new.written()),
            (Class::Hybrid, Class::Replicated, old.written())
        );
        assert_eq!(stat(&client, &name).await.segments[0].copies.len(), 2);
        assert!(get(&client, &name).await.unwrap() == bytes);

        put(&client, &name, b"later").await.unwrap();
        assert!(matches!(client.convert(&new, &options()).await, Err(Error::Replaced)));
        assert_eq!(get(&client, &name).await.unwrap(), b"later");
        outlast_read_grace().await;
        eventually("nothing was left of the others", async || is_empty(rig)).await;
        assert!(matches!(client.convert(&new, &options()).await, Err(Error::Replaced)));
    });
}

#[test]
fn a_client_that_counted_too_few_nodes_for_archive_counts_again() {
    simulate_with(0, Setup::of(3), async |rig| {
        let (client, name) = (rig.client(), "bucket/key".parse().unwrap());
        let refused = put_as(&client, Class::Archive, &name, &[7; 5000]).await.unwrap_err();
        assert!(refused.to_string().contains("at least 4 nodes"), "{refused}");
        let node = rig.admit().await;
        rig.until_placed(node).await;
        put_as(&client, Class::Archive, &name, &[7; 5000]).await.unwrap();
    });
}
