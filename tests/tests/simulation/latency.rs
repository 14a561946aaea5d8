//! What distance costs, in virtual time.

use std::time::Duration;

use datacube_node::{Class, PutOptions};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put};
use datacube_rig::{FaultProfile, Links, Rig, simulate, simulate_with};
use tokio::time::{Instant, sleep};

use crate::erasure::erasure;

const ROUND_TRIP: Duration = Duration::from_millis(50);
/// A gigabit a second.
const LINK_RATE: u64 = 125_000_000;

fn spread(rig: &Rig, bytes_per_second: u64) {
    let links = Some(Links { round_trip: ROUND_TRIP, bytes_per_second });
    rig.sim_network().set_faults(FaultProfile { links, ..FaultProfile::default() });
}

async fn time<T>(work: impl Future<Output = Result<T, datacube_node::Error>>) -> (Duration, T) {
    let start = Instant::now();
    let value = work.await.unwrap();
    (start.elapsed(), value)
}

#[test]
fn a_small_put_takes_at_most_eight_round_trips_and_a_get_three() {
    for nodes in [4, 12, 24] {
        simulate_with(1, erasure(nodes), async |rig| {
            let first = rig.client();
            put(&first, &name("first"), b"makes the bucket").await.unwrap();
            // As a command does, each client starts with the settings that its home has saved.
            let new_client = |rig: &mut Rig| {
                let client = rig.client();
                client.peers().admin().learn(&first.peers().admin().records());
                client
            };
            spread(rig, LINK_RATE);
            for size in [4096, 64 << 10] {
                let (mut slowest, bytes) = ([Duration::ZERO; 2], rig.rng.bytes(size));
                // Through every proposer's turn. The first of each client also looks the bucket up.
                for key in 0..140 {
                    let (client, name) = (new_client(rig), name(&key.to_string()));
                    let (putting, stored) =
                        time(client.put(&name, &bytes[..], &PutOptions::default())).await;
                    let (getting, fetched) = time(get(&new_client(rig), &name)).await;
                    assert!(stored.shortfalls.is_empty() && fetched == bytes);
                    slowest = [slowest[0].max(putting), slowest[1].max(getting)];
                    sleep(ROUND_TRIP * 4).await;
                }
                let [put, get] = slowest.map(|time| time.div_duration_f64(ROUND_TRIP));
                println!(
                    "{nodes} nodes, {size} bytes: a put takes {put:.1} round trips, a get {get:.1}"
                );
                assert!((1.0..=3.0).contains(&get) && put <= 8.0);
            }
        });
    }
}

#[test]
fn a_large_transfer_fills_its_link() {
    for (class, copies_sent) in
        [(Class::Hybrid, 4.0), (Class::Replicated, 3.0), (Class::Erasure, 1.5)]
    {
        simulate(1, 12, async |rig| {
            let (client, bytes, name) = (rig.client(), vec![7; 256 << 20], name("large"));
            let mut options = PutOptions::default();
            options.class = Some(class);
            client.put(&name, &b"makes the bucket"[..], &options).await.unwrap();
            spread(rig, LINK_RATE);
            let (putting, stored) = time(client.put(&name, &bytes[..], &options)).await;
            let (getting, fetched) = time(get(&client, &name)).await;
            assert!(stored.shortfalls.is_empty() && fetched == bytes);
            let [put, get] = [(putting, copies_sent), (getting, 1.0)].map(|(time, copies)| {
                copies * bytes.len() as f64 / LINK_RATE as f64 / time.as_secs_f64()
            });
            println!("{class}: a put fills {put:.2} of the client's link, a get {get:.2}");
            assert!((0.8..=1.0).contains(&put) && (0.8..=1.0).contains(&get));
        });
    }
}

#[test]
fn a_new_client_does_not_wait_for_a_dead_cluster_to_time_out() {
    for dead in 0..2 {
        simulate(1, 12, async |rig| {
            let bytes = rig.rng.bytes(16 * SEGMENT_BYTES);
            put(&rig.client(), &name("key"), &bytes).await.unwrap();
            let (client, network) = (rig.client(), rig.network());
            let nodes = rig.numbers(network.clusters()[dead].view().members());
            rig.destroy(&nodes).await;
            let (getting, fetched) = time(get(&client, &name("key"))).await;
            assert!(fetched == bytes && nodes.len() == 6);
            assert!((500..3500).contains(&getting.as_millis()), "{getting:?}");
        });
    }
}

#[test]
fn a_home_that_is_slow_to_say_its_first_word_is_still_read_from() {
    for nodes in [4, 12] {
        simulate(1, nodes, async |rig| {
            let bytes = rig.rng.bytes(16 * SEGMENT_BYTES);
            put(&rig.client(), &name("key"), &bytes).await.unwrap();
            let links =
                Some(Links { round_trip: Duration::from_millis(900), bytes_per_second: 100_000 });
            rig.sim_network().set_faults(FaultProfile { links, ..FaultProfile::default() });
            let client = rig.client();
            let (getting, fetched) = time(get(&client, &name("key"))).await;
            assert!(
                fetched == bytes && getting.as_millis() >= 1800 && client.provisional_reads() == 0
            );
        });
    }
}
