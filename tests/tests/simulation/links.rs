//! Peers that are slow, cut off for a while or behind a router, at the default membership timeout.

use std::time::Duration;

use datacube_node::{Class, Client, Error, Eviction, PutOptions, Shortfall};
use datacube_overlay::Role;
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put, put_as};
use datacube_rig::{FaultProfile, Rig, eventually, simulate};
use datacube_tests::routine::Fleet;
use futures_util::future::{join, join_all, join3};
use tokio::time::{Instant, sleep};

use crate::classes::{is_empty, stat};
use crate::disks::on_twelve;

const TEN_MEGABITS: u64 = 1_250_000;

async fn put_whole(client: &Client, class: Class, key: &str, bytes: &[u8]) {
    let mut options = PutOptions::default();
    options.class = Some(class);
    client.put(&name(key), bytes, &options).await.unwrap();
}

/// The longest that a put and a get of `bytes` take together, in virtual time, over a few tries.
async fn slowest_round_trip(client: &Client, class: Class, bytes: &[u8]) -> Duration {
    let mut slowest = Duration::ZERO;
    for _ in 0..4 {
        let started = Instant::now();
        put_whole(client, class, "quick", bytes).await;
        assert!(get(client, &name("quick")).await.unwrap() == bytes);
        slowest = slowest.max(started.elapsed());
        sleep(Duration::from_secs(1)).await;
    }
    slowest
}

#[test]
fn slow_clients_hold_up_no_other_client_of_their_owner() {
    simulate(1, 4, async |rig| {
        let (quick, long) = (rig.client(), rig.rng.bytes(24 << 20));
        let [small, large] = [64 << 10, 1 << 20].map(|bytes| rig.rng.bytes(bytes));
        put_whole(&quick, Class::Hybrid, "long", &long).await;
        let usual = slowest_round_trip(&quick, Class::Hybrid, &small).await;

        let [(up, up_site), (down, down_site)] = [(); 2].map(|()| rig.client_apart());
        let slow_links = [(up_site, TEN_MEGABITS), (down_site, TEN_MEGABITS)].into();
        rig.sim_network().set_faults(FaultProfile { slow_links, ..FaultProfile::default() });
        let measure = async {
            sleep(Duration::from_secs(1)).await;
            let small = slowest_round_trip(&quick, Class::Hybrid, &small).await;
            (small, slowest_round_trip(&quick, Class::Hybrid, &large).await)
        };
        let (upload, long_name) = (put_whole(&up, Class::Hybrid, "up", &long), name("long"));
        let ((), read, (small, large)) = join3(upload, get(&down, &long_name), measure).await;
        assert!(read.unwrap() == long && rig.sim_network().traffic().trickled_bytes > 96 << 20);
        assert!(
            small < 3 * usual && large < Duration::from_secs(1),
            "{usual:?} {small:?} {large:?}"
        );
    });
}

#[test]
fn a_slow_holder_does_not_hold_up_the_repair_of_the_others() {
    on_twelve(async |rig| {
        let mut fleet = Fleet::default();
        for _ in 0..400 {
            fleet.store(rig, Class::Replicated, 5000).await.unwrap();
        }
        sleep(Duration::from_secs(60)).await;
        let mut slow = [0, 1].map(|node| rig.numbers(rig.view(node).spares())).concat();
        let evicted = slow.pop().unwrap();
        let slow_links = slow.iter().map(|node| (rig.key(*node), 200)).collect();
        rig.sim_network().set_faults(FaultProfile { slow_links, ..FaultProfile::default() });
        rig.destroy(&[evicted]).await;
        let client = rig.client();
        client.evict(&rig.admission(), Eviction::Node(rig.id(evicted))).await.unwrap();

        sleep(Duration::from_secs(15)).await;
        assert!(rig.sim_network().traffic().trickled_bytes > 0);
        let stats = join_all(fleet.objects.iter().map(|(name, ..)| stat(&client, name))).await;
        for stat in stats {
            let mut holders = stat.segments[0].copies.iter().chain(&stat.short_holders);
            assert!(
                stat.is_healthy() || holders.any(|id| slow.contains(&rig.number(id))),
                "{stat:?}"
            );
        }
    });
}

#[test]
fn a_transfer_outlives_a_connection_that_is_lost_for_a_minute() {
    on_twelve(async |rig| {
        let (client, site) = rig.client_apart();
        let (bytes, sim_network) = (rig.rng.bytes(40 * SEGMENT_BYTES), rig.sim_network());
        let profile =
            FaultProfile { slow_links: [(site, 200_000)].into(), ..FaultProfile::default() };
        sim_network.set_faults(profile.clone());
        let outage = async || {
            sleep(Duration::from_secs(1)).await;
            let before = sim_network.traffic().blocked;
            sim_network.set_faults(FaultProfile { cut_off: [site].into(), ..profile.clone() });
            sleep(Duration::from_secs(60)).await;
            sim_network.set_faults(profile.clone());
            assert!(sim_network.traffic().blocked > before);
        };
        for class in [Class::Hybrid, Class::Replicated, Class::Archive] {
            let name = name(&class.to_string());
            let (stored, ()) = join(put_as(&client, class, &name, &bytes), outage()).await;
            let mut shortfalls = stored.unwrap().shortfalls;
            shortfalls.retain(|shortfall| !matches!(shortfall, Shortfall::Nodes { .. }));
            assert_eq!(Vec::from_iter(shortfalls), [], "{class}");
            let (read, ()) = join(get(&client, &name), outage()).await;
            assert!(read.unwrap() == bytes);
        }
    });
}

#[test]
fn a_transfer_gives_up_in_minutes_if_the_connection_never_returns() {
    simulate(1, 4, async |rig| {
        let (client, site) = rig.client_apart();
        let (name, bytes) = (name("key"), rig.rng.bytes(40 * SEGMENT_BYTES));
        let profile =
            FaultProfile { slow_links: [(site, 200_000)].into(), ..FaultProfile::default() };
        rig.sim_network().set_faults(profile.clone());
        let outage = async {
            sleep(Duration::from_secs(1)).await;
            rig.sim_network().set_faults(FaultProfile { cut_off: [site].into(), ..profile });
        };
        let started = Instant::now();
        let (stored, ()) = join(put(&client, &name, &bytes), outage).await;
        assert!(matches!(stored, Err(Error::Unavailable(_))), "{stored:?}");
        assert!((120..180).contains(&started.elapsed().as_secs()), "{:?}", started.elapsed());
    });
}

#[test]
fn a_node_that_cannot_be_called_takes_no_seat_until_it_can() {
    for nodes in [1, 3] {
        simulate(1, nodes, async |rig| {
            let hidden = rig.admit().await;
            let behind_nat = [rig.key(hidden)].into();
            rig.sim_network().set_faults(FaultProfile { behind_nat, ..FaultProfile::default() });
            sleep(Duration::from_secs(60)).await;
            let role = |rig: &Rig| rig.view(0).member(&rig.key(hidden)).unwrap().role;
            assert_eq!(role(rig), Role::Joining);
            assert!(rig.node(hidden).unwrap().readiness().unwrap_err().contains("cannot reach it"));
            put(&rig.client(), &name("key"), b"it takes writes").await.unwrap();

            rig.sim_network().set_faults(FaultProfile::default());
            eventually("it had its seat", async || role(rig) == Role::Core).await;
            Fleet::until_ready(rig, hidden).await;

            let behind_nat = [rig.key(hidden)].into();
            rig.sim_network().set_faults(FaultProfile { behind_nat, ..FaultProfile::default() });
            sleep(Duration::from_secs(40)).await;
            assert!(rig.node(hidden).unwrap().readiness().unwrap_err().contains("calls it"));
        });
    }
}

#[test]
fn with_no_quorum_an_eviction_has_no_effect_and_a_write_says_that_it_is_pending() {
    simulate(1, 5, async |rig| {
        put(&rig.client(), &name("key"), b"first").await.unwrap();
        let client = rig.client();
        rig.crash(1).await;
        rig.crash(2).await;
        let evicted = client.evict(&rig.admission(), Eviction::Node(rig.id(4))).await;
        let said = evicted.unwrap_err().to_string();
        rig.restart(1).await;
        rig.restart(2).await;
        sleep(Duration::from_secs(60)).await;
        assert!(rig.view(0).member(&rig.key(4)).is_some());
        assert!(said.ends_with("nothing has changed"), "{said}");

        rig.crash(1).await;
        rig.crash(2).await;
        let said = rig.retire(4).await.unwrap_err().to_string();
        assert!(said.contains("is pending"), "{said}");
    });
}

#[test]
fn a_slow_read_gets_the_version_that_it_opened_and_then_the_space_returns() {
    on_twelve(async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(20 * SEGMENT_BYTES));
        let mut objects = Vec::new();
        for class in [Class::Hybrid, Class::Replicated, Class::Lean, Class::Archive] {
            for is_deleted in [true, false] {
                let name = name(&format!("{class}-{is_deleted}"));
                put_as(&client, class, &name, &bytes).await.unwrap();
                objects.push(client.open(&name).await.unwrap());
                match is_deleted {
                    true => client.delete(&name).await.unwrap(),
                    false => _ = put(&client, &name, b"newer").await.unwrap(),
                }
            }
        }
        sleep(Duration::from_secs(240)).await;
        rig.crash(0).await;
        rig.restart(0).await;
        sleep(Duration::from_secs(300)).await;
        for object in &objects {
            let mut read = Vec::new();
            rig.client().read(object, .., &mut read).await.unwrap();
            assert!(read == bytes);
        }
        sleep(Duration::from_secs(200)).await;
        assert!(is_empty(rig));
    });
}

#[test]
fn a_node_that_fills_up_keeps_nothing_for_slow_reads() {
    simulate(1, 4, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), &rig.rng.bytes(SEGMENT_BYTES)).await.unwrap();
        client.delete(&name("key")).await.unwrap();
        sleep(Duration::from_secs(60)).await;
        assert!(!is_empty(rig));
        (0..4).for_each(|node| rig.set_full(node, true));
        sleep(Duration::from_secs(5)).await;
        assert!(is_empty(rig));
    });
}
