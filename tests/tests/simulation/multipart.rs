//! Uploads in parts, and conditional writes, through lost messages and lost clusters.

use std::time::Duration;

use datacube_node::{Class, Client, Entry, Error, Multipart, PutOptions};
use datacube_rig::workload::{get, name, put};
use datacube_rig::{FaultProfile, Rig, eventually, for_each_seed};
use datacube_storage::Reader;
use futures_util::future::{join, join_all};
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};

use crate::collection::{outlast_read_grace, segments_held};
use crate::failover::{TIMEOUT, home_cluster_of, simulate_settled};

async fn add(client: &Client, upload: &Multipart, number: u32, bytes: &[u8]) {
    client.stage_part(upload, number, bytes).await.unwrap().commit().await.unwrap();
}

/// How many different segments the running nodes have any part of.
fn segments(rig: &Rig) -> usize {
    let stores =
        (0..rig.size()).filter(|node| rig.node(*node).is_some()).map(|node| rig.store(node));
    std::collections::BTreeSet::from_iter(
        stores.flat_map(|store| store.keys(b"r", None, usize::MAX).unwrap()),
    )
    .len()
}

#[test]
fn an_upload_in_parts_outlives_leases_and_its_home_and_keeps_only_what_it_used() {
    for (seed, class) in [(1, Class::Hybrid), (2, Class::Auto)] {
        simulate_settled(seed, 12, async |rig| {
            let (client, name, mut options) = (rig.client(), name("key"), PutOptions::default());
            (options.class, options.attributes) = (Some(class), [("a".into(), "b".into())].into());
            let (upload, bytes) =
                (client.begin_multipart(&name, &options).await.unwrap(), rig.rng.bytes(9000));
            for (number, part) in
                [(7, &b"replaced"[..]), (3, &bytes[..6000]), (7, &bytes[6000..]), (5, b"left out")]
            {
                add(&client, &upload, number, part).await;
            }
            drop(client.stage_part(&upload, 9, &b"never committed"[..]).await.unwrap());
            outlast_read_grace().await;
            eventually("that one had gone", async || segments(rig) == 4).await;
            sleep(Duration::from_secs(3 * TIMEOUT)).await;

            let beside = datacube_rig::workload::name("beside");
            put(&client, &beside, b"").await.unwrap();
            let home = home_cluster_of(rig, &beside).await;
            rig.destroy(&rig.numbers(home.members())).await;
            let other = rig.client();
            eventually("it had a new home", async || {
                other.multipart(&name, &upload.id()).await.is_ok()
            })
            .await;
            let mut parts = other.parts(&upload, 0, usize::MAX).await.unwrap();
            assert_eq!(parts.remove(1).number(), 5);
            other.stage_whole(&upload, &parts).await.unwrap().commit().await.unwrap();
            outlast_read_grace().await;
            assert_eq!(
                segments(rig),
                4,
                "the lost cluster may yet turn up, having used the other parts"
            );
            sleep(Duration::from_secs(10 * TIMEOUT)).await;
            eventually("the unused parts had gone", async || segments(rig) == 2).await;

            let object = other.open(&name).await.unwrap();
            assert_eq!(object.entry().attributes, options.attributes);
            other.amend(&object, Default::default(), false).await.unwrap();
            rig.until_healthy(std::slice::from_ref(&name)).await;
            assert!(get(&other, &name).await.unwrap() == bytes);

            add(&other, &other.begin_multipart(&name, &options).await.unwrap(), 1, &bytes).await;
            other.delete(&name).await.unwrap();
            other.delete(&beside).await.unwrap();
            other.delete_bucket(name.bucket()).await.unwrap();
            outlast_read_grace().await;
            eventually("everything had gone", async || segments_held(rig) == 0).await;
        });
    }
}

#[test]
fn a_counter_that_is_raised_on_condition_counts_every_success_once() {
    for_each_seed(0..2, |seed| {
        simulate_settled(seed, 6, async |rig| {
            let (name, clients) = (&name("counter"), Vec::from_iter((0..4).map(|_| rig.client())));
            put(&clients[0], name, b"").await.unwrap();
            rig.sim_network()
                .set_faults(FaultProfile { loss_percent: 3, ..FaultProfile::default() });
            let raise = async |client: &Client| {
                let size = client.open(name).await?.size();
                let staged = client
                    .stage(name, &vec![0; size as usize + 1][..], &PutOptions::default())
                    .await?;
                staged
                    .commit_if(|old: Option<&Entry>| old.is_some_and(|old| old.size == size))
                    .await
            };
            let run = async |client| {
                let mut outcomes = Vec::new();
                for _ in 0..40 {
                    outcomes.push(raise(client).await);
                }
                outcomes
            };
            let outcomes =
                Vec::from_iter(join_all(clients.iter().map(run)).await.into_iter().flatten());
            let (won, lost) = (
                outcomes.iter().flatten().count(),
                outcomes.iter().filter(|it| matches!(it, Err(Error::Unmet))).count(),
            );
            rig.sim_network().set_faults(FaultProfile::default());
            // One that failed in any other way may have landed.
            let count = clients[0].open(name).await.unwrap().size() as usize;
            assert!(
                won >= 10 && lost >= 10 && (won..=outcomes.len() - lost).contains(&count),
                "{won} {lost} {count}"
            );
        });
    });
}

#[test]
fn a_deleted_bucket_makes_no_one_suspect() {
    simulate_settled(1, 12, async |rig| {
        let (client, name) = (rig.client(), name("key"));
        put(&client, &name, b"small").await.unwrap();
        client.delete(&name).await.unwrap();
        client.delete_bucket(name.bucket()).await.unwrap();
        for _ in 0..6 {
            sleep(Duration::from_secs(TIMEOUT / 2)).await;
            let reports = client.reports().await.unwrap();
            assert!(
                reports.len() == 12 && reports.values().all(|report| report.suspicions.is_empty())
            );
        }
    });
}

#[test]
fn any_number_of_reads_can_be_piped_into_writes() {
    simulate_settled(1, 1, async |rig| {
        let (client, original, bytes) =
            (rig.client(), name("original"), vec![7; datacube_node::SEGMENT_BYTES + 1]);
        client.put(&original, &bytes[..], &PutOptions::default()).await.unwrap();
        let object = client.open(&original).await.unwrap();
        let pipe = async |number: usize| {
            let (mut sink, source) = tokio::io::duplex(1 << 16);
            // The writers of one half and the readers of the other get their memory first.
            let read = async {
                if number < 13 {
                    sink.write_all(&[0; 5000]).await.unwrap();
                    sleep(Duration::from_millis(200)).await;
                }
                client.read(&object, .., sink).await.unwrap()
            };
            let write = async {
                sleep(Duration::from_millis(100 * u64::from(number >= 13))).await;
                client
                    .put(&name(&number.to_string()), source, &PutOptions::default())
                    .await
                    .unwrap()
            };
            let (read, written) = join(read, write).await;
            written.size - read
        };
        let extra = timeout(Duration::from_secs(60), join_all((0..26).map(pipe))).await.unwrap();
        assert_eq!(extra.iter().sum::<u64>(), 13 * 5000);
    });
}
