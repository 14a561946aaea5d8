//! Clusters that split and merge under their clients.

use std::cell::Cell;
use std::time::Duration;

use datacube_consensus::{LogId, Message, Step};
use datacube_node::{Error, ObjectName, Refusal};
use datacube_overlay::transport::Frame;
use datacube_overlay::{Guest, Id, NetworkId, Span, encoding};
use datacube_rig::workload::{Register, SEGMENT_BYTES, get, put};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, for_each_seed, simulate, simulate_with};
use datacube_storage::Reader;
use datacube_tests::scenario::has_surplus;
use futures_util::future::join;
use tokio::time::{Instant, sleep};

pub(crate) type Objects = Vec<(ObjectName, Vec<u8>)>;

/// Inline objects and coded ones, in enough buckets for every cluster to be home to some.
pub(crate) async fn store_some(rig: &mut Rig) -> Objects {
    let (client, mut objects) = (rig.client(), Objects::new());
    for bucket in 0..8 {
        let name = format!("bucket-{bucket}/key").parse().unwrap();
        let bytes = rig.rng.bytes([100, 2 * SEGMENT_BYTES][bucket % 2]);
        assert!(put(&client, &name, &bytes).await.unwrap().shortfalls.is_empty());
        objects.push((name, bytes));
    }
    objects
}

pub(crate) async fn until_in_place(rig: &mut Rig, objects: &Objects) {
    let client = rig.client();
    for (name, bytes) in objects {
        assert!(get(&client, name).await.unwrap() == *bytes);
        eventually(&format!("{name} was in its place"), async || {
            matches!(has_surplus(rig, &client, name).await, Ok(false))
        })
        .await;
    }
}

#[test]
fn growing_to_four_clusters_and_leaving_again_fails_no_call_and_leaves_nothing_behind() {
    for_each_seed(0..1, |seed| {
        simulate(seed, 8, async |rig| {
            let objects = store_some(rig).await;
            let (register, client, is_over) =
                (Register::new("key"), rig.client(), Cell::new(false));
            let work = async {
                while !is_over.get() {
                    assert!(register.write(&client).await && register.read(&client).await);
                    let (name, bytes) = &objects[register.writes.get() as usize % objects.len()];
                    assert!(get(&client, name).await.unwrap() == *bytes);
                    sleep(Duration::from_millis(200)).await;
                }
            };
            let reshape = async {
                rig.grow(16).await;
                rig.until_shaped(&["00", "01", "10", "11"]).await;
                until_in_place(rig, &objects).await;
                let mut nodes = Vec::from_iter(0..24);
                while nodes.len() > 8 {
                    let node = nodes.swap_remove(rig.rng.below(nodes.len()));
                    rig.leave(node).await;
                }
                rig.until_shaped(&[""]).await;
                until_in_place(rig, &objects).await;
                is_over.set(true);
            };
            join(work, reshape).await;
            let generations = |node| rig.store(node).keys(b"T", None, 9).unwrap().len();
            eventually("old catalogs were dropped", async || {
                (0..24).map(generations).sum::<usize>() == 8
            })
            .await;
        });
    });
}

/// Cuts the power of every node, or of a random half, and starts them again.
async fn cut_power(rig: &mut Rig) {
    let is_total = rig.rng.percent(50);
    let running = Vec::from_iter((0..rig.size()).filter(|node| rig.node(*node).is_some()));
    for node in &running {
        if is_total || rig.rng.percent(50) {
            rig.crash(*node).await;
        }
    }
    for node in running {
        rig.restart(node).await;
    }
}

#[test]
fn a_power_cut_at_any_moment_of_a_split_or_a_merge_is_recovered() {
    let mut shapes = std::collections::BTreeSet::new();
    for_each_seed(0..20, |seed| {
        simulate(seed, 11, async |rig| {
            let (objects, delay) = (store_some(rig).await, Duration::from_millis(seed % 20 * 13));
            let known = |rig: &Rig| {
                let networks = (0..12).filter_map(|node| Some(rig.node(node)?.network()));
                std::collections::BTreeSet::from_iter(networks.map(|network| {
                    let all = network.clusters();
                    (all.len(), all.iter().any(|c| c.view().has_yielded()))
                }))
            };
            // One run in four waits for the very moment, and the others come at set times.
            let mut wait = async |rig: &Rig, what| {
                let until =
                    Instant::now() + if seed % 4 == 0 { Duration::from_secs(5) } else { delay };
                while Instant::now() < until && (seed % 4 != 0 || known(rig).len() == 1) {
                    sleep(Duration::from_millis(1)).await;
                }
                shapes.insert((what, known(rig)));
            };
            rig.admit().await;
            wait(rig, "split").await;
            cut_power(rig).await;
            rig.until_shaped(&["0", "1"]).await;
            until_in_place(rig, &objects).await;

            for node in 9..12 {
                rig.retire(node).await.unwrap();
            }
            wait(rig, "merge").await;
            cut_power(rig).await;
            rig.until_shaped(&[""]).await;
            until_in_place(rig, &objects).await;
        });
    });
    for what in ["split", "merge"] {
        let was_midway = shapes.iter().any(|(step, known)| *step == what && known.len() > 1);
        assert!(was_midway, "no power cut came while only some nodes knew of the {what}");
    }
}

#[test]
fn a_label_with_too_few_nodes_is_adopted_and_later_stands_again() {
    simulate(1, 12, async |rig| {
        rig.admit_at(&[0x81, 0x82, 0x83, 0xc1, 0xc2, 0xc3].map(Some)).await;
        rig.until_shaped(&["0", "10", "11"]).await;
        let objects = store_some(rig).await;
        for node in [0, 2, 4] {
            rig.leave(node).await;
        }
        rig.until_shaped(&["0+10", "11"]).await;
        until_in_place(rig, &objects).await;
        rig.admit_at(&[1, 2, 3].map(Some)).await;
        rig.until_shaped(&["0", "10", "11"]).await;
        until_in_place(rig, &objects).await;
    });
}

/// Whether a frame could let its receiver count the last votes on a batch, or be told their
/// outcome.
fn tells_of_a_decision(frame: &Frame) -> bool {
    type Agreement = (u16, NetworkId, u64, Option<(Id, u64)>, u32, (LogId, Vec<Message>));
    let tells = |message: &Message| match message {
        Message::Vote(vote) => vote.claim.step == Step::Precommit,
        message => matches!(message, Message::Decisions(_) | Message::Round(_)),
    };
    encoding::decode::<Agreement>(&frame.head)
        .is_ok_and(|(.., (_, messages))| messages.iter().any(tells))
}

#[test]
fn voters_that_voted_for_a_split_and_missed_its_decision_serve_no_old_name() {
    simulate(1, 1, async |rig| {
        // The whole first core is in the left half, so the right half gets a new one.
        for byte in [1, 2, 3, 4, 5, 0x81, 0x82, 0x83, 0x84, 0x85] {
            rig.admit_at(&[Some(byte)]).await;
            rig.until_placed(rig.size() - 1).await;
        }
        let invitation = rig.invite(Guest::Owner, Duration::from_secs(60));
        let (writer, reader, name) =
            (rig.client(), rig.join(&invitation).await.unwrap(), "right/k".parse().unwrap());
        put(&writer, &name, b"old").await.unwrap();
        let token = writer.open(&name).await.unwrap().share();
        reader.open_shared(&token).await.unwrap();

        let own = |rig: &Rig, node| rig.node(node).unwrap().network().clusters()[0].view().clone();
        rig.admit_at(&[Some(0x86)]).await;
        while (0..4).any(|node| own(rig, node).spares().count() < 8) {
            sleep(Duration::from_millis(1)).await;
        }
        let behind = [1, 2, 3].map(|node| rig.key(node));
        rig.sim_network().block(move |to, frame| behind.contains(to) && tells_of_a_decision(frame));
        while own(rig, 0).span() == Span::WHOLE {
            sleep(Duration::from_millis(1)).await;
        }
        let cut_off = behind.into_iter().chain([reader.owner()]).collect();
        rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });

        put(&writer, &name, b"new").await.expect("the bucket is at home in the right half");
        assert!(
            (1..4).all(|node| own(rig, node).span() == Span::WHOLE),
            "a quorum missed the split"
        );
        assert!(matches!(reader.open_shared(&token).await, Err(Error::Unavailable(_))));
    });
}

#[test]
fn a_write_has_shards_and_records_outside_its_home_at_once_even_with_a_keeper_dead() {
    for_each_seed(0..4, |seed| {
        simulate(seed, 24, async |rig| {
            rig.until_shaped(&["00", "01", "10", "11"]).await;
            let (client, mut stored) = (rig.client(), 0);
            let dead = rig.view(seed as usize % 4);
            let victims =
                Vec::from_iter(dead.members().iter().map(|member| rig.number(&member.id)));
            for node in &victims {
                rig.crash(*node).await;
            }
            for bucket in 0..12 {
                let (name, bytes) = (format!("b{bucket}/k").parse().unwrap(), rig.rng.bytes(9000));
                let outcome = match put(&client, &name, &bytes).await {
                    // Its bucket, its owner or its segment is at home in the dead cluster.
                    Err(Error::Unavailable(why))
                        if why.contains(&format!("cluster {}", dead.label())) =>
                    {
                        continue;
                    }
                    outcome => outcome.unwrap(),
                };
                assert!(outcome.shortfalls.is_empty(), "{outcome:?}");
                let object = client.open(&name).await.unwrap();
                let key = client.stat(&object).await.unwrap().segments[0].key;
                let home = rig.network().owner(&key).view().clone();
                let cut_off = home.members().iter().map(|member| member.contact.key).collect();
                rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
                let mut read = Vec::new();
                client.read(&object, .., &mut read).await.unwrap();
                assert!(read == bytes);
                rig.sim_network().set_faults(FaultProfile::default());
                sleep(Duration::from_secs(10)).await;
                stored += 1;
            }
            assert!(stored > 0 || dead.span().contains(&Id(client.owner().0)));
        });
    });
}

#[test]
fn an_owner_is_known_in_every_cluster_and_a_stranger_in_none() {
    simulate(1, 24, async |rig| {
        rig.until_shaped(&["00", "01", "10", "11"]).await;
        let invitation = rig.invite(Guest::Owner, Duration::from_secs(3600));
        let (owner, stranger) = (rig.join(&invitation).await.unwrap(), rig.identity());
        let stranger = rig.client_of(stranger, rig.network());
        assert!(matches!(
            rig.join(&invitation).await,
            Err(Error::Refused(Refusal::UsedInvitation))
        ));
        for bucket in 0..8 {
            let name = format!("b{bucket}/k").parse().unwrap();
            put(&owner, &name, &[7; 9000]).await.unwrap();
            assert_eq!(get(&owner, &name).await.unwrap(), [7; 9000]);
            assert!(matches!(
                put(&stranger, &name, b"x").await,
                Err(Error::Refused(Refusal::Stranger))
            ));
        }
        assert_eq!(owner.buckets().await.unwrap().len(), 8);
    });
}

#[test]
fn larger_cores_split_later_and_work_with_more_members_down() {
    for (seats, down) in [(7, 2), (10, 3)] {
        let mut setup = Setup::of(2 * (seats + 2) - 1);
        setup.settings.core_size = seats as u8;
        simulate_with(1, setup, async |rig| {
            let objects = store_some(rig).await;
            assert_eq!(rig.network().clusters().len(), 1);
            rig.grow(1).await;
            rig.until_shaped(&["0", "1"]).await;
            until_in_place(rig, &objects).await;
            for cluster in rig.network().clusters() {
                assert_eq!(
                    (cluster.view().core().count(), cluster.tolerated_liars()),
                    (seats, down)
                );
                for member in cluster.view().core().take(down) {
                    rig.crash(rig.number(&member.id)).await;
                }
            }
            let (client, started) = (rig.client(), Instant::now());
            for (name, bytes) in &objects {
                put(&client, name, &bytes[1..]).await.unwrap();
                assert!(get(&client, name).await.unwrap() == bytes[1..]);
            }
            assert!(started.elapsed() < Duration::from_secs(100), "no stand-in was needed");
        });
    }
}
