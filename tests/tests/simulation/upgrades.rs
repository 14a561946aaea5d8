//! Protocol levels, and changing the settings of a network that is running.

use std::time::Duration;

use datacube_node::{Class, Error};
use datacube_overlay::Contact;
use datacube_protocol::Level;
use datacube_rig::workload::{get, name, put};
use datacube_rig::{Rig, Setup, eventually, simulate, simulate_with};
use datacube_tests::scenario::is_settled;
use tokio::time::sleep;

use crate::reshaping::{store_some, until_in_place};

async fn install(rig: &mut Rig, node: usize, level: Level) {
    rig.crash(node).await;
    rig.set_release(node, level);
    rig.restart(node).await;
}

fn is_member(rig: &Rig, node: usize) -> bool {
    rig.view(node).member(&rig.key(node)).is_some()
}

#[test]
fn an_upgrade_waits_for_every_node_and_until_then_any_can_go_back() {
    let mut setup = Setup::of(12);
    setup.options.highest_level = Level::ONE;
    simulate_with(1, setup, async |rig| {
        let objects = store_some(rig).await;
        let client = rig.client();
        let admission = rig.admission();
        for node in 0..12 {
            install(rig, node, Level::TWO).await;
        }
        let settings = client.network_settings().await.unwrap();
        let early = client.configure_network(&admission, &settings).await;
        assert!(matches!(early, Err(Error::NeedsUpgrade { level: 2, .. })), "{early:?}");

        install(rig, 3, Level::ONE).await;
        rig.crash(7).await;
        let Err(Error::Declined(why)) = client.upgrade(&admission).await else {
            panic!("it went ahead")
        };
        assert!([3, 7].iter().all(|node| why.contains(&format!("{:.8}", rig.id(*node)))), "{why}");
        assert_eq!(client.status().await.0.protocol, 1);

        install(rig, 3, Level::TWO).await;
        rig.restart(7).await;
        assert!(client.upgrade(&admission).await.unwrap());
        assert!(!client.upgrade(&admission).await.unwrap());
        assert_eq!(client.status().await.0.protocol, 2);
        until_in_place(rig, &objects).await;
        assert_eq!(
            client.usage(objects[1].0.bucket(), "").await.unwrap().size,
            objects[1].1.len() as u64
        );
    });
}

#[test]
fn an_old_program_in_an_upgraded_network_counts_as_down_and_accuses_no_one() {
    simulate(2, 6, async |rig| {
        let objects = store_some(rig).await;
        rig.destroy(&[1]).await;
        install(rig, 1, Level::ONE).await;
        let client = rig.client();
        let labels = datacube_overlay::Labels::new("first".parse().ok(), None);
        client.label_node(&rig.admission(), rig.id(0), labels).await.unwrap();
        assert_eq!(client.status().await.0.clusters[0].voters_up, 3);
        eventually("a spare voted in its place", async || !rig.view(1).is_voter(&rig.key(1))).await;
        put(&client, &name("later"), &[7; 9000]).await.unwrap();
        let (status, _) = client.status().await;
        assert!(status.has_stranded_nodes());
        assert!(status.nodes.iter().flat_map(|node| &node.suspicions).all(|it| !it.convicted));

        install(rig, 1, Level::TWO).await;
        eventually("it had its vote again", async || is_settled(rig)).await;
        until_in_place(rig, &objects).await;
    });
}

#[test]
fn a_shorter_timeout_gives_up_on_no_node_before_it_has_been_in_force_for_its_own_length() {
    simulate(3, 7, async |rig| {
        let client = rig.client();
        rig.crash(5).await;
        rig.crash(6).await;
        sleep(Duration::from_secs(600)).await;
        let mut settings = client.network_settings().await.unwrap();
        settings.membership_timeout = Duration::from_secs(300);
        settings.default_class = Class::Replicated;
        client.configure_network(&rig.admission(), &settings).await.unwrap();
        sleep(Duration::from_secs(100)).await;
        // A restart must not cut the wait short.
        for node in 0..4 {
            install(rig, node, Level::TWO).await;
        }
        sleep(Duration::from_secs(180)).await;
        assert!(is_member(rig, 5) && is_member(rig, 6));
        rig.restart(6).await;
        sleep(Duration::from_secs(320)).await;
        assert!(!is_member(rig, 5) && is_member(rig, 6));

        let other = rig.client();
        put(&other, &name("key"), &[1; 9000]).await.unwrap();
        assert_eq!(other.open(&name("key")).await.unwrap().class(), Class::Replicated);
        assert_eq!(get(&other, &name("key")).await.unwrap(), [1; 9000]);
    });
}

#[test]
fn nodes_that_have_all_moved_find_each_other_through_any_one() {
    for nodes in [4, 24] {
        simulate(4, nodes, async |rig| {
            eventually("it had settled", async || is_settled(rig)).await;
            let objects = store_some(rig).await;
            for node in 0..nodes {
                rig.crash(node).await;
            }
            for node in 0..nodes {
                rig.restart_elsewhere(node).await;
            }
            sleep(Duration::from_secs(60)).await;
            assert!(!is_settled(rig));
            let via = Contact { key: rig.key(2), address: rig.address(2) };
            for node in 0..nodes {
                rig.node(node).unwrap().look_for_members_at(via.clone());
                sleep(Duration::from_secs(5)).await;
            }
            eventually("the views had every new address", async || is_settled(rig)).await;
            until_in_place(rig, &objects).await;
        });
    }
}
