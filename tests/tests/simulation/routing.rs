//! Finding clusters in a network that no one has a map of.

use std::time::Duration;

use datacube_overlay::Id;
use datacube_rig::peers::MaliciousRouter;
use datacube_rig::workload::{get, name, put};
use datacube_rig::{FaultProfile, Setup, simulate, simulate_with};
use datacube_tests::scale::{look_up_among_malicious, measure};
use tokio::time::sleep;

#[test]
fn lookups_are_short_and_routes_few_and_a_malicious_tenth_changes_neither_answer_nor_outcome() {
    simulate_with(1, Setup { scatters: true, ..Setup::of(20) }, async |rig| {
        let old = rig.network();
        rig.grow_to(120).await;
        let figures = measure(rig).await;
        let bits = (figures.clusters as f64).log2();
        assert!(
            figures.clusters >= 8 && figures.hops <= bits && figures.routes <= bits + 2.0,
            "{figures:?}"
        );
        let outcomes = look_up_among_malicious(rig, &old, 10, 300).await;
        assert!(outcomes.false_replies > 100 && outcomes.lookups > 200, "{outcomes:?}");
        assert!(
            outcomes.forgeries == 0 && outcomes.successes * 100 >= outcomes.lookups * 99,
            "{outcomes:?}"
        );
    });
}

#[test]
fn a_forged_view_lacks_only_the_signatures_of_a_quorum() {
    for (signers, is_accepted) in [([0, 1, 4], false), ([0, 1, 1], false), ([0, 1, 2], true)] {
        simulate(1, 5, async |rig| {
            let (client, network) = (rig.client(), rig.network());
            let malicious = Vec::from_iter((0..5).map(|node| {
                let accomplices = signers.map(|signer| rig.secret(signer)).into();
                rig.corrupt_node(
                    node,
                    MaliciousRouter { rng: None, network: network.clone(), accomplices },
                )
            }));
            assert!(client.locate(Id([0; 32])).await.is_err());
            assert_eq!(client.network() != network, is_accepted);
            assert!(malicious.iter().any(|node| node.offences() > 0));
        });
    }
}

#[test]
fn a_history_of_many_merges_can_be_followed_toward_either_half_through_one_member() {
    simulate(1, 12, async |rig| {
        let (old, mut members) = (rig.network(), Vec::from_iter(0..12));
        for _ in 0..3 {
            rig.until_shaped(&["0", "1"]).await;
            // One of each core goes, so that both sides have a term that the other has not seen.
            let gone = Vec::from_iter(rig.network().clusters().iter().flat_map(|c| {
                c.view().core().take(2).map(|m| rig.number(&m.id)).collect::<Vec<_>>()
            }));
            for node in &gone {
                rig.leave(*node).await;
            }
            members.retain(|node| !gone.contains(node));
            rig.until_shaped(&[""]).await;
            let first = rig.size();
            rig.admit_at(&[0x10, 0x20, 0x90, 0xa0].map(Some)).await;
            members.extend(first..first + 4);
        }
        rig.until_shaped(&["0", "1"]).await;
        sleep(Duration::from_secs(5)).await;
        let (network, guide) = (rig.network(), *members.iter().find(|node| **node < 12).unwrap());
        // The client can reach no one else until it has the views.
        for target in [Id([0; 32]), Id([0xff; 32])] {
            let client = rig.client_from(old.clone());
            let cut_off = [client.owner(), rig.key(guide)].into();
            rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
            assert!(client.locate(target).await.is_err());
            assert_eq!(client.network().owner(&target), network.owner(&target));
        }
    });
}

#[test]
fn a_client_finds_its_way_back_through_any_one_node_that_it_knew() {
    simulate(1, 4, async |rig| {
        let old = rig.network();
        put(&rig.client(), &name("key"), &[1; 9000]).await.unwrap();
        rig.grow(23).await;
        rig.until_shaped(&["00", "01", "10", "11"]).await;
        for node in 0..3 {
            rig.leave(node).await;
        }
        assert_eq!(get(&rig.client_from(old), &name("key")).await.unwrap(), [1; 9000]);
    });
}
