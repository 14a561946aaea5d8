//! Single nodes that rot, cheat or slander.

use std::time::Duration;

use datacube_node::{Error, Eviction, Offence, Refusal};
use datacube_rig::peers::{
    Accuser, Corrupter, Dawdler, Equivocator, Freeloader, Reverter, Withholder,
};
use datacube_rig::workload::{get, name, put};
use datacube_rig::{Rig, eventually};
use datacube_storage::Reader;
use tokio::time::sleep;

use crate::durability::{is_intact, rot};
use crate::failover::{TIMEOUT, failovers, simulate_settled};
use crate::reshaping::{store_some, until_in_place};

/// How many nodes hold `offence` against `suspect`, or with none anything.
pub(crate) async fn watchers(rig: &mut Rig, suspect: usize, offence: Option<Offence>) -> usize {
    let (key, reports) = (rig.key(suspect), rig.client().reports().await.unwrap());
    let suspicions = reports.values().flat_map(|report| &report.suspicions);
    suspicions
        .filter(|it| it.node == key && offence.is_none_or(|offence| it.offence == offence))
        .count()
}

pub(crate) fn is_member(rig: &Rig, node: usize) -> bool {
    rig.view(node).member(&rig.key(node)).is_some()
}

#[test]
fn rot_in_every_value_of_three_nodes_is_found_and_repaired_with_no_read() {
    for (seed, nodes) in [(1, 8), (2, 14)] {
        simulate_settled(seed, nodes, async |rig| {
            let objects = store_some(rig).await;
            until_in_place(rig, &objects).await;
            let (victims, stopped) = ([0, 3, nodes - 1], nodes - 1);
            let data = |rig: &Rig| {
                victims.map(|node| {
                    [b"c", b"s", b"b"].map(|kind| rig.store(node).keys(kind, None, 9999).unwrap())
                })
            };
            let before = data(rig);
            rig.crash(stopped).await;
            assert!(victims.iter().all(|node| rot(rig, *node, b"") > 20));
            rig.restart(stopped).await;

            eventually("all was repaired", async || {
                victims.iter().all(|node| is_intact(rig, *node, b"")) && data(rig) == before
            })
            .await;
            let reports = rig.client().reports().await.unwrap();
            assert!(
                victims
                    .iter()
                    .all(|node| reports[&rig.id(*node)].damage_found > 0 && is_member(rig, *node))
            );
            until_in_place(rig, &objects).await;
        });
    }
}

#[test]
fn a_node_that_keeps_cheating_is_put_out_for_a_stated_reason_and_its_share_rebuilt() {
    use Offence::*;
    for (seed, (node, offence)) in (0..).zip([
        (1, WrongData),
        (7, WrongData),
        (2, Withholding),
        (6, Withholding),
        (5, NotStoring),
        (3, StaleName),
        (0, Equivocation),
    ]) {
        simulate_settled(seed, 8, async |rig| {
            let (mut objects, client) = (store_some(rig).await, rig.client());
            until_in_place(rig, &objects).await;
            let cheat = match offence {
                WrongData => rig.corrupt_node(node, Corrupter::Data),
                Withholding => rig.corrupt_node(node, Withholder::Data),
                NotStoring => rig.corrupt_node(node, Freeloader(rig.store(node))),
                StaleName => {
                    rig.corrupt_node(node, Reverter::new(rig.secret(node), *rig.network().id()))
                }
                _ => rig.corrupt_node(node, Equivocator(rig.secret(node))),
            };
            objects[0].1 = b"rewritten".into();
            put(&client, &objects[0].0, &objects[0].1).await.unwrap();

            client.stat(&client.open(&objects[1].0).await.unwrap()).await.unwrap();
            let mut most = 0;
            eventually(&format!("node {node} was put out: {offence}"), async || {
                most = most.max(watchers(rig, node, Some(offence)).await);
                rig.has_left(node)
            })
            .await;
            assert!(most >= 3 && cheat.offences() > 0, "{most} nodes said that it {offence}");
            rig.crash(node).await;
            rig.restart(node).await;
            eventually("it was refused", async || rig.has_left(node)).await;
            rig.crash(node).await;
            until_in_place(rig, &objects).await;
            assert!(
                (0..8).all(|other| is_member(rig, other) == (other != node)) && failovers(rig) == 0
            );
        });
    }
}

#[test]
fn a_keepers_core_catches_its_spare_and_verify_believes_only_what_is_proved() {
    simulate_settled(1, 14, async |rig| {
        let (objects, client) = (store_some(rig).await, rig.client());
        until_in_place(rig, &objects).await;
        let node = rig.numbers(rig.view(0).spares())[0];
        let (name, _) = objects.iter().find(|(_, bytes)| bytes.len() > 4096).unwrap();
        put(&client, name, &[1; 200_000]).await.unwrap();
        rig.corrupt_node(node, Freeloader(rig.store(node)));
        let object = client.open(name).await.unwrap();
        assert!(client.stat(&object).await.unwrap().is_healthy(), "it claims to have its share");
        assert_eq!(client.repair(&object).await.unwrap().short_holders, [rig.id(node)].into());
        eventually("it was put out", async || !is_member(rig, node)).await;
        eventually("its share was proved", async || {
            client.verify(&object).await.unwrap().is_healthy()
        })
        .await;
    });
}

#[test]
fn a_slow_node_is_named_and_stays() {
    simulate_settled(1, 8, async |rig| {
        let objects = store_some(rig).await;
        let slow = rig.corrupt_node(0, Dawdler(Duration::from_secs(8)));
        eventually("it was named", async || watchers(rig, 0, Some(Offence::Slowness)).await >= 3)
            .await;
        sleep(Duration::from_secs(4 * TIMEOUT)).await;
        assert!(slow.offences() > 0 && rig.view(0).is_voter(&rig.key(0)));
        rig.corrupt_node(0, Dawdler(Duration::ZERO));
        eventually("it was cleared", async || watchers(rig, 0, None).await == 0).await;
        until_in_place(rig, &objects).await;
    });
}

#[test]
fn a_malicious_node_cannot_have_an_honest_node_suspected() {
    for victim in [1, 6] {
        simulate_settled(1, 8, async |rig| {
            let objects = store_some(rig).await;
            until_in_place(rig, &objects).await;
            let (view, before) = (rig.view(0), rig.sim_network().traffic().proof_bytes);
            let accuser = Accuser {
                victim: view.member(&rig.key(victim)).unwrap().clone(),
                view: view.clone(),
                store: rig.store(0),
                turn: 0,
            };
            let malicious = rig.corrupt_node(0, accuser);
            for _ in 0..6 * TIMEOUT / 5 {
                sleep(Duration::from_secs(5)).await;
                assert_eq!(watchers(rig, victim, None).await, 0);
            }
            assert!(
                malicious.offences() > 100
                    && rig.view(0) == view
                    && rig.sim_network().traffic().proof_bytes > before
            );
        });
    }
}

#[test]
fn only_the_admission_key_evicts_and_the_evicted_stay_out() {
    simulate_settled(1, 14, async |rig| {
        let (objects, client, admission) = (store_some(rig).await, rig.client(), rig.admission());
        let forged = client.evict(&rig.secret(1), Eviction::Node(rig.id(0))).await;
        assert!(matches!(forged, Err(Error::Refused(Refusal::Invalid(_)))));

        client.evict(&admission, Eviction::Node(rig.id(0))).await.unwrap();
        eventually("it was told", async || rig.has_left(0)).await;
        rig.crash(0).await;
        until_in_place(rig, &objects).await;

        let owner = rig.owner_beside(1).await;
        let guest = rig.client_of(owner, rig.network());
        put(&guest, &name("key"), &[1; 9000]).await.unwrap();
        let key = client.owner_of(name("key").bucket()).await.unwrap();
        client.evict(&admission, Eviction::Owner(key)).await.unwrap();
        for has_restarted in [false, true] {
            for node in (1..14).filter(|_| has_restarted) {
                rig.crash(node).await;
                rig.restart(node).await;
            }
            assert!(matches!(
                put(&guest, &name("key"), b"x").await,
                Err(Error::Refused(Refusal::Evicted))
            ));
            assert!(matches!(
                get(&guest, &name("key")).await,
                Err(Error::Refused(Refusal::Evicted))
            ));
        }
    });
}
