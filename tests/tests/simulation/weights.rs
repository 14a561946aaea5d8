//! Unequal disks, at the default timeout.

use std::time::Duration;

use datacube_node::{Class, Client, Error, ObjectName, PutOptions, Refusal};
use datacube_rig::workload::{get, name, put};
use datacube_rig::{Rig, SeededRng, Setup, eventually, for_each_seed, simulate_with};
use datacube_storage::Reader;
use tokio::time::sleep;

const MIB: u64 = 1 << 20;
const SEGMENT: usize = 256 << 10;

fn fleet(mebibytes: &[u64], sites: usize) -> Setup {
    let mut setup = Setup::of(mebibytes.len()).with_sites(sites);
    setup.machines.capacities = mebibytes.iter().map(|size| size * MIB).collect();
    setup
}

fn contents(object: usize) -> Vec<u8> {
    SeededRng::new(object as u64).bytes(4 * SEGMENT)
}

fn name_of(object: usize) -> ObjectName {
    name(&object.to_string())
}

/// Stores one mebibyte.
async fn store(
    client: &Client,
    class: Class,
    object: usize,
) -> Result<datacube_node::Stored, Error> {
    let mut options = PutOptions::default();
    options.class = Some(class);
    // Every node has a part of each `erasure` segment, so small ones would fill a small disk with records.
    options.segment_bytes = if class == Class::Erasure { 4 * SEGMENT } else { SEGMENT };
    client.put(&name_of(object), &contents(object)[..], &options).await
}

async fn store_many(rig: &mut Rig, objects: usize) {
    let client = rig.client();
    for object in 0..objects {
        store(&client, Class::Replicated, object).await.unwrap();
    }
}

async fn check_many(rig: &mut Rig, objects: usize) {
    let client = rig.client();
    for object in 0..objects {
        assert!(get(&client, &name_of(object)).await.unwrap() == contents(object));
    }
}

/// How many copies of segments each node has.
fn copies(rig: &Rig) -> Vec<usize> {
    (0..rig.size())
        .map(|node| rig.store(node).keys(b"c", None, usize::MAX).unwrap().len())
        .collect()
}

async fn repaired_bytes(rig: &mut Rig) -> u64 {
    rig.client().reports().await.unwrap().values().map(|report| report.repaired_bytes).sum()
}

#[test]
fn nodes_fill_by_capacity_and_a_newcomer_takes_its_share_and_little_else_moves() {
    for_each_seed(0..2, |seed| {
        let mut setup = fleet(&[200, 200, 400, 400, 800, 200, 400, 400, 600], 4);
        setup.nodes = 8;
        simulate_with(seed, setup, async |rig| {
            store_many(rig, 60).await;
            let share = |capacity: usize, total: usize| 720 * capacity / total;
            for (held, capacity) in
                copies(rig).into_iter().zip([200, 200, 400, 400, 800, 200, 400, 400])
            {
                let due = share(capacity, 3000);
                assert!(held.abs_diff(due) <= due / 4 + 12, "{:?}", copies(rig));
            }
            rig.grow(1).await;
            let due = share(600, 3600);
            eventually("the newcomer had its share", async || copies(rig)[8] >= due * 3 / 4).await;
            sleep(Duration::from_secs(120)).await;
            let moved = repaired_bytes(rig).await;
            assert!(moved as usize / SEGMENT <= due * 6 / 5, "{moved} moved, to {:?}", copies(rig));
            assert_eq!(copies(rig).iter().sum::<usize>(), 720);
            sleep(Duration::from_secs(600)).await;
            assert_eq!(repaired_bytes(rig).await, moved, "data still moves");
            check_many(rig, 60).await;
        });
    });
}

#[test]
fn lowering_a_capacity_moves_the_excess_off_and_a_short_absence_moves_nothing() {
    simulate_with(1, fleet(&[100; 12], 4), async |rig| {
        store_many(rig, 40).await;
        rig.crash(5).await;
        sleep(Duration::from_secs(200)).await;
        assert_eq!(repaired_bytes(rig).await, 0);

        let used = |rig: &Rig| datacube_storage::Store::used_bytes(&*rig.store(5));
        assert!(used(rig) > 6 * MIB);
        rig.resize(5, MIB).await;
        eventually("it was within its capacity", async || used(rig) <= MIB).await;
        rig.until_healthy(&Vec::from_iter((0..40).map(name_of))).await;
        eventually("every segment had three copies", async || {
            copies(rig).iter().sum::<usize>() == 480
        })
        .await;
        check_many(rig, 40).await;
    });
}

#[test]
fn a_network_refuses_when_usable_bytes_said_and_never_lowers_the_protection() {
    let fleets: [(&[u64], usize); 3] = [
        (&[5, 10, 20, 20, 40, 80], 6),
        (&[40, 5, 40, 5, 40, 5], 2),
        (&[4, 30, 8, 12, 4, 30, 8, 12, 16, 30, 8, 4], 4),
    ];
    for_each_seed(0..6, |seed| {
        let (capacities, sites) = fleets[seed as usize % 3];
        let class = [Class::Replicated, Class::Erasure][seed as usize / 3 % 2];
        simulate_with(seed, fleet(capacities, sites), async |rig| {
            let client = rig.client();
            let mut settings = client.network_settings().await.unwrap();
            settings.default_class = class;
            client.configure_network(&rig.admission(), &settings).await.unwrap();
            let foreseen = client.status().await.0.capacity.usable_bytes as f64 / MIB as f64;
            let mut stored = 0;
            let refusal = loop {
                // A new client knows nothing of which nodes are full.
                match store(&rig.client(), class, stored).await {
                    Ok(_) => stored += 1,
                    Err(error) => break error,
                }
            };
            assert!(matches!(refusal, Error::Refused(Refusal::Full)), "{refusal}");
            assert!((0.9..1.1).contains(&(stored as f64 / foreseen)), "{stored} of {foreseen}");
            let stat =
                client.stat(&client.open(&name_of(stored - 1)).await.unwrap()).await.unwrap();
            assert!(stat.survives.is_some_and(|it| it.site && it.nodes >= 2), "{stat:?}");
            client.delete(&name_of(0)).await.unwrap();
        });
    });
}

#[test]
fn small_nodes_in_the_core_stop_no_write_of_any_class() {
    for_each_seed(0..5, |seed| {
        let class = [Class::Hybrid, Class::Archive, Class::Lean, Class::Replicated, Class::Erasure]
            [seed as usize % 5];
        simulate_with(seed, fleet(&[2, 2, 2, 200, 200, 200, 200, 200], 0), async |rig| {
            let client = rig.client();
            for object in 0..12 {
                store(&client, class, object).await.unwrap();
                put(&client, &name(&format!("small-{object}")), &[1; 4000]).await.unwrap();
            }
            check_many(rig, 12).await;
        });
    });
}

#[test]
fn a_writer_waits_for_a_core_that_has_just_filled_to_give_up_its_seats() {
    simulate_with(1, fleet(&[12, 12, 12, 12, 200, 200, 200, 200], 0), async |rig| {
        let client = rig.client();
        for object in 0..20 {
            store(&client, Class::Hybrid, object).await.unwrap();
        }
        assert!(rig.numbers(rig.view(0).core()).iter().filter(|node| **node >= 4).count() >= 3);
        check_many(rig, 20).await;
    });
}
