//! What a client can do on a healthy cluster.

use std::time::Duration;

use datacube_node::{Error, NodeOptions, PutOptions, Refusal, SEGMENT_BYTES as FULL_SEGMENT_BYTES};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put};
use datacube_rig::{FaultProfile, Setup, simulate, simulate_with};
use datacube_storage::Reader;
use futures_util::future::{join, join_all};
use tokio::time::{Instant, sleep};

#[test]
fn every_layout_round_trips_whole_and_in_ranges() {
    simulate(1, 6, async |rig| {
        let (client, segment) = (rig.client(), SEGMENT_BYTES);
        for (size, segments) in [
            (0, 0),
            (1, 0),
            (4096, 0),
            (4097, 1),
            (segment, 1),
            (segment + 1, 2),
            (64 * segment, 64),
            (64 * segment + 1, 66),
        ] {
            let (name, bytes) = (name(&size.to_string()), rig.rng.bytes(size));
            let stored = put(&client, &name, &bytes).await.unwrap();
            assert_eq!((stored.size, stored.shortfalls.len()), (size as u64, 0));
            assert!(get(&client, &name).await.unwrap() == bytes);

            let object = client.open(&name).await.unwrap();
            assert_eq!(client.stat(&object).await.unwrap().segments.len(), segments);
            for _ in 0..size.min(8) {
                let first = rig.rng.below(size);
                let (last, mut part) = (first + rig.rng.below(3 * segment), Vec::new());
                client.read(&object, first as u64..=last as u64, &mut part).await.unwrap();
                assert!(part == bytes[first..size.min(last + 1)], "{first}-{last} of {size}");
            }
            let beyond = client.read(&object, size as u64..=size as u64, Vec::new()).await;
            assert!(matches!(beyond, Err(Error::Invalid(_))));
        }
    });
}

#[test]
fn a_range_fetches_little_more_than_itself() {
    simulate(1, 4, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(2 * FULL_SEGMENT_BYTES));
        client.put(&name("big"), &bytes[..], &PutOptions::default()).await.unwrap();
        let (object, before, mut part) =
            (client.open(&name("big")).await.unwrap(), rig.sim_network().traffic(), Vec::new());
        client.read(&object, 5_000_000..5_000_010, &mut part).await.unwrap();
        assert_eq!(part, bytes[5_000_000..5_000_010]);
        assert!(rig.sim_network().traffic().body_bytes - before.body_bytes < 100_000);
    });
}

#[test]
fn shards_lie_on_two_spares_each_and_follow_the_buckets_stretch() {
    simulate(1, 8, async |rig| {
        let (client, mut options) = (rig.client(), PutOptions::default());
        options.stretch = 2.0;
        client.put(&name("first"), &[0; 10][..], &options).await.unwrap();
        put(&client, &name("second"), &[0; 9000]).await.unwrap();
        let stat = client.stat(&client.open(&name("second")).await.unwrap()).await.unwrap();
        let (segment, spares) =
            (&stat.segments[0], Vec::from_iter((4..8).map(|node| rig.id(node))));
        assert!(stat.is_healthy() && (0..4).all(|node| segment.copies.contains(&rig.id(node))));
        assert_eq!((segment.copies.len(), segment.shards.len()), (4, 32));
        assert!(
            segment
                .shards
                .iter()
                .all(|holders| holders.len() == 2 && holders.iter().all(|id| spares.contains(id)))
        );

        let inline = client.stat(&client.open(&name("first")).await.unwrap()).await.unwrap();
        assert_eq!(inline.inline_copies.len(), 6);
    });
}

#[test]
fn listings_are_in_byte_order_and_page_past_what_was_deleted() {
    simulate(1, 4, async |rig| {
        let client = rig.client();
        let mut keys = Vec::from_iter((0..1100).map(|n| format!("n/{n}")));
        keys.extend(["a", "a//b", "a/../b", "a\0", "Z", "é", "n", "n0"].map(String::from));
        join_all(
            keys.iter().map(async |key| put(&client, &name(key), key.as_bytes()).await.unwrap()),
        )
        .await;
        for key in keys.extract_if(.., |key| key.starts_with("n/77")) {
            client.delete(&name(&key)).await.unwrap();
            assert!(matches!(client.delete(&name(&key)).await, Err(Error::NotFound)));
        }
        keys.sort();

        let bucket = name("a").bucket().clone();
        for (prefix, limit, pages) in
            [("", usize::MAX, 2), ("n/7", 10, 10), ("a", 1, 4), ("none", 5, 1)]
        {
            let (mut listed, mut after) = (Vec::new(), None);
            for page in 1..=pages {
                let found = client.list(&bucket, prefix, after.as_deref(), limit).await.unwrap();
                listed.extend(found.entries.into_iter().map(|entry| (entry.key, entry.size)));
                after = found.next;
                assert_eq!(after.is_none(), page == pages, "{prefix}");
            }
            let expected = keys.iter().filter(|key| key.starts_with(prefix));
            assert_eq!(listed, Vec::from_iter(expected.map(|key| (key.clone(), key.len() as u64))));
        }
        assert!(client.buckets().await.unwrap().iter().map(|it| &it.name).eq([&bucket]));
    });
}

#[test]
fn a_name_that_is_fought_over_takes_every_write_and_can_still_be_read() {
    simulate(1, 5, async |rig| {
        let (reader, writers) = (rig.client(), [(); 6].map(|()| rig.client()));
        put(&reader, &name("hot"), &[0; 20]).await.unwrap();
        rig.sim_network().set_faults(FaultProfile { jitter_millis: 60, ..FaultProfile::default() });
        let end = Instant::now() + Duration::from_secs(15);
        let writes = join_all((0u8..).zip(&writers).map(async |(number, writer)| {
            while Instant::now() < end {
                put(writer, &name("hot"), &[number; 20]).await.unwrap();
            }
        }));
        let reads = async {
            let mut seen = std::collections::BTreeSet::new();
            while Instant::now() < end {
                let bytes = get(&reader, &name("hot")).await.unwrap();
                assert_eq!(bytes, [bytes[0]; 20]);
                seen.insert(bytes[0]);
            }
            seen
        };
        assert_eq!(join(writes, reads).await.1.len(), writers.len());
        sleep(Duration::from_secs(1)).await;
        assert_eq!(rig.store(0).keys(b"b", None, 9).unwrap().len(), 1, "old bodies are dropped");
    });
}

#[test]
fn a_source_that_fails_leaves_the_old_object() {
    struct Failing;
    impl tokio::io::AsyncRead for Failing {
        fn poll_read(
            self: std::pin::Pin<&mut Self>,
            _: &mut std::task::Context<'_>,
            _: &mut tokio::io::ReadBuf<'_>,
        ) -> std::task::Poll<std::io::Result<()>> {
            Err(std::io::Error::other("unplugged")).into()
        }
    }
    simulate(1, 4, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), b"old").await.unwrap();
        let source = tokio::io::AsyncReadExt::chain(&[7; 10_000][..], Failing);
        assert!(matches!(
            client.put(&name("key"), source, &PutOptions::default()).await,
            Err(Error::Stream(_))
        ));
        assert_eq!(get(&client, &name("key")).await.unwrap(), b"old");
    });
}

#[test]
fn full_nodes_refuse_writes_and_still_read_and_delete() {
    let mut options = NodeOptions::default();
    options.capacity_bytes = Some(300_000);
    simulate_with(1, Setup { options, ..Setup::of(4) }, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(100_000));
        put(&client, &name("fits"), &bytes).await.unwrap();
        for (key, size) in [("large", 400_000), ("inline", 4096)] {
            let mut outcome = Ok(());
            for attempt in 0..10 {
                outcome = outcome.and(
                    put(&client, &name(&format!("{key}{attempt}")), &vec![0; size]).await.map(drop),
                );
            }
            assert!(matches!(outcome, Err(Error::Refused(Refusal::Full))), "{outcome:?}");
        }
        assert!(client.reports().await.unwrap().values().all(|report| report.used_bytes < 330_000));
        assert!(get(&client, &name("fits")).await.unwrap() == bytes);
        client.delete(&name("fits")).await.unwrap();
    });
}
