//! A network that starts as one node.

use std::time::Duration;

use datacube_rig::workload::{Register, SEGMENT_BYTES, get, name, put};
use datacube_rig::{Rig, Setup, eventually, for_each_seed, simulate, simulate_with};
use datacube_storage::Reader;
use futures_util::future::{join, join_all};
use tokio::time::Instant;

#[test]
fn once_the_core_is_full_the_founder_can_go() {
    simulate(1, 1, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(5 * SEGMENT_BYTES));
        put(&client, &name("large"), &bytes).await.unwrap();
        put(&client, &name("small"), b"small").await.unwrap();
        rig.grow(3).await;
        rig.crash(0).await;
        assert!(get(&rig.client(), &name("large")).await.unwrap() == bytes);
        assert_eq!(get(&rig.client(), &name("small")).await.unwrap(), b"small");
    });
}

#[test]
fn shards_spread_to_new_spares_and_the_old_holders_let_go() {
    simulate(1, 1, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), &[1; 9000]).await.unwrap();
        put(&client, &name("small"), b"small").await.unwrap();
        for _ in 1..10 {
            rig.grow(1).await;
            rig.until_healthy(&[name("key"), name("small")]).await;
        }
        let held = |prefix| {
            (0..10).map(|node| rig.store(node).keys(prefix, None, 99).unwrap().len()).sum::<usize>()
        };
        eventually("the surplus was dropped", async || {
            (held(b"c"), held(b"s"), held(b"b")) == (4, 48, 6)
        })
        .await;
        assert_eq!(
            get(&client, &name("key")).await.unwrap(),
            [1; 9000],
            "a client with the first view keeps up"
        );
    });
}

#[test]
fn nothing_is_dropped_until_its_new_holder_has_it() {
    simulate(1, 7, async |rig| {
        put(&rig.client(), &name("key"), &[1; 9000]).await.unwrap();
        let shards = |rig: &Rig| {
            Vec::from_iter(
                (4..rig.size()).flat_map(|node| rig.store(node).keys(b"s", None, 99).unwrap()),
            )
        };
        let held = |rig: &Rig, node| rig.store(node).keys(b"s", None, 99).unwrap().len();
        let (before, capacity) = (shards(rig), rig.options.capacity_bytes.replace(1));
        rig.grow(1).await;
        tokio::time::sleep(Duration::from_secs(120)).await;
        assert_eq!(held(rig, 7), 0, "the newcomer has no room");
        let holders = |all: &[Vec<u8>], shard| all.iter().filter(|key| *key == shard).count();
        assert!(
            before.len() > 40
                && before
                    .iter()
                    .all(|shard| holders(&shards(rig), shard) >= holders(&before, shard))
        );

        rig.options.capacity_bytes = capacity;
        rig.crash(7).await;
        rig.restart(7).await;
        eventually("they moved", async || held(rig, 7) > 0 && shards(rig).len() == 48).await;
    });
}

#[test]
fn writes_and_reads_never_fail_while_nodes_join_together() {
    for_each_seed(0..10, |seed| {
        simulate(seed, 1, async |rig| {
            let (register, client) = (Register::new("key"), rig.client());
            let end = Instant::now() + Duration::from_secs(3);
            let work = async {
                while Instant::now() < end || register.is_deleted() {
                    assert!(register.write(&client).await && register.read(&client).await);
                }
            };
            let growth = async {
                for _ in 0..7 {
                    rig.admit().await;
                }
            };
            join(work, growth).await;
            eventually("all took their places", async || rig.view(0).spares().count() == 4).await;
            rig.until_healthy(&[register.name]).await;
        });
    });
}

#[test]
fn a_newcomer_and_an_absentee_catch_up_from_a_snapshot_of_several_pages() {
    let mut setup = Setup::of(4);
    setup.options.kept_decisions = 2;
    simulate_with(1, setup, async |rig| {
        let client = rig.client();
        put(&client, &name("gone"), b"gone").await.unwrap();
        // The log is not cut until the downloads of those who joined are long over.
        tokio::time::sleep(Duration::from_secs(70)).await;
        let missed = client.reports().await.unwrap()[&rig.id(3)].height + 1;
        rig.crash(3).await;
        client.delete(&name("gone")).await.unwrap();
        join_all((0..1100).map(async |n| put(&client, &name(&n.to_string()), b"x").await.unwrap()))
            .await;
        rig.grow(1).await;
        assert!(rig.store(0).keys(b"D", None, 99).unwrap().len() < 9, "the log was cut");
        assert!(!rig.has_decision(4, 1), "the newcomer did not replay it");

        rig.restart(3).await;
        rig.crash(0).await;
        put(&client, &name("needs the absentee's vote"), b"x").await.unwrap();

        assert!(!rig.has_decision(3, missed), "nor did the absentee");
        assert_eq!(get(&client, &name("1099")).await.unwrap(), b"x");
        assert!(get(&client, &name("gone")).await.is_err());
    });
}

#[test]
fn a_node_can_move_even_when_the_core_needs_its_vote() {
    simulate(1, 2, async |rig| {
        let client = rig.client();
        rig.crash(1).await;
        rig.restart_elsewhere(1).await;
        put(&client, &name("key"), b"value").await.unwrap();
        assert_eq!(
            client.network().clusters()[0].view().member(&rig.key(1)).unwrap().contact.address,
            rig.address(1)
        );
    });
}

#[test]
fn voters_that_move_at_once_find_each_other_through_one_that_stayed() {
    simulate(1, 4, async |rig| {
        for node in 0..3 {
            rig.crash(node).await;
        }
        rig.restart_elsewhere(1).await;
        rig.restart_elsewhere(2).await;
        let is_listed =
            |node| rig.view(0).member(&rig.key(node)).unwrap().contact.address == rig.address(node);
        eventually("the view had both", async || is_listed(1) && is_listed(2)).await;
    });
}

#[test]
fn a_member_that_keeps_moving_holds_up_no_client() {
    simulate(1, 5, async |rig| {
        let (register, client, end) =
            (Register::new("key"), rig.client(), Instant::now() + Duration::from_secs(5));
        let work = async {
            while Instant::now() < end {
                let started = Instant::now();
                assert!(register.write(&client).await && register.read(&client).await);
                assert!(started.elapsed() < Duration::from_secs(10));
            }
        };
        let moves = async {
            while Instant::now() < end {
                rig.crash(4).await;
                rig.restart_elsewhere(4).await;
                tokio::time::sleep(Duration::from_millis(60)).await;
            }
        };
        join(work, moves).await;
        assert!(rig.view(0).epoch() > rig.view(0).roles_epoch() + 20);
    });
}
