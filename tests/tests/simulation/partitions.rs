//! Partitions that outlast the membership timeout, with writes on both sides.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_node::{Client, Error, ObjectName, Refusal};
use datacube_rig::peers::wire;
use datacube_rig::workload::{SEGMENT_BYTES, get, put};
use datacube_rig::{FaultProfile, Rig, eventually, for_each_seed};
use datacube_tests::scenario::is_settled;
use futures_util::future::{join, join_all};
use tokio::time::{sleep, timeout};

use crate::collection::{outlast_read_grace, segments_held, small_segments};
use crate::failover::{TIMEOUT, failovers, simulate_settled, views};
use crate::reshaping::{Objects, store_some, until_in_place};

pub(crate) async fn until_merged(rig: &mut Rig) {
    eventually("there was one network", async || is_settled(rig)).await;
    let client = rig.client();
    eventually("the records were merged", async || {
        client
            .reports()
            .await
            .is_ok_and(|reports| reports.values().all(|report| report.unmerged_catalogs == 0))
    })
    .await;
}

pub(crate) async fn part(rig: &mut Rig, side: &[usize]) {
    rig.sim_network().set_faults(FaultProfile {
        cut_off: side.iter().map(|node| rig.key(*node)).collect(),
        ..FaultProfile::default()
    });
    sleep(Duration::from_secs(4 * TIMEOUT)).await;
}

/// The bytes of the current version of `name`, if it has one, and of each conflict.
pub(crate) async fn versions(client: &Client, name: &ObjectName) -> BTreeSet<Vec<u8>> {
    let mut all = BTreeSet::from_iter(get(client, name).await.ok());
    for object in client
        .conflicts(None, name.key())
        .await
        .unwrap()
        .iter()
        .filter(|object| object.name() == name)
    {
        let mut bytes = Vec::new();
        client.read(object, .., &mut bytes).await.unwrap();
        all.insert(bytes);
    }
    all
}

/// Each side overwrites the same names and writes some of its own. One deletes. Returns how many
/// writes each had acknowledged.
async fn write_on_both_sides_and_heal(rig: &mut Rig, side: &[usize]) -> [usize; 2] {
    let before = store_some(rig).await;
    let doomed = Vec::from_iter(
        before
            .iter()
            .map(|(name, _)| format!("{}/doomed", name.bucket()).parse::<ObjectName>().unwrap()),
    );
    let client = rig.client();
    for (name, (_, bytes)) in doomed.iter().zip(&before) {
        put(&client, name, bytes).await.unwrap();
    }
    part(rig, side).await;

    let (mut acknowledged, mut counts, mut deleted) = (Objects::new(), [0; 2], Vec::new());
    for (turn, node) in
        [side[0], (0..).find(|node| !side.contains(node)).unwrap()].into_iter().enumerate()
    {
        let (client, mut writes) = (&rig.client_beside(node, None), Objects::new());
        for (at, (name, _)) in before.iter().enumerate() {
            let size = [100, SEGMENT_BYTES + 1][(at / 2 + turn) % 2];
            writes.push((name.clone(), rig.rng.bytes(size)));
            writes.push((
                format!("{}/side-{turn}", name.bucket()).parse().unwrap(),
                rig.rng.bytes(size),
            ));
        }
        let outcomes = join_all(writes.iter().map(|(name, bytes)| put(client, name, bytes))).await;
        let done = writes
            .into_iter()
            .zip(outcomes)
            .filter(|(_, outcome)| outcome.is_ok())
            .map(|(write, _)| write);
        acknowledged.extend(done.inspect(|_| counts[turn] += 1));
        let deletes = doomed
            .iter()
            .skip(turn)
            .step_by(2)
            .map(async |name| client.delete(name).await.map(|()| name));
        deleted.extend(join_all(deletes).await.into_iter().flatten());
    }
    assert!(failovers(rig) > 0 && !deleted.is_empty());

    rig.sim_network().set_faults(FaultProfile::default());
    until_merged(rig).await;
    let (client, mut current) = (rig.client(), Objects::new());
    for (name, bytes) in &acknowledged {
        assert!(versions(&client, name).await.contains(bytes), "a write to {name} was lost");
        current.push((name.clone(), get(&client, name).await.unwrap()));
    }
    for name in deleted {
        assert!(versions(&client, name).await.is_empty(), "{name} is back");
    }
    until_in_place(rig, &current).await;

    // Once the conflicts are discarded and the names deleted, nothing is left anywhere.
    for object in client.conflicts(None, "").await.unwrap() {
        client.discard(&object).await.unwrap();
    }
    for (name, _) in &before {
        for entry in client.list(name.bucket(), "", None, 99).await.unwrap().entries {
            client
                .delete(&ObjectName::new(name.bucket().clone(), entry.key).unwrap())
                .await
                .unwrap();
        }
    }
    assert!(client.conflicts(None, "").await.unwrap().is_empty());
    if counts == [16; 2] {
        outlast_read_grace().await;
        eventually("the space came back", async || segments_held(rig) == 0).await;
    }
    counts
}

#[test]
fn parts_that_were_uploaded_and_buckets_that_were_deleted_on_either_side_stay_so() {
    simulate_settled(1, 12, async |rig| {
        let (side, client) = (rig.numbers(views(rig)[0].members()), rig.client());
        let [doomed, kept] = ["doomed-", "kept-"]
            .map(|it| [0, 1].map(|turn| format!("{it}{turn}/key").parse::<ObjectName>().unwrap()));
        for name in &doomed {
            put(&client, name, b"small").await.unwrap();
        }
        part(rig, &side).await;
        let mut uploads = Vec::new();
        for (turn, node) in
            [side[0], (0..).find(|node| !side.contains(node)).unwrap()].into_iter().enumerate()
        {
            let client = rig.client_beside(node, None);
            uploads.push(client.begin_multipart(&kept[turn], &Default::default()).await.unwrap());
            client
                .stage_part(&uploads[turn], 1, &b"part"[..])
                .await
                .unwrap()
                .commit()
                .await
                .unwrap();
            client.delete(&doomed[turn]).await.unwrap();
            client.delete_bucket(doomed[turn].bucket()).await.unwrap();
        }
        rig.sim_network().set_faults(FaultProfile::default());
        until_merged(rig).await;

        let client = rig.client();
        assert!(
            client
                .buckets()
                .await
                .unwrap()
                .iter()
                .map(|it| &it.name)
                .eq(kept.iter().map(ObjectName::bucket))
        );
        for upload in &uploads {
            let parts = client.parts(upload, 0, 9).await.unwrap();
            client.stage_whole(upload, &parts).await.unwrap().commit().await.unwrap();
            assert_eq!(get(&client, upload.name()).await.unwrap(), b"part");
        }
    });
}

#[test]
fn an_upload_that_one_side_acknowledges_is_not_erased_by_the_other_however_long_they_are_apart() {
    for_each_seed(1..2, |seed| {
        simulate_settled(seed, 24, async |rig| {
            let side = rig.numbers(views(rig)[..2].iter().flat_map(|view| view.members()));
            let clients = [side[0], (0..).find(|node| !side.contains(node)).unwrap()]
                .map(|node| rig.client_beside(node, None));
            let mut uploads = Vec::new();
            for turn in 0..9 {
                let name: ObjectName = format!("slow-{turn}/key").parse().unwrap();
                let bytes = rig.rng.bytes(20_000);
                let staged = clients[turn % 2].stage(&name, &bytes[..], &small_segments()).await;
                uploads.push((name, bytes, staged.unwrap()));
            }
            // Most are committed just after the cut, and the last after the failovers.
            let (.., late) = uploads.pop().unwrap();
            let commits = uploads.into_iter().map(async |(name, bytes, staged)| {
                sleep(Duration::from_secs(1)).await;
                timeout(Duration::from_secs(20), staged.commit()).await.ok()?.ok()?;
                Some((name, bytes))
            });
            let ((), outcomes) = join(part(rig, &side), join_all(commits)).await;
            let acknowledged = Objects::from_iter(outcomes.into_iter().flatten());
            assert!(matches!(late.commit().await, Err(Error::Refused(Refusal::NoLease))));
            let readable = acknowledged.iter().map(async |(name, _)| {
                join_all(clients.iter().map(|it| get(it, name))).await.iter().any(Result::is_ok)
            });
            assert!(join_all(readable).await.contains(&false), "none rests on the other side");

            sleep(Duration::from_secs(12 * TIMEOUT)).await;
            rig.sim_network().set_faults(FaultProfile::default());
            until_merged(rig).await;
            for (name, bytes) in &acknowledged {
                assert!(get(&rig.client(), name).await.unwrap() == *bytes);
            }
            until_in_place(rig, &acknowledged).await;
        });
    });
}

#[test]
fn two_clusters_that_each_take_over_the_other_become_one_network_and_lose_no_write() {
    for_each_seed(0..3, |seed| {
        simulate_settled(seed, 12 + seed as usize % 3, async |rig| {
            let side = rig.numbers(views(rig)[0].members());
            assert_eq!(write_on_both_sides_and_heal(rig, &side).await, [16; 2]);
        });
    });
}

#[test]
fn a_core_and_its_spares_that_go_on_without_each_other_lose_no_write() {
    for_each_seed(0..2, |seed| {
        simulate_settled(seed, 8 - seed as usize % 2 * 2, async |rig| {
            assert_eq!(write_on_both_sides_and_heal(rig, &[0, 1, 2, 3]).await, [16; 2]);
        });
    });
}

#[test]
fn four_clusters_lose_no_write_however_they_are_parted() {
    for_each_seed(0..5, |seed| {
        simulate_settled(seed, 24, async |rig| {
            let clusters = |chosen: &[usize]| {
                Vec::from_iter(chosen.iter().flat_map(|at| rig.numbers(views(rig)[*at].members())))
            };
            let side = match seed % 5 {
                0 => clusters(&[1]),
                1 => clusters(&[0, 1]),
                2 => clusters(&[1, 2]),
                3 => clusters(&[0, 2]),
                _ => Vec::from_iter((0..24).filter(|node| *node == 0 || rig.rng.percent(50))),
            };
            let counts = write_on_both_sides_and_heal(rig, &side).await;
            assert!(seed % 5 == 4 || counts.iter().all(|count| *count > 0));
        });
    });
}

#[test]
fn owners_admitted_on_either_side_stay_and_keep_what_they_wrote_to_one_new_bucket() {
    simulate_settled(1, 12, async |rig| {
        let nodes = [0, 1].map(|at| rig.number(&views(rig)[at].members()[0].id));
        part(rig, &rig.numbers(views(rig)[0].members())).await;
        let (name, mut writers): (ObjectName, _) = ("new/key".parse().unwrap(), Vec::new());
        for node in nodes {
            let (owner, bytes) = (rig.owner_beside(node).await, rig.rng.bytes(9000));
            put(&rig.client_beside(node, Some(owner.clone())), &name, &bytes).await.unwrap();
            writers.push((owner, bytes));
        }
        rig.sim_network().set_faults(FaultProfile::default());
        until_merged(rig).await;
        let mut holders = 0;
        for (owner, bytes) in writers {
            let client = rig.client_of(owner, rig.network());
            assert!(versions(&client, &name).await == [bytes].into());
            holders += usize::from(!matches!(client.open(&name).await, Err(Error::Refused(_))));
        }
        assert_eq!(holders, 1);
    });
}

#[test]
fn a_client_of_the_side_that_lost_finds_its_way_to_the_other() {
    simulate_settled(1, 12, async |rig| {
        let nodes = [0, 1].map(|at| rig.number(&views(rig)[at].members()[0].id));
        part(rig, &rig.numbers(views(rig)[0].members())).await;
        let clients = nodes.map(|node| rig.client_beside(node, None));
        assert!(
            clients[0].network().clusters().len() == 1
                && clients[0].network() != clients[1].network()
        );
        rig.sim_network().set_faults(FaultProfile::default());
        until_merged(rig).await;
        for node in 0..12 {
            rig.crash(node).await;
            rig.restart(node).await;
        }
        let name = "bucket/key".parse().unwrap();
        for (writer, reader) in [(0, 1), (1, 0)] {
            put(&clients[writer], &name, &[writer as u8; 9000]).await.unwrap();
            assert_eq!(get(&clients[reader], &name).await.unwrap(), [writer as u8; 9000]);
        }
    });
}

#[test]
fn a_node_that_asked_to_leave_on_the_side_that_lost_still_leaves() {
    simulate_settled(1, 13, async |rig| {
        let smaller = views(rig).into_iter().min_by_key(|view| view.members().len()).unwrap();
        let (side, leaver) = (rig.numbers(smaller.members()), rig.numbers(smaller.spares())[0]);
        part(rig, &side).await;
        rig.crash(leaver).await;
        let beside = *side.iter().find(|node| **node != leaver).unwrap();
        rig.client_beside(beside, None).retire(rig.id(leaver), &rig.secret(leaver)).await.unwrap();
        rig.sim_network().set_faults(FaultProfile::default());
        until_merged(rig).await;
        rig.restart(leaver).await;
        eventually("it had left", async || rig.has_left(leaver)).await;
    });
}

/// Nodes that were cut off take over both clusters. Only their own cluster has lost them, and calls them.
#[test]
fn a_cluster_that_has_lost_no_node_is_told_of_a_rival_history() {
    const REPORT_RIVAL: u32 = 51;
    for_each_seed(0..1, |seed| {
        simulate_settled(seed, 12, async |rig| {
            rig.admit_at(&[0x81, 0x91, 0xa1, 0xc1, 0xd1].map(Some)).await;
            eventually("it had settled", async || is_settled(rig)).await;
            let view = rig.view(1);
            let side = rig.numbers(view.spares().take(5).chain(view.core().take(1)));
            part(rig, &side).await;
            sleep(Duration::from_secs(4 * TIMEOUT)).await;
            assert_eq!(rig.node(side[0]).unwrap().network().clusters().len(), 1);

            rig.sim_network().set_faults(FaultProfile::default());
            rig.sim_network().block(|_, frame| wire::kind(&frame.head) == Some(REPORT_RIVAL));
            sleep(Duration::from_secs(4 * TIMEOUT)).await;
            assert!(!is_settled(rig));
            rig.sim_network().block(|_, _| false);
            until_merged(rig).await;
        })
    });
}
