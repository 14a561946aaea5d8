//! The `private` class, with a cloud in memory. The commands' tests use a real one.

use std::time::Duration;

use datacube_node::cloud::Cloud;
use datacube_node::{Class, Client};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put_as};
use datacube_rig::{Rig, eventually};
use datacube_storage::Reader;
use tokio::time::sleep;

use crate::classes::{holders, is_empty, stat};
use crate::collection::outlast_read_grace;
use crate::failover::{TIMEOUT, simulate_settled, views};

fn owner(rig: &mut Rig, cloud: &Cloud) -> Client {
    let client = rig.client();
    client.use_cloud(cloud.clone(), 0.999);
    client
}

async fn repairs_due(client: &Client) -> u64 {
    client.reports().await.unwrap().values().map(|report| report.private_repairs_due).sum()
}

#[test]
fn no_holder_ever_has_enough_and_only_the_owner_repairs() {
    simulate_settled(1, 14, async |rig| {
        let (cloud, name, bytes) =
            (Cloud::in_memory(), name("key"), rig.rng.bytes(2 * SEGMENT_BYTES));
        let client = owner(rig, &cloud);
        assert!(
            put_as(&client, Class::Private, &name, &bytes).await.unwrap().shortfalls.is_empty()
        );
        let before = stat(&client, &name).await;
        assert!(
            before.is_healthy() && before.survives.is_some_and(|it| it.cloud && it.nodes >= 2),
            "{before:?}"
        );
        assert!((1..=32).contains(&before.segments[0].in_cloud.len()));
        // It has no cloud.
        assert!(get(&rig.client(), &name).await.unwrap() == bytes);

        rig.destroy(&holders(rig, &before)[..1]).await;
        eventually("repair was due", async || repairs_due(&client).await == 2).await;
        sleep(Duration::from_secs(2 * TIMEOUT)).await;
        assert!(!stat(&client, &name).await.is_healthy());
        assert!(client.repair(&client.open(&name).await.unwrap()).await.unwrap().is_healthy());
        eventually("it no longer was", async || repairs_due(&client).await == 0).await;

        cloud.clear("datacube").await.unwrap();
        assert!(stat(&client, &name).await.cloud_fault.is_some());
        assert!(client.repair(&client.open(&name).await.unwrap()).await.unwrap().is_healthy());
        for node in (0..14).filter(|node| rig.node(*node).is_some()) {
            let count = |kind: &[u8]| {
                rig.store(node)
                    .keys(&[kind, &before.segments[0].key.0].concat(), None, 99)
                    .unwrap()
                    .len()
            };
            assert!(count(b"c") == 0 && count(b"s") <= 32);
        }
        client.delete(&name).await.unwrap();
        assert_eq!(cloud.clear("datacube").await.unwrap(), 0);
        outlast_read_grace().await;
        eventually("the nodes had dropped it", async || is_empty(rig)).await;
    });
}

#[test]
fn repair_plans_afresh_when_no_node_is_free_to_follow_one_that_has_gone() {
    simulate_settled(1, 6, async |rig| {
        let (name, bytes) = (name("key"), rig.rng.bytes(SEGMENT_BYTES));
        let client = owner(rig, &Cloud::in_memory());
        put_as(&client, Class::Private, &name, &bytes).await.unwrap();
        let holders =
            std::collections::BTreeSet::from_iter(holders(rig, &stat(&client, &name).await));
        let gone = Vec::from_iter(
            (0..6).filter(|it| !holders.contains(it)).chain(holders.last().copied()),
        );
        rig.destroy(&gone).await;
        eventually("they had departed", async || {
            client.survey().await.clusters()[0].view().members().len() == 6 - gone.len()
        })
        .await;
        sleep(Duration::from_secs(TIMEOUT)).await;
        let object = client.open(&name).await.unwrap();
        assert!(client.repair(&object).await.unwrap().is_healthy());
        assert_ne!(client.open(&name).await.unwrap().version(), object.version());
        assert!(get(&client, &name).await.unwrap() == bytes);
    });
}

#[test]
fn its_shards_follow_a_split_and_are_handed_over_by_those_who_leave() {
    simulate_settled(1, 8, async |rig| {
        let (cloud, name) = (Cloud::in_memory(), name("key"));
        put_as(&owner(rig, &cloud), Class::Private, &name, b"even this is coded").await.unwrap();
        rig.grow(10).await;
        eventually("it had split", async || views(rig).len() == 2).await;
        for node in 0..8 {
            rig.leave(node).await;
        }
        let client = owner(rig, &cloud);
        let stat = client.verify(&client.open(&name).await.unwrap()).await.unwrap();
        assert!(
            stat.is_healthy() && stat.segments.len() == 1 && stat.survives.unwrap().cloud,
            "{stat:?}"
        );
        assert_eq!(get(&client, &name).await.unwrap(), b"even this is coded");
    });
}

#[test]
fn a_sweep_clears_the_cloud_of_what_has_ended_and_nothing_else() {
    simulate_settled(1, 8, async |rig| {
        let (cloud, bytes) = (Cloud::in_memory(), rig.rng.bytes(SEGMENT_BYTES));
        let client = owner(rig, &cloud);
        for key in ["kept", "deleted"] {
            put_as(&client, Class::Private, &name(key), &bytes).await.unwrap();
        }
        assert_eq!(client.sweep_cloud().await.unwrap(), 0);
        rig.client().delete(&name("deleted")).await.unwrap();
        assert!(
            client.sweep_cloud().await.unwrap() > 0
                && stat(&client, &name("kept")).await.is_healthy()
        );
    });
}
