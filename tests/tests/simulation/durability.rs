//! What an acknowledgement is worth.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use datacube_node::{Error, Shortfall};
use datacube_overlay::transport::Frame;
use datacube_rig::peers::{Misbehaviour, wire};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put};
use datacube_rig::{Rig, eventually, for_each_seed, simulate};
use datacube_storage::{Batch, MemoryStore, Reader, Store};
use tokio::time::{Instant, sleep};

/// Rots every value on `node` whose key starts with `prefix`, and returns how many.
pub(crate) fn rot(rig: &Rig, node: usize, prefix: &[u8]) -> usize {
    let keys = rig.store(node).keys(prefix, None, usize::MAX).unwrap();
    keys.iter().filter(|key| rig.store(node).corrupt(key)).count()
}

pub(crate) fn is_intact(rig: &Rig, node: usize, prefix: &[u8]) -> bool {
    let keys = rig.store(node).keys(prefix, None, usize::MAX).unwrap();
    !keys.is_empty() && keys.iter().all(|key| rig.store(node).get(key).is_ok())
}

#[test]
fn a_write_survives_every_node_losing_power_as_it_is_acknowledged_and_one_never_returning() {
    for_each_seed(0..30, |seed| {
        simulate(seed, 6, async |rig| {
            let bytes = rig.rng.bytes([100, 2 * SEGMENT_BYTES][seed as usize % 2]);
            put(&rig.client(), &name("key"), &bytes).await.unwrap();
            for node in 0..6 {
                rig.crash(node).await;
            }
            for node in (0..6).filter(|&node| node != seed as usize % 4) {
                rig.restart(node).await;
            }
            assert!(get(&rig.client(), &name("key")).await.unwrap() == bytes);
        });
    });
}

#[test]
fn as_a_write_is_acknowledged_its_shards_alone_can_be_read_and_the_copies_are_then_remade() {
    for_each_seed(0..12, |seed| {
        let nodes = 5 + seed as usize % 4;
        simulate(seed, nodes, async |rig| {
            let bytes = rig.rng.bytes(2 * SEGMENT_BYTES + 5);
            let stored = put(&rig.client(), &name("key"), &bytes).await.unwrap();
            assert!(stored.shortfalls.is_empty());
            for spare in 4..nodes {
                rig.crash(spare).await;
            }
            assert_eq!((0..4).map(|node| rot(rig, node, b"c")).sum::<usize>(), 4 * 3);
            assert!(matches!(get(&rig.client(), &name("key")).await, Err(Error::Unreadable(_))));

            for spare in 4..nodes {
                rig.restart(spare).await;
            }
            assert!(get(&rig.client(), &name("key")).await.unwrap() == bytes);
            eventually("the copies were remade", async || {
                (0..4).all(|node| is_intact(rig, node, b"c"))
            })
            .await;
        });
    });
}

/// Cuts a node's power in the instant that it answers one kind of request.
struct PowerCut {
    kind: u32,
    store: Arc<MemoryStore>,
    survivor: Arc<OnceLock<MemoryStore>>,
}

impl Misbehaviour for PowerCut {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        if wire::kind(request) == Some(self.kind) {
            self.survivor.get_or_init(|| self.store.crash(0));
        }
        Some(honest.clone())
    }
}

#[test]
fn a_receipt_or_an_acknowledgement_is_given_only_for_what_is_flushed() {
    for (node, kind, size, prefix) in [
        (0, wire::STORE_COPY, 9000, b"c"),
        (4, wire::STORE_SHARE, 9000, b"s"),
        (0, wire::SUBMIT, 10, b"b"),
    ] {
        simulate(1, 5, async |rig| {
            let (client, survivor) = (rig.client(), Arc::new(OnceLock::new()));
            put(&client, &name("makes the bucket"), b"").await.unwrap();
            client.delete(&name("makes the bucket")).await.unwrap();
            sleep(Duration::from_secs(1)).await;
            rig.corrupt_node(
                node,
                PowerCut { kind, store: rig.store(node), survivor: survivor.clone() },
            );
            put(&client, &name("key"), &vec![1; size]).await.unwrap();
            sleep(Duration::from_secs(1)).await;
            assert!(
                !survivor
                    .get()
                    .expect("the power was cut")
                    .keys(prefix, None, 1)
                    .unwrap()
                    .is_empty()
            );
        });
    }
}

#[test]
fn writes_go_on_without_any_one_node_and_soon_no_slower() {
    for dead in 0..8 {
        simulate(dead as u64, 8, async |rig| {
            let (client, bytes) = (rig.client(), rig.rng.bytes(3 * SEGMENT_BYTES));
            put(&client, &name("before"), &bytes).await.unwrap();
            rig.crash(dead).await;
            let shortfalls = put(&client, &name("after"), &bytes).await.unwrap().shortfalls;
            let is_core = dead < 4;
            assert!(
                shortfalls.iter().all(|it| is_core && *it == Shortfall::Copies),
                "{shortfalls:?}"
            );
            assert!(get(&client, &name("before")).await.unwrap() == bytes);
            assert!(
                !client
                    .stat(&client.open(&name("after")).await.unwrap())
                    .await
                    .unwrap()
                    .is_healthy()
            );

            sleep(Duration::from_secs(10)).await;
            let started = Instant::now();
            put(&rig.client(), &name("later"), &bytes).await.unwrap();
            assert!(
                started.elapsed() < Duration::from_millis(400),
                "{:?} of virtual time",
                started.elapsed()
            );

            rig.restart(dead).await;
            rig.until_healthy(&["before", "after", "later"].map(name)).await;
        });
    }
}

#[test]
fn with_the_spares_down_the_writer_is_told_and_they_catch_up() {
    simulate(1, 6, async |rig| {
        rig.crash(4).await;
        rig.crash(5).await;
        let stored = put(&rig.client(), &name("key"), &[1; 9000]).await.unwrap();
        assert_eq!(Vec::from_iter(stored.shortfalls), [Shortfall::Shards, Shortfall::Registration]);
        rig.restart(4).await;
        rig.restart(5).await;
        rig.until_healthy(&[name("key")]).await;
        assert!(put(&rig.client(), &name("key"), &[2; 9000]).await.unwrap().shortfalls.is_empty());
    });
}

#[test]
fn without_a_quorum_calls_fail_in_bounded_time_and_name_the_silent() {
    simulate(1, 5, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), b"old").await.unwrap();
        rig.crash(0).await;
        rig.crash(1).await;
        assert!(client.open(&name("key")).await.unwrap().is_provisional());
        rig.crash(2).await;
        rig.crash(4).await;
        let started = Instant::now();
        for error in [
            put(&client, &name("key"), &[0; 9000]).await.unwrap_err(),
            get(&client, &name("key")).await.unwrap_err(),
        ] {
            assert!(
                matches!(&error, Error::Unavailable(why) if (0..3).filter(|node| why.contains(rig.address(*node).as_str())).count() >= 2),
                "{error}"
            );
        }
        assert!(started.elapsed() < Duration::from_secs(60));
        assert_eq!(client.reports().await.unwrap().len(), 1);
    });
}

#[test]
fn a_catalog_that_has_rotted_is_fetched_again() {
    simulate(1, 5, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), &[1; 9000]).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        assert!(rot(rig, 0, b"C") > 3 && rot(rig, 4, b"C") > 3);
        put(&client, &name("key"), &[2; 9000]).await.unwrap();
        eventually("both were repaired", async || {
            is_intact(rig, 0, b"C") && is_intact(rig, 4, b"C")
        })
        .await;
        rig.crash(1).await;
        put(&client, &name("key"), &[3; 9000]).await.unwrap();
        assert_eq!(get(&client, &name("key")).await.unwrap(), [3; 9000]);
    });
}

#[test]
fn a_founder_that_lost_its_store_or_its_place_in_it_takes_a_snapshot_and_decides_nothing_alone() {
    for is_wiped in [true, false] {
        simulate(1, 4, async |rig| {
            let client = rig.client();
            put(&client, &name("key"), &[1; 9000]).await.unwrap();
            rig.crash(0).await;
            match is_wiped {
                true => rig.wipe(0),
                false => assert_eq!(rot(rig, 0, b"T"), 1),
            }
            // Alone with the writes below, it could otherwise decide them at the first height.
            rig.restart(0).await;
            for bucket in ["one", "two"] {
                put(&client, &format!("{bucket}/key").parse().unwrap(), b"x").await.unwrap();
            }
            rig.until_healthy(&[name("key")]).await;
            assert!(!is_wiped || !rig.has_decision(0, 1));
            rig.crash(1).await;
            put(&client, &name("needs its vote"), b"x").await.unwrap();
        });
    }
}

#[test]
fn a_member_whose_write_ahead_log_has_rotted_sits_that_decision_out() {
    simulate(1, 4, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), b"old").await.unwrap();
        let deadline = Instant::now() + Duration::from_secs(5);
        let logged = async {
            while rig.store(0).keys(b"W", None, 1).unwrap().is_empty() {
                assert!(Instant::now() < deadline, "nothing was ever logged");
                sleep(Duration::from_millis(1)).await;
            }
            rig.store(0).sync().unwrap();
            for node in 0..4 {
                rig.crash(node).await;
            }
        };
        assert!(
            futures_util::future::join(put(&client, &name("key"), b"new"), logged).await.0.is_err()
        );
        assert!(rot(rig, 0, b"W") > 0);
        for node in 0..3 {
            rig.restart(node).await;
        }
        assert!(put(&client, &name("other"), b"x").await.is_err(), "two voters are no quorum");
        rig.restart(3).await;
        put(&client, &name("other"), b"x").await.unwrap();
        rig.crash(3).await;
        put(&client, &name("other"), b"it votes again").await.unwrap();
    });
}

#[test]
fn a_rotted_record_of_a_height_long_decided_costs_no_vote() {
    simulate(1, 4, async |rig| {
        for node in 0..2 {
            rig.crash(node).await;
            let tip = rig.store(node).keys(b"T", None, 1).unwrap().remove(0);
            let key = [b"W", &tip[1..], &1u64.to_be_bytes(), &[0; 4]].concat();
            rig.store(node).write(Batch::new().put(key.clone(), "old").clone()).unwrap();
            assert_eq!(rot(rig, node, &key), 1);
            rig.restart(node).await;
        }
        put(&rig.client(), &name("key"), b"value").await.unwrap();
    });
}

#[test]
fn a_core_that_has_all_lost_the_same_entry_fails_reads_until_a_spare_has_repaired_it() {
    simulate(1, 5, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), b"value").await.unwrap();
        sleep(Duration::from_secs(1)).await;
        for node in 0..5 {
            rig.crash(node).await;
        }
        rig.options.audits_catalog = true;
        for node in 0..4 {
            let catalog = rig.store(node).keys(b"C", None, 99).unwrap();
            let entry = catalog.into_iter().find(|key| key.ends_with(b"key")).unwrap();
            rig.store(node).write(Batch::new().delete(entry).clone()).unwrap();
            rig.restart(node).await;
        }
        assert!(matches!(get(&client, &name("key")).await, Err(Error::Unavailable(_))));

        // The doubt outlasts a restart in which the store reports nothing.
        rig.options.audits_catalog = false;
        for node in 0..4 {
            rig.crash(node).await;
            rig.restart(node).await;
        }
        assert!(matches!(get(&client, &name("key")).await, Err(Error::Unavailable(_))));
        rig.restart(4).await;
        eventually("it could be read", async || {
            get(&client, &name("key")).await.is_ok_and(|bytes| bytes == b"value")
        })
        .await;
    });
}
