//! The `erasure` class among hostile holders, writers and home clusters.

use std::time::Duration;

use datacube_client::quorum::{Session, record_segment};
use datacube_client::rpc::{Peers, ViewCache};
use datacube_client::runtime::{Environment, Runtime};
use datacube_node::Class;
use datacube_protocol::Level;
use datacube_protocol::catalog::Operation;
use datacube_protocol::keyspace;
use datacube_protocol::messages::GetRecord;
use datacube_protocol::records::CopyReceipt;
use datacube_rig::peers::{Corrupter, Freeloader, Withholder, wire};
use datacube_rig::workload::{SEGMENT_BYTES, get, name, options, put};
use datacube_rig::{Rig, eventually, for_each_seed, simulate_with};
use datacube_storage::Reader;
use datacube_tests::scenario::is_settled;
use futures_util::future::join;
use tokio::time::{Instant, sleep};

use crate::classes::{holders, stat};
use crate::erasure::{check_all, erasure};
use crate::failover::{TIMEOUT, failovers};
use crate::reshaping::store_some;

async fn suspicions(rig: &mut Rig) -> usize {
    rig.client().reports().await.unwrap().values().map(|report| report.suspicions.len()).sum()
}

#[test]
fn three_hostile_nodes_of_twelve_or_a_hostile_cluster_of_four_spoil_no_read() {
    for_each_seed(0..6, |seed| {
        simulate_with(seed, erasure([12, 24][seed as usize % 2]), async |rig| {
            eventually("it had settled", async || is_settled(rig)).await;
            let objects = store_some(rig).await;
            let written = stat(&rig.client(), &objects[1].0).await;
            let hostile = match rig.size() {
                12 => holders(rig, &written)[..3].to_vec(),
                _ => rig.numbers(rig.network().owner(&written.segments[0].key).view().members()),
            };
            let corrupt = |node: &usize| match seed / 2 % 3 {
                0 => rig.corrupt_node(*node, Corrupter::Data),
                1 => rig.corrupt_node(*node, Withholder::Data),
                _ => rig.corrupt_node(*node, Withholder::Everything),
            };
            let conducts = Vec::from_iter(hostile.iter().map(corrupt));
            check_all(&rig.client(), &objects).await;
            assert!(conducts.iter().any(|conduct| conduct.offences() > 0));
        });
    });
}

#[test]
fn a_reader_that_is_kept_waiting_by_one_holder_goes_back_to_those_that_were_down() {
    simulate_with(1, erasure(12), async |rig| {
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(9000));
        put(&client, &name, &bytes).await.unwrap();
        let object = client.open(&name).await.unwrap();
        let holders = holders(rig, &stat(&client, &name).await);
        let conduct = rig.corrupt_node(holders[0], Withholder::Data);
        for node in &holders[1..5] {
            rig.crash(*node).await;
        }
        let read = async {
            let (started, mut read) = (Instant::now(), Vec::new());
            client.read(&object, .., &mut read).await.unwrap();
            assert!(read == bytes);
            started.elapsed()
        };
        let restart = async {
            sleep(Duration::from_secs(15)).await;
            rig.restart(holders[1]).await;
        };
        let (took, ()) = join(read, restart).await;
        assert!((15..60).contains(&took.as_secs()) && conduct.offences() > 0, "{took:?}");
    });
}

#[test]
fn a_holder_that_keeps_nothing_is_found_out_and_replaced() {
    simulate_with(1, erasure(8).with_timeout(TIMEOUT), async |rig| {
        let cheat = rig.numbers(rig.view(0).spares())[0];
        rig.corrupt_node(cheat, Freeloader(rig.store(cheat)));
        let (client, name) = (rig.client(), name("key"));
        put(&client, &name, &rig.rng.bytes(2 * SEGMENT_BYTES)).await.unwrap();
        sleep(Duration::from_secs(10 * TIMEOUT)).await;
        eventually("it was put out", async || rig.network().member(&rig.id(cheat)).is_none()).await;
        rig.until_healthy(&[name]).await;
    });
}

/// The roster is within every cap, so only the ranks show that it is wrong.
#[test]
fn a_hostile_home_cannot_gather_a_segment_on_nodes_of_its_choice() {
    simulate_with(1, erasure(24), async |rig| {
        rig.until_shaped(&["00", "01", "10", "11"]).await;
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(9000));
        put(&client, &name, &bytes).await.unwrap();
        let key = stat(&client, &name).await.segments[0].key;
        let network = rig.network();
        let home = network.owner(&key).view();
        let (signed, _) =
            client.peers().call(&home.members()[0].contact, GetRecord(key)).await.unwrap();

        let spares = |at: usize| network.clusters()[at].view().spares();
        let mut chosen = Vec::from_iter((0..4).flat_map(spares).map(|member| member.id));
        chosen.extend(home.core().take(1).map(|member| member.id));
        let places = (0..72).map(|place| chosen.get(place / 4).copied());
        let record = signed.unverified();
        let record = signed.amended(record.with_roster(record.roster.revised(places.collect())));
        let vote = |node: usize| {
            (rig.key(node), rig.secret(node).sign(network.id(), &CopyReceipt(&record)))
        };
        let receipts = rig.numbers(home.voters()).into_iter().map(vote).collect();
        // The home cluster runs the honest program, which must not put the roster right.
        rig.sim_network().block(|_, frame| wire::kind(&frame.head) == Some(wire::CHECK_RECORD));
        Session(client.peers().clone())
            .submit(&Operation::Record { record, receipts })
            .await
            .unwrap();
        sleep(Duration::from_secs(300)).await;
        let gathered = stat(&client, &name).await;
        assert!(
            (0..36).all(|index| gathered.segments[0].shards[index].contains(&chosen[index / 4]))
        );

        rig.destroy(&Vec::from_iter(chosen[..4].iter().map(|id| rig.number(id)))).await;
        assert!(get(&rig.client(), &name).await.unwrap() == bytes);
    });
}

/// The owner's signature on a record leaves out the roster, so a holder could list whom it liked.
#[test]
fn a_holder_cannot_record_a_segment_before_its_owner_does_even_after_a_failover() {
    simulate_with(1, erasure(10).with_timeout(TIMEOUT), async |rig| {
        put(&rig.client(), &name("first"), b"makes the bucket").await.unwrap();
        rig.destroy(&rig.numbers(rig.view(0).core().take(2))).await;
        eventually("it had failed over", async || failovers(rig) > 0 && is_settled(rig)).await;

        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(9000));
        let staged = client.stage(&name, &bytes[..], &options()).await.unwrap();
        let network = rig.network();
        let holder = rig.numbers(network.members())[0];
        let shard = rig.store(holder).keys(b"s", None, 1).unwrap().remove(0);
        let key = keyspace::item_of(&shard).unwrap().position();
        let record = keyspace::load_record(&*rig.store(holder), &keyspace::record(&key));
        let peers = Peers::new(
            Runtime::new(Environment::simulated(1)),
            rig.transport_of(Some(holder)),
            ViewCache::new(network, None),
            Some((rig.id(holder), rig.key(holder))),
            Level::HIGHEST,
        );
        assert!(record_segment(&peers, record.unwrap().unwrap().signed()).await.is_err());

        staged.commit().await.unwrap();
        assert!(get(&client, &name).await.unwrap() == bytes);
    });
}

/// Otherwise all could drop theirs at once, each on the word of a hostile home.
#[test]
fn no_holder_drops_a_shard_until_every_other_has_promised_to_keep_its_own() {
    simulate_with(1, erasure(6), async |rig| {
        let (client, name) = (rig.client(), name("key"));
        put(&client, &name, &rig.rng.bytes(9000)).await.unwrap();
        sleep(Duration::from_secs(60)).await;
        let shards = |rig: &Rig, node: usize| rig.store(node).keys(b"s", None, 99).unwrap().len();
        let mute = rig.key(0);
        rig.sim_network()
            .block(move |to, frame| *to == mute && wire::kind(&frame.head) == Some(wire::OFFER));
        let newcomer = rig.admit().await;
        eventually("the newcomer had shards", async || shards(rig, newcomer) > 0).await;
        sleep(Duration::from_secs(120)).await;
        assert!((1..6).all(|node| shards(rig, node) == 6));

        rig.sim_network().block(|_, _| false);
        let all = |rig: &Rig| (0..7).map(|node| shards(rig, node)).sum::<usize>();
        eventually("the surplus was dropped", async || all(rig) == 36).await;
    });
}

#[test]
fn a_bad_encoding_is_reported_to_its_owner_and_is_held_against_no_node() {
    simulate_with(1, erasure(8).with_timeout(TIMEOUT), async |rig| {
        let (client, good, bad, bytes) =
            (rig.client(), name("good"), name("bad"), rig.rng.bytes(9000));
        let mut spoiling = options();
        spoiling.spoils_parity = true;
        client.put(&bad, &bytes[..], &spoiling).await.unwrap();
        put(&client, &good, &bytes).await.unwrap();
        sleep(Duration::from_secs(590)).await;
        assert_eq!(client.status().await.0.bad_encodings, 0);
        eventually("it was reported", async || client.status().await.0.bad_encodings == 1).await;
        let stranger = rig.owner_beside(0).await;
        assert_eq!(rig.client_of(stranger, rig.network()).status().await.0.bad_encodings, 0);
        assert!(client.verify(&client.open(&good).await.unwrap()).await.unwrap().is_healthy());
        assert!(client.verify(&client.open(&bad).await.unwrap()).await.unwrap().has_bad_encoding);

        // The holder of the bad shard is lost, so its new holder can never have it.
        let written = stat(&client, &bad).await;
        let lost = rig.number(&written.segments[0].shards[24][0]);
        rig.destroy(&[lost]).await;
        sleep(Duration::from_secs(20 * TIMEOUT)).await;
        assert!(!stat(&client, &bad).await.is_healthy());
        assert_eq!(suspicions(rig).await, 0);
        let leaver = holders(rig, &written).into_iter().find(|node| *node != lost).unwrap();
        rig.leave(leaver).await;
        assert_eq!(rig.network().members().count(), 6);
        rig.until_healthy(&[good]).await;
        assert!(get(&client, &bad).await.map_or(true, |read| read == bytes));
    });
}

#[test]
fn repair_stores_a_badly_encoded_object_again() {
    simulate_with(1, erasure(6), async |rig| {
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(9000));
        let mut spoiling = options();
        spoiling.spoils_parity = true;
        client.put(&name, &bytes[..], &spoiling).await.unwrap();
        sleep(Duration::from_secs(660)).await;
        let before = client.open(&name).await.unwrap();
        assert!(client.repair(&before).await.unwrap().is_healthy());
        let after = client.open(&name).await.unwrap();
        assert!(after.version() != before.version() && after.class() == Class::Erasure);
        assert!(get(&client, &name).await.unwrap() == bytes);
    });
}
