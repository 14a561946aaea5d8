//! Clients among malicious nodes, which give false replies or stall.

use std::time::Duration;

use datacube_node::Error;
use datacube_rig::peers::{Corrupter, Replayer, Withholder};
use datacube_rig::workload::{Register, SEGMENT_BYTES, get, name, put};
use datacube_rig::{SeededRng, for_each_seed, simulate};
use tokio::time::Instant;

#[test]
fn a_core_that_corrupts_every_copy_is_read_around_and_if_all_are_malicious_the_read_fails() {
    simulate(1, 8, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(300_000));
        client.put(&name("large"), &bytes[..], &Default::default()).await.unwrap();
        put(&client, &name("small"), b"small").await.unwrap();
        let malicious = Vec::from_iter((0..5).map(|node| rig.corrupt_node(node, Corrupter::Data)));
        let (object, mut part) = (client.open(&name("large")).await.unwrap(), Vec::new());
        client.read(&object, 70_000..70_010, &mut part).await.unwrap();
        assert_eq!(part, bytes[70_000..70_010]);
        assert!(get(&client, &name("large")).await.unwrap() == bytes);
        assert_eq!(get(&client, &name("small")).await.unwrap(), b"small");
        assert!(malicious.iter().all(|node| node.offences() > 0));

        (5..8).for_each(|node| drop(rig.corrupt_node(node, Corrupter::Data)));
        for key in ["large", "small"] {
            assert!(matches!(get(&client, &name(key)).await, Err(Error::Unreadable(_))));
        }
    });
}

#[test]
fn one_member_that_garbles_or_withholds_its_replies_fails_nothing() {
    for_each_seed(0..24, |seed| {
        simulate(seed, 8, async |rig| {
            let node = seed as usize % 4;
            let malicious = match seed / 4 % 6 {
                0 => rig.corrupt_node(node, Withholder::Everything),
                1 => rig.corrupt_node(node, Withholder::Data),
                _ => rig.corrupt_node(node, Corrupter::Anything(SeededRng::new(seed).into())),
            };
            let (register, client) = (Register::new("key"), rig.client());
            for _ in 0..10 {
                assert!(register.write(&client).await && register.read(&client).await);
            }
            assert!(malicious.offences() > 0);
        });
    });
}

#[test]
fn another_member_steps_in_for_one_that_does_not_account_for_the_shards() {
    simulate(1, 8, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(24 * SEGMENT_BYTES));
        // Only the receipts of four holders make a reply this long.
        let malicious = rig.corrupt_node(0, Withholder::LongReplies(700));
        assert!(put(&client, &name("key"), &bytes).await.unwrap().shortfalls.is_empty());
        assert!(malicious.offences() > 0);
    });
}

#[test]
fn slow_members_are_raced() {
    simulate(1, 4, async |rig| {
        let bytes = rig.rng.bytes(16 * SEGMENT_BYTES);
        put(&rig.client(), &name("key"), &bytes).await.unwrap();
        let malicious = Vec::from_iter((0..3).map(|node| rig.corrupt_node(node, Withholder::Data)));
        // Having heard from all four, the client has no reason to prefer the honest one.
        let client = rig.client();
        assert_eq!(client.reports().await.unwrap().len(), 4);
        let started = Instant::now();
        assert!(get(&client, &name("key")).await.unwrap() == bytes);
        assert!(
            started.elapsed() < Duration::from_secs(5)
                && malicious.iter().all(|node| node.offences() > 0)
        );
    });
}

#[test]
fn an_old_answer_cannot_be_replayed_even_by_the_whole_core() {
    simulate(1, 4, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), b"old").await.unwrap();
        let malicious =
            Vec::from_iter((0..4).map(|node| rig.corrupt_node(node, Replayer::default())));
        assert_eq!(get(&client, &name("key")).await.unwrap(), b"old");
        assert!(matches!(get(&client, &name("key")).await, Err(Error::Unavailable(_))));
        assert!(malicious.iter().all(|node| node.offences() > 0));
    });
}

#[test]
fn a_spare_that_never_answers_delays_one_write_and_not_the_next() {
    simulate(1, 5, async |rig| {
        let (client, malicious) = (rig.client(), rig.corrupt_node(4, Withholder::LongReplies(150)));
        // Enough segments for every member to have sent some, and so to have learnt.
        let bytes = rig.rng.bytes(16 * SEGMENT_BYTES);
        for limit in [90, 1] {
            let started = Instant::now();
            assert!(!put(&client, &name("key"), &bytes).await.unwrap().shortfalls.is_empty());
            assert!(started.elapsed() < Duration::from_secs(limit) && malicious.offences() > 0);
        }
    });
}
