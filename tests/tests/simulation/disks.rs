//! Disks that are new, full or failing, at the default membership timeout.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_node::{Class, Client, Error, ObjectName, Refusal, Shortfall, program};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put, put_as};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, for_each_seed, simulate, simulate_with};
use datacube_storage::{Batch, Reader, Store};
use datacube_tests::routine::{self, Fleet};
use datacube_tests::scenario::{Counts, is_settled};
use tokio::time::sleep;

use crate::classes::{holders, stat};
use crate::failover::views;

/// Runs `test` on two clusters of six.
pub(crate) fn on_twelve(test: impl AsyncFnOnce(&mut Rig)) {
    simulate(1, 12, async |rig| {
        eventually("it had split", async || views(rig).len() == 2 && is_settled(rig)).await;
        sleep(Duration::from_secs(60)).await;
        test(rig).await;
    });
}

/// The name of `key` in a bucket whose home is the cluster of `node`.
pub(crate) async fn name_at(rig: &mut Rig, node: usize, key: &str) -> ObjectName {
    let client = rig.client();
    for bucket in 0.. {
        let name: ObjectName = format!("bucket-{bucket}/{key}").parse().unwrap();
        put_as(&client, Class::Hybrid, &name, b"").await.unwrap();
        if stat(&client, &name).await.home == rig.view(node).label() {
            return name;
        }
    }
    unreachable!()
}

async fn degraded_items(client: &Client) -> Option<u64> {
    program::status(client).await.0.short_items()
}

#[test]
fn a_fleet_recovers_from_each_routine_fault_in_minutes() {
    let mut total = Counts::default();
    for_each_seed(4..10, |seed| {
        routine::run(seed).0.into_iter().for_each(|(what, times)| total.add(what, times));
    });
    let faults = ["disks replaced", "disks filled", "read errors", "bytes on slow links"];
    for what in faults.into_iter().chain(["shortfalls", "private repairs"]) {
        assert!(total.0.get(what).is_some_and(|times| *times > 0), "there were no {what}: {total}");
    }
}

#[test]
fn every_disk_can_be_replaced_as_soon_as_the_last_is_ready() {
    on_twelve(async |rig| {
        let mut fleet = Fleet::default();
        for _ in 0..100 {
            fleet.store(rig, Class::Replicated, 5000).await.unwrap();
        }
        for _ in 0..3 {
            fleet.store_each(rig).await.into_iter().for_each(|stored| _ = stored.unwrap());
        }
        for node in 0..12 {
            rig.replace_disk(node).await;
            assert!(!rig.is_ready(node));
            Fleet::until_ready(rig, node).await;
            fleet.heed_status(rig).await;
        }
        assert!(fleet.repairs > 0);
        fleet.verify(rig).await;
    });
}

#[test]
fn a_new_disk_is_not_ready_while_the_only_other_copy_is_away_even_across_a_restart() {
    on_twelve(async |rig| {
        let (client, name) = (rig.client(), name_at(rig, 0, "key").await);
        let mut options = datacube_rig::workload::options();
        (options.class, options.copies) = (Some(Class::Replicated), Some(2));
        client.put(&name, &rig.rng.bytes(5000)[..], &options).await.unwrap();
        let [away, replaced] = holders(rig, &stat(&client, &name).await)[..] else { panic!() };

        rig.crash(away).await;
        rig.replace_disk(replaced).await;
        for _ in 0..2 {
            sleep(Duration::from_secs(120)).await;
            let reason = rig.node(replaced).unwrap().readiness().unwrap_err();
            assert_eq!(reason, "it has yet to fetch its share of 1 item");
            rig.crash(replaced).await;
            rig.restart(replaced).await;
        }
        rig.restart(away).await;
        Fleet::until_ready(rig, replaced).await;
        assert!(stat(&client, &name).await.is_healthy());

        // What is lost for good is reported, and holds no node back.
        rig.destroy(&[away, replaced]).await;
        for node in [away, replaced] {
            rig.restart(node).await;
        }
        Fleet::until_ready(rig, replaced).await;
        assert_eq!(degraded_items(&client).await, Some(1));
    });
}

#[test]
fn a_new_disk_that_is_too_small_is_not_ready_until_its_share_is_somewhere() {
    on_twelve(async |rig| {
        let (mut fleet, spare) = (Fleet::default(), rig.numbers(rig.view(0).spares())[0]);
        for (class, finds_another_holder) in [(Class::Replicated, true), (Class::Hybrid, false)] {
            for _ in 0..20 {
                fleet.store(rig, class, 5000).await.unwrap();
            }
            sleep(Duration::from_secs(60)).await;
            rig.set_full(spare, true);
            rig.replace_disk(spare).await;
            if !finds_another_holder {
                sleep(Duration::from_secs(300)).await;
                assert!(rig.node(spare).unwrap().readiness().unwrap_err().contains("does not fit"));
                rig.set_full(spare, false);
            }
            Fleet::until_ready(rig, spare).await;
            rig.set_full(spare, false);
            fleet.until_whole(rig, "a disk that was too small").await;
        }
    });
}

#[test]
fn a_new_disk_fetches_what_it_can_while_a_cluster_is_down() {
    on_twelve(async |rig| {
        let (mut fleet, spare) = (Fleet::default(), rig.numbers(rig.view(0).spares())[0]);
        for _ in 0..40 {
            fleet.store(rig, Class::Replicated, 5000).await.unwrap();
        }
        sleep(Duration::from_secs(60)).await;
        for node in rig.numbers(rig.view(1).core()) {
            rig.crash(node).await;
        }
        rig.replace_disk(spare).await;
        sleep(Duration::from_secs(25)).await;
        assert!(!rig.is_ready(spare) && !rig.store(spare).keys(b"c", None, 1).unwrap().is_empty());
    });
}

#[test]
fn status_asks_for_no_repair_of_a_private_write_that_never_finished() {
    on_twelve(async |rig| {
        let (mut fleet, name) = (Fleet::default(), name_at(rig, 0, "key").await);
        let (client, mut options) = (fleet.owner(rig), datacube_rig::workload::options());
        options.class = Some(Class::Private);
        let _staged = client.stage(&name, &rig.rng.bytes(5000)[..], &options).await.unwrap();
        let has_shards = |node: &usize| !rig.store(*node).keys(b"s", None, 1).unwrap().is_empty();
        let holder = (0..12).find(has_shards).unwrap();
        rig.replace_disk(holder).await;
        Fleet::until_ready(rig, holder).await;
        assert!(fleet.heed_status(rig).await && fleet.repairs == 0);
    });
}

#[test]
fn status_counts_a_private_part_that_is_degraded_before_its_upload_is_complete() {
    on_twelve(async |rig| {
        let (mut fleet, name) = (Fleet::default(), name_at(rig, 0, "key").await);
        let (client, mut options) = (fleet.owner(rig), datacube_rig::workload::options());
        options.class = Some(Class::Private);
        let upload = client.begin_multipart(&name, &options).await.unwrap();
        let part = client.stage_part(&upload, 1, &rig.rng.bytes(5000)[..]).await.unwrap();
        part.commit().await.unwrap();
        let has_shards = |node: &usize| !rig.store(*node).keys(b"s", None, 1).unwrap().is_empty();
        let holder = (0..12).find(has_shards).unwrap();
        rig.replace_disk(holder).await;
        Fleet::until_ready(rig, holder).await;
        assert_eq!(degraded_items(&client).await, Some(1));
        assert!(!fleet.heed_status(rig).await && fleet.repairs == 0);
    });
}

#[test]
fn one_of_three_voters_with_a_new_disk_waits_for_the_one_that_has_the_last_write() {
    simulate(1, 3, async |rig| {
        let (name, [ahead, behind, replaced]) = (name("key"), [0, 1, 2]);
        put(&rig.client(), &name, b"older").await.unwrap();
        rig.until_healthy(std::slice::from_ref(&name)).await;
        rig.crash(behind).await;
        put(&rig.client(), &name, b"newer").await.unwrap();

        rig.crash(ahead).await;
        rig.restart(behind).await;
        rig.replace_disk(replaced).await;
        sleep(Duration::from_secs(120)).await;
        let reason = rig.node(replaced).unwrap().readiness().unwrap_err();
        assert!(reason.contains("both other voters"), "{reason}");
        assert!(put(&rig.client(), &name, b"a fork").await.is_err());
        assert_eq!(program::status(&rig.client()).await.0.clusters[0].state, "stalled");

        rig.restart(ahead).await;
        Fleet::until_ready(rig, replaced).await;
        assert_eq!(get(&rig.client(), &name).await.unwrap(), b"newer");
    });
}

#[test]
fn one_of_three_voters_with_a_new_disk_waits_for_a_dead_one_only_until_the_timeout() {
    simulate_with(1, Setup::of(3).with_timeout(60), async |rig| {
        put(&rig.client(), &name("key"), b"kept").await.unwrap();
        rig.until_healthy(&[name("key")]).await;
        rig.destroy(&[1]).await;
        rig.replace_disk(2).await;
        sleep(Duration::from_secs(30)).await;
        assert!(!rig.is_ready(2));
        Fleet::until_ready(rig, 2).await;
        assert_eq!(get(&rig.client(), &name("key")).await.unwrap(), b"kept");
    });
}

#[test]
fn whatever_a_count_finds_degraded_is_repaired() {
    on_twelve(async |rig| {
        let mut fleet = Fleet::default();
        for class in [Class::Hybrid, Class::Replicated, Class::Archive] {
            for _ in 0..60 {
                fleet.store(rig, class, 5000).await.unwrap();
            }
        }
        sleep(Duration::from_secs(60)).await;
        let (store, mut batch) = (rig.store(0), Batch::new());
        for kind in [b"c", b"s", b"r"] {
            store.keys(kind, None, 9999).unwrap().into_iter().for_each(|key| _ = batch.delete(key));
        }
        store.write(batch).unwrap();

        let client = rig.client();
        assert!(degraded_items(&client).await > Some(64));
        sleep(Duration::from_secs(10)).await;
        assert_eq!(degraded_items(&client).await, Some(0));
    });
}

#[test]
fn a_damaged_shard_that_belongs_elsewhere_is_dropped_once_its_holders_have_it() {
    simulate(1, 8, async |rig| {
        put(&rig.client(), &name("key"), &rig.rng.bytes(5000)).await.unwrap();
        rig.until_healthy(&[name("key")]).await;
        let [holder, former] = [4, 5];
        rig.crash(holder).await;
        rig.crash(former).await;
        let (store, shards) = (rig.store(former), rig.store(holder).keys(b"s", None, 99).unwrap());
        let shard = shards.iter().find(|key| !store.contains(key).unwrap()).unwrap();
        store.write(Batch::new().put(shard.clone(), "rotten").clone()).unwrap();
        assert!(store.corrupt(shard));

        rig.restart(former).await;
        sleep(Duration::from_secs(60)).await;
        assert_eq!(rig.client().reports().await.unwrap()[&rig.id(former)].damage_found, 1);
        assert!(store.contains(shard).unwrap());
        rig.restart(holder).await;
        eventually("it had gone", async || !store.contains(shard).unwrap()).await;
    });
}

#[test]
fn a_core_node_that_is_full_or_down_is_a_shortfall() {
    simulate(1, 6, async |rig| {
        let mut fleet = Fleet::default();
        let mut shortfalls = async |rig: &mut Rig| {
            Vec::from_iter(fleet.store(rig, Class::Hybrid, 5000).await.unwrap().shortfalls)
        };
        assert_eq!(shortfalls(rig).await, []);
        rig.set_full(1, true);
        assert_eq!(shortfalls(rig).await, [Shortfall::Copies]);
        rig.set_full(1, false);
        rig.crash(2).await;
        assert_eq!(shortfalls(rig).await, [Shortfall::Copies]);
    });
}

#[test]
fn a_write_that_is_refused_for_want_of_room_has_had_no_effect() {
    simulate(1, 4, async |rig| {
        let mut current = b"first".to_vec();
        put(&rig.client(), &name("key"), &current).await.unwrap();
        for node in 0..4 {
            rig.set_full(node, true);
            let next = rig.rng.bytes(100);
            match put(&rig.client(), &name("key"), &next).await {
                Ok(_) => current = next,
                Err(error) => assert!(matches!(error, Error::Refused(Refusal::Full)), "{error}"),
            }
            sleep(Duration::from_secs(10)).await;
            assert!(get(&rig.client(), &name("key")).await.unwrap() == current, "{node}");
        }
        assert!(put(&rig.client(), &name("key"), b"last").await.is_err());
    });
}

#[test]
fn writes_go_to_another_home_when_two_of_a_core_are_full() {
    on_twelve(async |rig| {
        let name = name_at(rig, 0, "key").await;
        let core = rig.numbers(rig.view(0).core());
        let bytes = rig.rng.bytes(8 * SEGMENT_BYTES);
        // These are too small to be given the seats.
        for node in rig.numbers(rig.view(0).spares()) {
            rig.resize(node, 3 << 20).await;
        }
        for node in &core[..2] {
            rig.crash(*node).await;
            rig.options.capacity_bytes = Some(rig.store(*node).used_bytes());
            rig.restart(*node).await;
        }
        for class in [Class::Hybrid, Class::Lean, Class::Archive] {
            let client = rig.client();
            put_as(&client, class, &name, &bytes).await.unwrap();
            assert!(get(&client, &name).await.unwrap() == bytes);
            let segments = stat(&client, &name).await.segments;
            assert!(segments.iter().all(|segment| segment.home != rig.view(0).label()));
        }
    });
}

#[test]
fn a_roster_is_spread_soon_after_a_full_cluster_has_room_again() {
    on_twelve(async |rig| {
        let name = name_at(rig, 0, "key").await;
        let full = rig.numbers(rig.view(1).members());
        full.iter().for_each(|node| rig.set_full(*node, true));
        let stored = put_as(&rig.client(), Class::Lean, &name, &rig.rng.bytes(5000)).await;
        stored.unwrap();
        sleep(Duration::from_secs(120)).await;
        assert_eq!(degraded_items(&rig.client()).await, Some(1));
        full.iter().for_each(|node| rig.set_full(*node, false));
        sleep(Duration::from_secs(120)).await;
        let stat = stat(&rig.client(), &name).await;
        assert!(stat.is_healthy() && holders(rig, &stat).iter().any(|node| full.contains(node)));
    });
}

#[test]
fn a_write_while_a_cluster_is_down_says_so_and_is_spread_when_it_returns() {
    on_twelve(async |rig| {
        let bucket = name_at(rig, 0, "key").await.bucket().clone();
        let other = views(rig).into_iter().find(|view| *view != rig.view(0)).unwrap();
        let cut_off = BTreeSet::from_iter(other.members().iter().map(|it| it.contact.key));
        rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
        let mut names = Vec::new();
        for class in [Class::Replicated, Class::Lean, Class::Archive] {
            let name: ObjectName = format!("{bucket}/{class}").parse().unwrap();
            let client = rig.client_beside(0, None);
            let stored = put_as(&client, class, &name, &rig.rng.bytes(5000)).await.unwrap();
            assert!(stored.shortfalls.contains(&Shortfall::Clusters), "{class}: {stored:?}");
            names.push(name);
        }
        sleep(Duration::from_secs(300)).await;
        rig.sim_network().set_faults(FaultProfile::default());
        sleep(Duration::from_secs(150)).await;

        let client = rig.client();
        for name in names {
            let stat = stat(&client, &name).await;
            let holders = holders(rig, &stat);
            let there =
                holders.iter().filter(|node| other.span().contains(&rig.id(**node))).count();
            assert!(stat.is_healthy() && 3 * there >= holders.len(), "{name}: {holders:?}");
        }
        assert_eq!(degraded_items(&client).await, Some(0));
    });
}
