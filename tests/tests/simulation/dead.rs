//! Declaring nodes dead, at the default membership timeout.

use std::time::Duration;

use datacube_node::overlay::Id;
use datacube_node::{Class, Client, Error, ObjectName, PutOptions};
use datacube_rig::peers::wire;
use datacube_rig::workload::{get, name, put};
use datacube_rig::{FaultProfile, Rig, eventually, for_each_seed, simulate};
use datacube_tests::scenario::{Ledger, is_settled};
use futures_util::future::join;
use tokio::time::{Instant, sleep, timeout};

use crate::failover::until_healed;
use crate::reshaping::{store_some, until_in_place};

const PUSH_DECLARATIONS: u32 = 45;

fn ids(rig: &Rig, nodes: &[usize]) -> Vec<Id> {
    nodes.iter().map(|node| rig.id(*node)).collect()
}

fn cut_off(rig: &Rig, nodes: &[usize]) {
    let cut_off = nodes.iter().map(|node| rig.key(*node)).collect();
    rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
}

async fn write_three(ledger: &Ledger, client: &Client) -> Vec<ObjectName> {
    let mut names = Vec::new();
    for _ in 0..3 {
        names.push(ledger.write(client).await.unwrap());
    }
    names
}

#[test]
fn writes_return_within_a_minute_of_declaring_two_voters_dead() {
    for_each_seed(0..4, |seed| {
        simulate(seed, [7, 4, 12, 5][seed as usize % 4], async |rig| {
            eventually("it had settled", async || is_settled(rig)).await;
            let objects = store_some(rig).await;
            let victims = rig.numbers(rig.view(0).voters().take(2));
            let (client, admission, dead) = (rig.client(), rig.admission(), ids(rig, &victims));
            let refused = client.declare_dead(&admission, &dead, false).await;
            assert!(
                matches!(&refused, Err(Error::Declined(why)) if why.contains("is answering")),
                "{refused:?}"
            );

            rig.destroy(&victims).await;
            let started = Instant::now();
            client.declare_dead(&admission, &dead, false).await.unwrap();
            for (name, bytes) in &objects {
                assert!(get(&client, name).await.unwrap() == *bytes);
                put(&client, name, bytes).await.unwrap();
            }
            assert!(started.elapsed() < Duration::from_secs(60), "{:?}", started.elapsed());
            until_healed(rig, &objects).await;
        });
    });
}

#[test]
fn a_whole_cluster_or_all_but_one_node_can_be_declared_dead_only_by_force() {
    for_each_seed(0..2, |seed| {
        simulate(seed, [4, 12][seed as usize % 2], async |rig| {
            eventually("it had settled", async || is_settled(rig)).await;
            let objects = store_some(rig).await;
            let victims =
                rig.numbers(rig.view(0).members().iter().skip(usize::from(rig.size() == 4)));
            rig.destroy(&victims).await;
            let (client, admission, dead) = (rig.client(), rig.admission(), ids(rig, &victims));
            let refused = client.declare_dead(&admission, &dead, false).await;
            assert!(
                matches!(&refused, Err(Error::Declined(why)) if why.contains("may be lost")),
                "{refused:?}"
            );
            client.declare_dead(&admission, &dead, true).await.unwrap();
            until_healed(rig, &objects).await;
        });
    });
}

/// Cuts three voters of four off, writes beside them, and declares them dead from the other side.
/// Returns the names that only those three have.
async fn declare_a_working_quorum_dead(rig: &mut Rig, ledger: &Ledger) -> Vec<ObjectName> {
    write_three(ledger, &rig.client()).await;
    cut_off(rig, &[0, 1, 2]);
    let (inside, outside) = (rig.client_beside(0, None), rig.client_beside(3, None));
    let hidden = write_three(ledger, &inside).await;
    let (admission, dead) = (rig.admission(), ids(rig, &[0, 1, 2]));
    assert!(matches!(
        outside.declare_dead(&admission, &dead, false).await,
        Err(Error::Declined(_))
    ));
    outside.declare_dead(&admission, &dead, true).await.unwrap();
    write_three(ledger, &outside).await;
    hidden
}

#[test]
fn nodes_that_were_wrongly_declared_dead_hand_in_their_writes_and_leave() {
    for_each_seed(0..3, |seed| {
        simulate(seed, 7, async |rig| {
            let ledger = Ledger::default();
            let mut objects = store_some(rig).await;
            declare_a_working_quorum_dead(rig, &ledger).await;
            objects.push(("only-there/large".parse().unwrap(), rig.rng.bytes(40_000)));
            put(&rig.client_beside(0, None), &objects[8].0, &objects[8].1).await.unwrap();
            sleep(Duration::from_secs(60 * seed)).await;
            cut_off(rig, &[]);
            eventually("all three had left", async || (0..3).all(|node| rig.has_left(node))).await;
            rig.destroy(&[0, 1, 2]).await;
            assert_eq!(ledger.lost(&rig.client()).await, []);
            until_in_place(rig, &objects).await;
        });
    });
}

#[test]
fn the_checker_sees_exactly_the_writes_that_a_forced_declaration_loses() {
    simulate(1, 7, async |rig| {
        let ledger = Ledger::default();
        let hidden = declare_a_working_quorum_dead(rig, &ledger).await;
        rig.destroy(&[0, 1, 2]).await;
        cut_off(rig, &[]);
        assert_eq!(ledger.lost(&rig.client()).await, hidden);
    });
}

#[test]
fn declaring_three_voters_one_at_a_time_needs_force_as_declaring_them_together_does() {
    simulate(1, 4, async |rig| {
        rig.destroy(&[1, 2, 3]).await;
        let refused = rig.client().declare_dead(&rig.admission(), &ids(rig, &[1]), false).await;
        assert!(
            matches!(&refused, Err(Error::Declined(why)) if why.contains("may be lost")),
            "{refused:?}"
        );
    });
}

#[test]
fn survivors_that_hear_of_a_declaration_far_apart_still_go_on_together() {
    simulate(1, 4, async |rig| {
        let objects = store_some(rig).await;
        rig.destroy(&[2, 3]).await;
        let late = rig.key(1);
        rig.sim_network().block(move |to, frame| {
            *to == late && wire::kind(&frame.head) == Some(PUSH_DECLARATIONS)
        });
        let _ = timeout(
            Duration::from_secs(200),
            rig.client().declare_dead(&rig.admission(), &ids(rig, &[2, 3]), false),
        )
        .await;
        assert!(rig.sim_network().traffic().blocked > 0 && !is_settled(rig));
        rig.sim_network().block(|_, _| false);
        until_healed(rig, &objects).await;
    });
}

#[test]
fn voters_that_come_back_just_after_being_fenced_leave_the_cluster_working() {
    for_each_seed(0..8, |seed| {
        simulate(seed, 4 + seed as usize % 2, async |rig| {
            let objects = store_some(rig).await;
            let (client, admission, dead) =
                (rig.client_beside(3, None), rig.admission(), ids(rig, &[0, 1, 2]));
            cut_off(rig, &[0, 1, 2]);
            let heal = async {
                sleep(Duration::from_secs(12 + 2 * seed)).await;
                cut_off(rig, &[]);
            };
            let _ = join(client.declare_dead(&admission, &dead, true), heal).await;
            eventually("all three had left", async || (0..3).all(|node| rig.has_left(node))).await;
            rig.destroy(&[0, 1, 2]).await;
            until_healed(rig, &objects).await;
        });
    });
}

#[test]
fn a_declaration_that_would_not_bring_writes_back_is_refused_and_changes_nothing() {
    simulate(1, 4, async |rig| {
        for node in [2, 3] {
            rig.crash(node).await;
        }
        let refused = rig.client().declare_dead(&rig.admission(), &ids(rig, &[2]), false).await;
        assert!(
            matches!(&refused, Err(Error::Declined(why)) if why.contains("would not return")),
            "{refused:?}"
        );
        for node in [2, 3] {
            rig.restart(node).await;
        }
        sleep(Duration::from_secs(60)).await;
        assert!(is_settled(rig) && !rig.has_left(2));
    });
}

#[test]
fn a_node_that_was_leaving_when_it_was_declared_dead_still_hands_over_its_only_copy() {
    simulate(1, 6, async |rig| {
        let (client, name, bytes) = (rig.client(), name("key"), rig.rng.bytes(9000));
        let mut options = PutOptions::default();
        (options.class, options.copies) = (Some(Class::Replicated), Some(1));
        client.put(&name, &bytes[..], &options).await.unwrap();
        sleep(Duration::from_secs(60)).await;
        let holder =
            client.stat(&client.open(&name).await.unwrap()).await.unwrap().segments[0].copies[0];
        let node = rig.number(&holder);
        rig.crash(node).await;
        rig.retire(node).await.unwrap();
        client.declare_dead(&rig.admission(), &[holder], true).await.unwrap();
        assert!(get(&client, &name).await.is_err());

        rig.restart(node).await;
        eventually("it had left", async || rig.has_left(node)).await;
        rig.destroy(&[node]).await;
        assert!(get(&rig.client(), &name).await.unwrap() == bytes);
    });
}
