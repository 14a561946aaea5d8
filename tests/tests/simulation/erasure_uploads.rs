//! Uploads in the `erasure` class: how many agreements they take, and what becomes of abandoned ones.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_node::{Client, Error, PutOptions, Staged};
use datacube_rig::peers::wire;
use datacube_rig::workload::{get, name, options, put};
use datacube_rig::{FaultProfile, Rig, eventually, simulate_with};
use datacube_storage::Reader;
use tokio::time::sleep;

use crate::collection::{outlast_read_grace, segments_held, small_segments};
use crate::erasure::erasure;
use crate::failover::TIMEOUT;

const LEASE: Duration = Duration::from_secs(2 * TIMEOUT);

/// Counts the requests of this `kind` from now on.
fn count(rig: &Rig, kind: u32) -> impl Fn() -> usize + use<> {
    let seen = Arc::new(AtomicUsize::new(0));
    let counting = seen.clone();
    let network = rig.network().id().0;
    rig.sim_network().block(move |_, frame| {
        let is_request = frame.head.get(2..34) == Some(&network);
        counting
            .fetch_add(usize::from(is_request && wire::kind(&frame.head) == Some(kind)), SeqCst);
        false
    });
    move || seen.load(SeqCst)
}

/// Stages something with a client of its own, which then dies with no word to anyone.
async fn stage_and_die(rig: &mut Rig, stage: impl AsyncFnOnce(&Client) -> Result<Staged, Error>) {
    let (client, machine) = rig.client_apart();
    let staged = stage(&client).await.unwrap();
    rig.sim_network()
        .set_faults(FaultProfile { cut_off: [machine].into(), ..FaultProfile::default() });
    drop(staged);
}

async fn with_bucket(rig: &mut Rig) -> Client {
    let client = rig.client();
    put(&client, &name("key"), b"makes the bucket").await.unwrap();
    client.delete(&name("key")).await.unwrap();
    sleep(Duration::from_secs(5)).await;
    client
}

#[test]
fn an_object_or_a_part_takes_one_agreement_and_a_long_one_an_agreement_for_each_run() {
    simulate_with(1, erasure(12), async |rig| {
        let client = with_bucket(rig).await;
        for (segments, agreements) in [(1, 1), (30, 1), (100, 4)] {
            let (submitted, bytes) = (count(rig, wire::SUBMIT), rig.rng.bytes(segments * 5000));
            client.put(&name("key"), &bytes[..], &small_segments()).await.unwrap();
            assert_eq!(submitted(), 4 * agreements, "{segments}");
            assert!(get(&client, &name("key")).await.unwrap() == bytes);
        }
        let upload = client.begin_multipart(&name("parts"), &PutOptions::default()).await.unwrap();
        let submitted = count(rig, wire::SUBMIT);
        client.stage_part(&upload, 1, &[7; 9000][..]).await.unwrap().commit().await.unwrap();
        assert_eq!(submitted(), 4);
    });
}

#[test]
fn the_shards_of_a_killed_writer_are_erased_after_the_deadline_and_a_slow_writer_keeps_its_own() {
    for segments in [1, 60] {
        simulate_with(1, erasure(12).with_timeout(TIMEOUT), async |rig| {
            let (client, bytes) = (with_bucket(rig).await, rig.rng.bytes(segments * 5000));
            stage_and_die(rig, async |it| {
                it.stage(&name("killed"), &bytes[..], &small_segments()).await
            })
            .await;
            let reports = count(rig, wire::REPORT_ABANDONED);
            sleep(LEASE * 9 / 10).await;
            assert!(segments_held(rig) > 36 * segments && reports() == 0);
            sleep(LEASE).await;
            outlast_read_grace().await;
            eventually("the space came back", async || segments_held(rig) == 0).await;
            assert!(reports() > 0);

            let staged = client.stage(&name("slow"), &bytes[..], &small_segments()).await.unwrap();
            sleep(5 * LEASE).await;
            staged.commit().await.unwrap();
            sleep(5 * LEASE).await;
            assert!(get(&client, &name("slow")).await.unwrap() == bytes);
            client.delete(&name("slow")).await.unwrap();
            outlast_read_grace().await;
            eventually("the space came back again", async || segments_held(rig) == 0).await;
        });
    }
}

#[test]
fn a_part_that_was_never_added_is_erased_once_its_upload_is_complete_and_the_others_stay() {
    simulate_with(1, erasure(12).with_timeout(TIMEOUT), async |rig| {
        let (client, bytes) = (with_bucket(rig).await, rig.rng.bytes(70 * 100));
        let upload = client.begin_multipart(&name("key"), &options()).await.unwrap();
        // So many that their list goes in a segment of its own.
        for (number, part) in (1..).zip(bytes.chunks(100)) {
            client.stage_part(&upload, number, part).await.unwrap().commit().await.unwrap();
        }
        stage_and_die(rig, async |it| it.stage_part(&upload, 99, &bytes[..]).await).await;
        sleep(3 * LEASE).await;
        let parts = client.parts(&upload, 0, 999).await.unwrap();
        client.stage_whole(&upload, &parts).await.unwrap().commit().await.unwrap();
        let shards = |rig: &Rig| -> usize {
            (0..12).map(|node| rig.store(node).keys(b"s", None, usize::MAX).unwrap().len()).sum()
        };
        assert_eq!(shards(rig), 36 * 72);
        sleep(4 * LEASE).await;
        outlast_read_grace().await;
        eventually("only the used parts were left", async || shards(rig) == 36 * 71).await;
        assert!(get(&client, &name("key")).await.unwrap() == bytes);
    });
}

#[test]
fn a_slow_upload_outlives_holders_that_leave_and_a_cut_off_one_fails() {
    for is_cut_off in [false, true] {
        simulate_with(1, erasure(6), async |rig| {
            let (reader, bytes) = (with_bucket(rig).await, rig.rng.bytes(3 * 5000));
            put(&reader, &name("key"), b"old").await.unwrap();
            let (client, machine) = rig.client_apart();
            let staged = client.stage(&name("key"), &bytes[..], &small_segments()).await.unwrap();
            let cut_off = Vec::from_iter(is_cut_off.then_some(machine)).into_iter().collect();
            rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
            for node in 3..6 {
                rig.leave(node).await;
            }
            rig.sim_network().set_faults(FaultProfile::default());
            sleep(Duration::from_secs(60)).await;

            let outcome = staged.commit().await;
            let read = get(&rig.client(), &name("key")).await.unwrap();
            match is_cut_off {
                true => {
                    assert!(outcome.unwrap_err().to_string().contains("left") && read == b"old")
                }
                false => assert!(outcome.is_ok() && read == bytes),
            }
        });
    }
}

#[test]
fn a_part_that_meets_a_failover_can_be_sent_again() {
    simulate_with(1, erasure(8).with_timeout(TIMEOUT), async |rig| {
        let (client, bytes) = (with_bucket(rig).await, rig.rng.bytes(9000));
        let upload = client.begin_multipart(&name("key"), &options()).await.unwrap();
        let staged = client.stage_part(&upload, 1, &bytes[..]).await.unwrap();
        let (era, spare) = (rig.view(0).era(), rig.numbers(rig.view(0).spares())[0]);
        let voters = rig.numbers(rig.view(0).voters());
        rig.destroy(&voters[2..]).await;
        eventually("there was a failover", async || rig.view(spare).era() != era).await;

        assert!(matches!(staged.commit().await, Err(Error::Unavailable(_))));
        client.stage_part(&upload, 1, &bytes[..]).await.unwrap().commit().await.unwrap();
        let parts = client.parts(&upload, 0, 9).await.unwrap();
        client.stage_whole(&upload, &parts).await.unwrap().commit().await.unwrap();
        assert!(get(&client, &name("key")).await.unwrap() == bytes);
    });
}
