//! Whole cores that turn hostile, and networks in which many nodes do.

use datacube_node::Offence;
use datacube_rig::peers::{Colluder, Corrupter, Reverter, Withholder};
use datacube_rig::workload::{get, put};
use datacube_rig::{eventually, for_each_seed};
use datacube_tests::malice::Malice;

use crate::audits::{is_member, watchers};
use crate::failover::{failovers, home_cluster_of, simulate_settled, until_healed};
use crate::reshaping::{store_some, until_in_place};

fn a_core_is_detected_and_replaced(offence: Offence) {
    for_each_seed(0..3, |seed| {
        simulate_settled(seed, [24, 12, 8][seed as usize % 3], async |rig| {
            let (mut objects, client) = (store_some(rig).await, rig.client());
            objects[0].1 = rig.rng.bytes(200_000);
            put(&client, &objects[0].0, &objects[0].1).await.unwrap();
            until_in_place(rig, &objects).await;
            let view = home_cluster_of(rig, &objects[0].0).await;
            let core = rig.numbers(view.core());
            let corrupt = |node: &usize| match offence {
                Offence::WrongData => rig.corrupt_node(*node, Corrupter::Data),
                Offence::Withholding => rig.corrupt_node(*node, Withholder::Data),
                Offence::StaleName => {
                    rig.corrupt_node(*node, Reverter::new(rig.secret(*node), *view.network()))
                }
                _ => {
                    let (core, forks) = (
                        core.iter().map(|node| rig.secret(*node)).collect(),
                        offence == Offence::Fork,
                    );
                    rig.corrupt_node(
                        *node,
                        Colluder { view: view.clone(), core, store: rig.store(*node), forks },
                    )
                }
            };
            let malicious = Vec::from_iter(core.iter().map(corrupt));
            if offence == Offence::StaleName {
                objects[0].1 = rig.rng.bytes(9000);
                put(&client, &objects[0].0, &objects[0].1).await.unwrap();
            }
            assert!(get(&rig.client(), &objects[0].0).await.unwrap() == objects[0].1);

            eventually("they were suspected", async || {
                watchers(rig, core[0], Some(offence)).await
                    + watchers(rig, core[1], Some(offence)).await
                    >= 2
            })
            .await;
            eventually("they were replaced", async || failovers(rig) > 0).await;
            eventually("they were put out", async || {
                {
                    // A fork convicts only those who have signed both sides of it.
                    let out =
                        core.iter().filter(|node| !is_member(rig, **node) && rig.has_left(**node));
                    out.count() >= if offence == Offence::Fork { 3 } else { 4 }
                }
            })
            .await;
            assert!(malicious.iter().any(|node| node.offences() > 0));
            rig.destroy(&core).await;
            until_healed(rig, &objects).await;
        });
    });
}

#[test]
fn a_core_that_forges_data_is_replaced() {
    a_core_is_detected_and_replaced(Offence::WrongData);
}

#[test]
fn a_core_that_withholds_data_is_replaced() {
    a_core_is_detected_and_replaced(Offence::Withholding);
}

#[test]
fn a_core_that_rolls_names_back_is_read_around_and_replaced() {
    a_core_is_detected_and_replaced(Offence::StaleName);
}

#[test]
fn a_core_that_certifies_a_forged_catalog_is_replaced() {
    a_core_is_detected_and_replaced(Offence::Forgery);
}

#[test]
fn a_core_that_certifies_two_histories_is_replaced() {
    a_core_is_detected_and_replaced(Offence::Fork);
}

#[test]
fn among_many_malicious_nodes_no_read_gives_wrong_bytes() {
    for_each_seed(0..1, |seed| {
        let counts = Malice { nodes: 30, overall: 30, at_target: 45, objects: 12 }.run(seed);
        assert!(
            counts.0["false replies"] > 100
                && counts.0["at once, right"] > 0
                && counts.0["honest nodes put out"] == 0,
            "{counts}"
        );
    });
}
