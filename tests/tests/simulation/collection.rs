//! Space that comes back, and data that must not go with it.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use datacube_node::{Error, PutOptions, Refusal};
use datacube_overlay::Id;
use datacube_overlay::transport::Frame;
use datacube_rig::peers::{Misbehaviour, wire};
use datacube_rig::workload::{Register, SEGMENT_BYTES, get, name, put};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, for_each_seed, simulate_with};
use datacube_storage::{Reader, Store};
use futures_util::future::join;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::failover::{TIMEOUT, home_cluster_of, simulate_settled};
use crate::reshaping::{store_some, until_in_place};

fn count(rig: &Rig, kinds: &[u8], is_counted: impl Fn(&[u8]) -> bool) -> usize {
    let stores =
        (0..rig.size()).filter(|node| rig.node(*node).is_some()).map(|node| rig.store(node));
    let keys = stores.flat_map(|store| {
        Vec::from_iter(
            kinds.iter().flat_map(|kind| store.keys(&[*kind], None, usize::MAX).unwrap()),
        )
    });
    keys.filter(|key| is_counted(key)).count()
}

/// Copies, shards, bodies, records and leases, over all running nodes.
pub(crate) fn segments_held(rig: &Rig) -> usize {
    // After the generation and the position comes the table.
    count(rig, b"csbru", |_| true) + count(rig, b"C", |key| b"slg".contains(&key[1 + 8 + 32]))
}

/// Waits for as long as holders keep a deleted object for reads that have begun, and for their next sweep.
pub(crate) async fn outlast_read_grace() {
    sleep(Duration::from_secs(6 * TIMEOUT) * 11 / 10).await;
}

fn used_bytes(rig: &Rig) -> u64 {
    (0..rig.size()).map(|node| rig.store(node).used_bytes()).sum()
}

pub(crate) fn small_segments() -> PutOptions {
    let mut options = PutOptions::default();
    options.segment_bytes = 5000;
    options
}

#[test]
fn deleting_returns_the_space_everywhere_even_on_nodes_that_were_away() {
    for_each_seed(0..2, |seed| {
        simulate_settled(seed, [8, 24][seed as usize % 2], async |rig| {
            let (empty, client) = (used_bytes(rig), rig.client());
            let mut objects = store_some(rig).await;
            objects.push((name("listed in a segment"), rig.rng.bytes(70 * 5000)));
            client.put(&objects[8].0, &objects[8].1[..], &small_segments()).await.unwrap();
            put(&client, &objects[1].0, &objects[1].1).await.unwrap();
            until_in_place(rig, &objects).await;
            let (full, [stopped, cut_off]) =
                (used_bytes(rig), [1, rig.numbers(rig.view(0).spares())[0]]);

            rig.crash(stopped).await;
            rig.sim_network().set_faults(FaultProfile {
                cut_off: [rig.key(cut_off)].into(),
                ..FaultProfile::default()
            });
            for (name, _) in &objects {
                client.delete(name).await.unwrap();
            }
            sleep(Duration::from_secs(TIMEOUT * 2 / 3)).await;
            assert!(!rig.store(cut_off).keys(b"s", None, 1).unwrap().is_empty());
            rig.restart(stopped).await;
            rig.sim_network().set_faults(FaultProfile::default());
            outlast_read_grace().await;
            eventually("everything had gone", async || segments_held(rig) == 0).await;
            eventually("95% was back", async || {
                used_bytes(rig).saturating_sub(empty) * 20 < full - empty
            })
            .await;

            sleep(Duration::from_secs(3 * TIMEOUT)).await;
            assert_eq!(segments_held(rig), 0);
            for (name, _) in &objects {
                assert!(matches!(get(&client, name).await, Err(Error::NotFound)));
            }
        });
    });
}

#[test]
fn overwritten_versions_go_while_writes_go_on_and_a_late_reader_is_told() {
    simulate_settled(1, 12, async |rig| {
        let (client, register, is_over) = (rig.client(), Register::new("busy"), Cell::new(false));
        put(&client, &name("key"), &[1; 9000]).await.unwrap();
        let old = client.open(&name("key")).await.unwrap();
        let segment = client.stat(&old).await.unwrap().segments[0].key;
        let work = async {
            while !is_over.get() {
                assert!(register.write(&client).await && register.read(&client).await);
                sleep(Duration::from_millis(500)).await;
            }
        };
        let watch = async {
            put(&client, &name("key"), &[2; 9000]).await.unwrap();
            assert_eq!(client.read(&old, .., Vec::new()).await.unwrap(), 9000);
            outlast_read_grace().await;
            eventually("it had gone", async || {
                count(rig, b"csr", |key| key[1..].starts_with(&segment.0)) == 0
            })
            .await;
            is_over.set(true);
        };
        join(work, watch).await;
        assert!(matches!(client.read(&old, .., Vec::new()).await, Err(Error::Replaced)));
        assert_eq!(get(&client, &name("key")).await.unwrap(), [2; 9000]);
    });
}

#[test]
fn an_upload_that_is_killed_at_any_moment_leaves_nothing() {
    for_each_seed(0..2, |seed| {
        simulate_settled(seed, [8, 24][seed as usize % 2], async |rig| {
            let bytes = rig.rng.bytes(4 * SEGMENT_BYTES);
            for millis in (20..200).step_by(7) {
                let client = rig.client();

                let (stalled, _kept_open) = tokio::io::duplex(1);
                let source = AsyncReadExt::chain(&bytes[..], stalled);
                let (name, options) = (name("key"), small_segments());
                let mut putting = std::pin::pin!(client.put(&name, source, &options));
                assert!(timeout(Duration::from_millis(millis), &mut putting).await.is_err());
                // One that is only dropped would clear up after itself.
                client.disconnect().await;
            }
            sleep(Duration::from_secs(TIMEOUT)).await;
            assert!(count(rig, b"c", |_| true) > 50 && count(rig, b"s", |_| true) > 50);
            outlast_read_grace().await;
            eventually("everything had gone", async || segments_held(rig) == 0).await;
        });
    });
}

#[test]
fn a_slow_upload_is_never_collected_and_one_that_was_cut_off_fails_whole() {
    for is_cut_off in [false, true] {
        simulate_settled(1, 12, async |rig| {
            let (client, bytes, sim_network) =
                (rig.client(), rig.rng.bytes(40_000), rig.sim_network());
            let (mut sink, source) = tokio::io::duplex(1 << 20);
            let feed = async {
                sink.write_all(&bytes[..20_000]).await.unwrap();
                sleep(Duration::from_secs(5)).await;
                let cut_off = is_cut_off.then(|| client.owner()).into_iter().collect();
                sim_network.set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
                sleep(Duration::from_secs(12 * TIMEOUT)).await;
                sim_network.set_faults(FaultProfile::default());
                sink.write_all(&bytes[20_000..]).await.unwrap();
                drop(sink);
            };
            let (stored, ()) =
                join(client.put(&name("key"), source, &small_segments()), feed).await;
            if is_cut_off {
                assert!(matches!(stored, Err(Error::Refused(Refusal::NoLease))));
                outlast_read_grace().await;
                eventually("everything had gone", async || segments_held(rig) == 0).await;
            } else {
                stored.unwrap();
                sleep(Duration::from_secs(4 * TIMEOUT)).await;
                until_in_place(rig, &vec![(name("key"), bytes.clone())]).await;
            }
        });
    }
}

/// Claims that every upload was aborted.
struct FalseAborts;

impl Misbehaviour for FalseAborts {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        match wire::request::<Vec<(Id, [u8; 16], Id, u64)>>(request, wire::GET_UPLOAD_OUTCOMES) {
            Some(uploads) => wire::reply_like(honest, vec![Some((2u32, 0u64)); uploads.len()]),
            None => Some(honest.clone()),
        }
    }
}

#[test]
fn a_whole_cluster_that_says_an_upload_was_aborted_erases_nothing_elsewhere() {
    simulate_settled(1, 24, async |rig| {
        let objects = vec![(name("key"), rig.rng.bytes(8 * SEGMENT_BYTES))];
        put(&rig.client(), &objects[0].0, &objects[0].1).await.unwrap();
        until_in_place(rig, &objects).await;
        let (held, home) = (count(rig, b"cs", |_| true), home_cluster_of(rig, &objects[0].0).await);
        let malicious = Vec::from_iter(
            rig.numbers(home.members()).into_iter().map(|node| rig.corrupt_node(node, FalseAborts)),
        );
        for _ in 0..60 {
            sleep(Duration::from_secs(5)).await;
            assert_eq!(count(rig, b"cs", |_| true), held);
        }
        assert!(malicious.iter().map(|node| node.offences()).sum::<u64>() > 10);
    });
}

#[test]
fn a_full_network_keeps_to_its_capacity_and_takes_writes_again_after_a_delete() {
    const CAPACITY: u64 = 1 << 20;
    let mut setup = Setup::of(4).with_timeout(TIMEOUT);
    setup.options.capacity_bytes = Some(CAPACITY);
    simulate_with(1, setup, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(60_000));
        put(&client, &name("first"), &bytes).await.unwrap();
        let names = Vec::from_iter((0..30).map(|number| name(&number.to_string())));
        let options = PutOptions::default();
        let writes = names.iter().map(|name| client.put(name, &bytes[..], &options));
        let outcomes = futures_util::future::join_all(writes).await;
        assert!(
            outcomes.iter().any(|outcome| matches!(outcome, Err(Error::Refused(Refusal::Full))))
        );
        let data = |node| {
            rig.store(node)
                .keys(b"c", None, 999)
                .unwrap()
                .iter()
                .map(|key| rig.store(node).get(key).unwrap().unwrap().len())
                .sum::<usize>()
        };
        assert!((0..4).all(|node| data(node) as u64 <= CAPACITY));

        assert!(get(&client, &name("first")).await.unwrap() == bytes);
        client.delete(&name("first")).await.unwrap();
        for name in &names {
            assert!(matches!(client.delete(name).await, Ok(()) | Err(Error::NotFound)));
        }
        eventually("there was room", async || segments_held(rig) == 0).await;
        put(&client, &name("again"), &bytes).await.unwrap();
    });
}

#[test]
fn an_owner_at_its_quota_is_refused_and_others_are_not_until_it_deletes() {
    const QUOTA: usize = 200_000;
    let mut setup = Setup::of(4).with_timeout(TIMEOUT);
    setup.options.quota_bytes = Some(QUOTA as u64);
    simulate_with(1, setup, async |rig| {
        let (client, other) = (rig.client(), rig.owner_beside(0).await);
        let other = rig.client_of(other, rig.network());
        // The first are inline, and the second in segments.
        for length in [4000, 30_000] {
            let (bytes, mut stored) = (rig.rng.bytes(length), Vec::new());
            let refusal = loop {
                let next = name(&stored.len().to_string());
                match put(&client, &next, &bytes).await {
                    Ok(_) => stored.push(next),
                    Err(error) => break error,
                }
                assert!(stored.len() * length <= QUOTA);
            };
            assert!(matches!(refusal, Error::Refused(Refusal::Quota)), "{refusal}");
            assert!(stored.len() * length > QUOTA / 2);

            // What has been acknowledged is repaired even on a node with a smaller quota.
            rig.destroy(&[3]).await;
            rig.options.quota_bytes = Some(1);
            rig.restart(3).await;
            rig.until_healthy(&stored).await;
            put(&other, &"theirs/key".parse().unwrap(), &bytes).await.unwrap();
            for name in &stored {
                assert!(get(&client, name).await.unwrap() == bytes);
                client.delete(name).await.unwrap();
            }
            tokio::time::sleep(Duration::from_secs(10 * TIMEOUT)).await;
        }
        put(&client, &name("again"), &[0; QUOTA / 2]).await.unwrap();
    });
}
