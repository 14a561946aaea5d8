//! Failover of clusters and cores that are destroyed.

use std::time::Duration;

use datacube_node::{Error, ObjectName};
use datacube_overlay::View;
use datacube_rig::workload::{SEGMENT_BYTES, get, put};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, for_each_seed, simulate_with};
use datacube_tests::scenario::is_settled;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::reshaping::{Objects, store_some, until_in_place};

pub(crate) const TIMEOUT: u64 = 30;

pub(crate) fn simulate_settled<T>(
    seed: u64,
    nodes: usize,
    test: impl AsyncFnOnce(&mut Rig) -> T,
) -> T {
    simulate_with(seed, Setup::of(nodes).with_timeout(TIMEOUT), async |rig| {
        let clusters = [1, 2, 4][nodes / 12];
        eventually("it had split", async || {
            rig.network().clusters().len() == clusters && is_settled(rig)
        })
        .await;
        sleep(Duration::from_secs(5)).await;
        test(rig).await
    })
}

pub(crate) fn views(rig: &Rig) -> Vec<View> {
    rig.network().clusters().iter().map(|cluster| cluster.view().clone()).collect()
}

pub(crate) fn failovers(rig: &Rig) -> u64 {
    views(rig).iter().map(|view| view.era().number()).max().unwrap()
}

pub(crate) async fn home_cluster_of(rig: &mut Rig, name: &ObjectName) -> View {
    let client = rig.client();
    let label = client.stat(&client.open(name).await.unwrap()).await.unwrap().home;
    rig.network().owner(&label.span().first()).view().clone()
}

/// Stores one more object, and destroys `victims` as soon as it is acknowledged. Everything must be
/// readable before any failover. Then the network must heal and take writes.
async fn strike(rig: &mut Rig, objects: &mut Objects, victims: &[usize]) {
    let last = (
        format!("bucket-1/last-{}", objects.len()).parse().unwrap(),
        rig.rng.bytes(3 * SEGMENT_BYTES),
    );
    assert!(put(&rig.client(), &last.0, &last.1).await.unwrap().shortfalls.is_empty());
    objects.push(last);
    rig.destroy(victims).await;

    let (before, client) = (views(rig), &rig.client());
    let check = async |(name, bytes): &(ObjectName, Vec<u8>)| {
        assert!(get(client, name).await.unwrap() == *bytes);
        let listed = client.list(name.bucket(), "", None, 99).await.unwrap().entries;
        assert_eq!(
            listed.len(),
            objects.iter().filter(|(other, _)| other.bucket() == name.bucket()).count()
        );
    };
    let (_, buckets) =
        futures_util::future::join(join_all(objects.iter().map(check)), client.buckets()).await;
    assert_eq!(buckets.unwrap().len(), 8);
    assert!(
        views(rig).iter().zip(&before).all(|(now, then)| now.era() == then.era()),
        "it waited for the timeout"
    );

    until_healed(rig, objects).await;
    for id in victims.iter().map(|victim| rig.id(*victim)) {
        let then = before.iter().find(|view| view.span().contains(&id)).unwrap();
        assert!(rig.network().owner(&id).view().era() > then.era(), "it never failed over");
    }
}

pub(crate) async fn until_healed(rig: &mut Rig, objects: &Objects) {
    eventually("the survivors had settled", async || is_settled(rig)).await;
    until_in_place(rig, objects).await;
    let client = rig.client();
    for (name, bytes) in objects {
        assert!(client.verify(&client.open(name).await.unwrap()).await.unwrap().is_healthy());
        assert!(put(&client, name, bytes).await.unwrap().shortfalls.is_empty());
    }
    assert_eq!(client.provisional_reads(), 0);
}

#[test]
fn any_one_cluster_can_be_destroyed_and_then_another() {
    for_each_seed(0..4, |seed| {
        simulate_settled(seed, 24, async |rig| {
            let mut objects = store_some(rig).await;
            for turn in [seed, seed / 2] {
                let views = views(rig);
                let victims = rig.numbers(views[turn as usize % views.len()].members());
                strike(rig, &mut objects, &victims).await;
            }
        });
    });
}

#[test]
fn the_spares_of_the_only_cluster_outlive_its_whole_core() {
    for_each_seed(0..4, |seed| {
        simulate_settled(seed, 5 + seed as usize % 4, async |rig| {
            let mut objects = store_some(rig).await;
            strike(rig, &mut objects, &[0, 1, 2, 3]).await;
        });
    });
}

#[test]
fn every_cluster_can_lose_two_of_its_core_at_once() {
    for_each_seed(0..3, |seed| {
        simulate_settled(seed, [24, 12, 4][seed as usize % 3], async |rig| {
            let mut objects = store_some(rig).await;
            let victims =
                Vec::from_iter(views(rig).iter().flat_map(|view| rig.numbers(view.core().take(2))));
            strike(rig, &mut objects, &victims).await;
        });
    });
}

#[test]
fn two_neighbours_that_die_together_are_both_taken_over() {
    for_each_seed(0..2, |seed| {
        simulate_settled(seed, 24, async |rig| {
            let client = rig.client();
            let objects = Objects::from_iter(
                (0..8).map(|n| (format!("bucket-{n}/key").parse().unwrap(), vec![n; 100])),
            );
            for (name, bytes) in &objects {
                put(&client, name, bytes).await.unwrap();
            }
            sleep(Duration::from_secs(1)).await;
            let victims = Vec::from_iter(
                views(rig)[seed as usize % 3..][..2]
                    .iter()
                    .flat_map(|view| rig.numbers(view.members())),
            );
            rig.destroy(&victims).await;
            until_healed(rig, &objects).await;
        });
    });
}

#[test]
fn a_write_avoids_a_dead_cluster_unless_that_has_its_bucket() {
    simulate_with(1, Setup::of(24), async |rig| {
        rig.until_shaped(&["00", "01", "10", "11"]).await;
        let objects = store_some(rig).await;
        let homes = [home_cluster_of(rig, &objects[0].0).await];
        let mut elsewhere = None;
        for (name, _) in &objects {
            elsewhere =
                elsewhere.or((home_cluster_of(rig, name).await != homes[0]).then_some(name));
        }
        rig.destroy(&rig.numbers(homes[0].members())).await;

        let (client, name, bytes) =
            (rig.client(), elsewhere.unwrap(), rig.rng.bytes(20 * SEGMENT_BYTES));
        assert!(put(&client, name, &bytes).await.unwrap().shortfalls.is_empty());
        assert!(get(&client, name).await.unwrap() == bytes);
        let refused = put(&client, &objects[0].0, b"x").await.unwrap_err();
        assert!(
            matches!(&refused, Error::Unavailable(why) if why.contains("core nodes of cluster")),
            "{refused}"
        );
        assert!(client.open(&objects[0].0).await.unwrap().is_provisional());
    });
}

#[test]
fn a_cluster_that_was_only_switched_off_rejoins_the_cluster_that_took_over() {
    for_each_seed(0..3, |seed| {
        simulate_settled(seed, [24, 12, 8][seed as usize % 3], async |rig| {
            let mut objects = store_some(rig).await;
            let home = home_cluster_of(rig, &objects[1].0).await;
            let away =
                rig.numbers(home.members().iter().filter(|member| rig.size() > 8 || member.votes));
            for node in &away {
                rig.crash(*node).await;
            }
            until_healed(rig, &objects).await;
            let (client, (deleted, _)) = (rig.client(), objects.remove(1));
            client.delete(&deleted).await.unwrap();

            for node in &away {
                rig.restart(*node).await;
            }
            until_healed(rig, &objects).await;
            crate::partitions::until_merged(rig).await;
            assert!(matches!(get(&client, &deleted).await, Err(Error::NotFound)));
            assert!(client.conflicts(None, "").await.unwrap().is_empty());
        });
    });
}

#[test]
fn a_guardian_that_alone_cannot_reach_its_neighbour_leaves_it_be() {
    simulate_settled(1, 24, async |rig| {
        let keys =
            |view: &View| Vec::from_iter(view.members().iter().map(|member| member.contact.key));
        let (one, other) = (keys(&views(rig)[0]), keys(&views(rig)[1]));
        let severed = one.iter().flat_map(|a| other.iter().map(move |b| [*a, *b])).collect();
        rig.sim_network().set_faults(FaultProfile { severed, ..FaultProfile::default() });
        sleep(Duration::from_secs(5 * TIMEOUT)).await;
        assert!(rig.sim_network().traffic().blocked > 0 && failovers(rig) == 0 && is_settled(rig));
    });
}
