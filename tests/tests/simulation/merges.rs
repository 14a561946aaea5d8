//! What two sides of a partition can do to one object, and what is left of it after the merge. Each
//! case is run with the sides in both roles, so that each role wins once.

use std::collections::BTreeSet;

use datacube_node::{Attributes, Client, Multipart, ObjectName};
use datacube_rig::workload::{get, put};
use datacube_rig::{FaultProfile, Rig, eventually};

use crate::collection::{outlast_read_grace, segments_held};
use crate::failover::{TIMEOUT, simulate_settled, views};
use crate::partitions::{part, until_merged, versions};

fn names() -> [ObjectName; 2] {
    [0, 1].map(|turn| format!("bucket/key-{turn}").parse().unwrap())
}

/// Parts the two clusters until each has taken the other over, and returns a client on each side.
pub(crate) async fn two_sides(rig: &mut Rig) -> [Client; 2] {
    let nodes = [0, 1].map(|at| rig.number(&views(rig)[at].members()[0].id));
    part(rig, &rig.numbers(views(rig)[0].members())).await;
    nodes.map(|node| rig.client_beside(node, None))
}

/// Lets each side erase what it means to, and then merges them.
pub(crate) async fn heal(rig: &mut Rig) -> Client {
    outlast_read_grace().await;
    rig.sim_network().set_faults(FaultProfile::default());
    until_merged(rig).await;
    outlast_read_grace().await;
    rig.client()
}

async fn begin(client: &Client, name: &ObjectName) -> Multipart {
    let upload = client.begin_multipart(name, &Default::default()).await.unwrap();
    for number in [1, 2] {
        client
            .stage_part(&upload, number, &[number as u8; 9000][..])
            .await
            .unwrap()
            .commit()
            .await
            .unwrap();
    }
    upload
}

async fn complete(client: &Client, upload: &Multipart, part: usize) {
    let parts = client.parts(upload, 0, 9).await.unwrap();
    client.stage_whole(upload, &parts[part..=part]).await.unwrap().commit().await.unwrap();
}

async fn tag(client: &Client, name: &ObjectName, value: &str) {
    let attributes = Attributes::from([("tag".into(), value.into())]);
    client.amend(&client.open(name).await.unwrap(), attributes, false).await.unwrap();
}

#[test]
fn an_overwrite_on_one_side_outlives_changes_of_tags_on_the_other() {
    simulate_settled(1, 12, async |rig| {
        for name in &names() {
            put(&rig.client(), name, &[1; 9000]).await.unwrap();
        }
        let sides = two_sides(rig).await;
        for (turn, name) in names().iter().enumerate() {
            put(&sides[turn], name, &[2; 9000]).await.unwrap();
            for value in ["one", "two"] {
                tag(&sides[1 - turn], name, value).await;
            }
        }
        let client = heal(rig).await;
        for name in &names() {
            assert!(get(&client, name).await.unwrap() == [2; 9000], "{name}");
        }
    });
}

#[test]
fn the_tags_that_each_side_gave_one_object_are_both_kept() {
    simulate_settled(2, 12, async |rig| {
        let names = names();
        for (name, size) in names.iter().zip([100, 9000]) {
            put(&rig.client(), name, &vec![1; size]).await.unwrap();
        }
        for (side, value) in two_sides(rig).await.iter().zip(["left", "right"]) {
            for name in &names {
                tag(side, name, value).await;
            }
        }
        let client = heal(rig).await;
        for name in &names {
            let current = client.open(name).await.unwrap();
            let conflict = client.conflicts(None, name.key()).await.unwrap().remove(0);
            assert_ne!(current.entry().attributes, conflict.entry().attributes);
            assert!(client.discard(&current).await.is_err());
            client.discard(&conflict).await.unwrap();
        }
        outlast_read_grace().await;
        assert!(client.conflicts(None, "").await.unwrap().is_empty());
        for (name, size) in names.iter().zip([100, 9000]) {
            assert!(get(&client, name).await.unwrap() == vec![1; size]);
        }
    });
}

#[test]
fn an_upload_that_one_side_completes_outlives_its_abort_on_the_other() {
    simulate_settled(3, 12, async |rig| {
        let client = rig.client();
        let uploads = [begin(&client, &names()[0]).await, begin(&client, &names()[1]).await];
        let abandoned = begin(&client, &"bucket/abandoned".parse().unwrap()).await;
        let sides = two_sides(rig).await;
        for (turn, upload) in uploads.iter().enumerate() {
            sides[turn].abort_multipart(upload).await.unwrap();
            complete(&sides[1 - turn], upload, 0).await;
        }
        sides[0].abort_multipart(&abandoned).await.unwrap();
        let client = heal(rig).await;
        rig.until_healthy(&names()).await;
        for name in &names() {
            assert!(get(&client, name).await.unwrap() == [1; 9000], "{name}");
            client.delete(name).await.unwrap();
        }
        tokio::time::sleep(std::time::Duration::from_secs(10 * TIMEOUT)).await;
        eventually("the space came back", async || segments_held(rig) == 0).await;
    });
}

#[test]
fn an_upload_that_each_side_completes_with_other_parts_keeps_both_results() {
    simulate_settled(4, 12, async |rig| {
        let [name, _] = names();
        let upload = begin(&rig.client(), &name).await;
        for (part, side) in two_sides(rig).await.iter().enumerate() {
            complete(side, &upload, part).await;
        }
        let client = heal(rig).await;
        assert!(versions(&client, &name).await == BTreeSet::from([vec![1; 9000], vec![2; 9000]]));
    });
}
