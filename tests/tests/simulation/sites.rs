//! Sites, at the default timeout.

use std::time::Duration;

use datacube_node::{Class, ObjectName, Shortfall};
use datacube_overlay::Role;
use datacube_rig::workload::{SEGMENT_BYTES, get, put_as};
use datacube_rig::{Rig, Setup, eventually, for_each_seed, simulate_with};
use datacube_tests::hostile_site;
use datacube_tests::scenario::{are_seats_spread, has_surplus, is_settled};
use tokio::time::sleep;

const CLASSES: [Class; 5] =
    [Class::Erasure, Class::Hybrid, Class::Replicated, Class::Archive, Class::Lean];

type Objects = Vec<(ObjectName, Vec<u8>)>;

async fn store(rig: &mut Rig, prefix: &str, segments: usize) -> Objects {
    let client = rig.client();
    let mut objects = Vec::new();
    for class in CLASSES {
        let name = format!("{prefix}-{class}/object").parse().unwrap();
        let bytes = rig.rng.bytes(segments * SEGMENT_BYTES);
        put_as(&client, class, &name, &bytes).await.unwrap();
        objects.push((name, bytes));
    }
    objects
}

async fn survives_site(rig: &mut Rig, name: &ObjectName) -> bool {
    let client = rig.client();
    let stat = client.stat(&client.open(name).await.unwrap()).await.unwrap();
    stat.survives.is_some_and(|it| it.site)
}

async fn until_seated(rig: &mut Rig) {
    eventually("the seats were spread", async || {
        is_settled(rig) && are_seats_spread(&rig.client()).await
    })
    .await;
}

#[test]
fn every_class_outlives_any_site_of_four_and_writes_go_on() {
    for_each_seed(0..8, |seed| {
        let setup =
            Setup { scatters: seed >= 4, ..Setup::of([12, 24][seed as usize % 2]).with_sites(4) };
        simulate_with(seed, setup, async |rig| {
            until_seated(rig).await;
            let objects = store(rig, "before", 6).await;
            for (name, _) in &objects {
                assert!(survives_site(rig, name).await, "{name}");
            }
            rig.destroy(&rig.in_site(seed as usize % 4)).await;
            let later = store(rig, "after", 3).await;
            let client = rig.client();
            for (name, bytes) in objects.iter().chain(&later) {
                assert!(get(&client, name).await.unwrap() == *bytes, "{name}");
            }
            // No spare stands in, since that would give its site two votes.
            let voters = |rig: &Rig| {
                Vec::from_iter(rig.network().clusters().iter().map(|it| it.view().term()))
            };
            let before = voters(rig);
            sleep(Duration::from_secs(150)).await;
            assert_eq!(voters(rig), before);
        });
    });
}

#[test]
fn a_write_while_the_other_site_is_down_says_so_and_spreads_when_that_is_back() {
    let mut setup = Setup::of(8);
    setup.machines.sites = vec![0, 0, 0, 0, 0, 0, 0, 1];
    simulate_with(1, setup, async |rig| {
        until_seated(rig).await;
        rig.crash(7).await;
        let client = rig.client();
        let name = "bucket/object".parse().unwrap();
        let stored = put_as(&client, Class::Replicated, &name, &[7; 10_000]).await.unwrap();
        assert!(stored.shortfalls.contains(&Shortfall::Sites), "{stored:?}");
        assert!(!survives_site(rig, &name).await);
        let (status, _) = client.status().await;
        assert_eq!((status.risk.in_one_site, status.sites[0].items_at_risk), (1, 1));

        rig.restart(7).await;
        eventually("it survived a site", async || survives_site(rig, &name).await).await;
        eventually("the fourth copy was dropped", async || {
            matches!(has_surplus(rig, &client, &name).await, Ok(false))
        })
        .await;
    });
}

#[test]
fn the_last_copy_outside_a_site_is_kept_until_another_is_there() {
    let mut setup = Setup::of(8);
    setup.machines.sites = vec![0, 0, 0, 0, 0, 0, 1, 1];
    simulate_with(1, setup, async |rig| {
        until_seated(rig).await;
        rig.set_full(7, true);
        let name = "bucket/object".parse().unwrap();
        put_as(&rig.client(), Class::Replicated, &name, &[7; 10_000]).await.unwrap();
        rig.retire(6).await.unwrap();
        sleep(Duration::from_secs(60)).await;
        assert!(survives_site(rig, &name).await && !rig.has_left(6));

        rig.set_full(7, false);
        eventually("it had left", async || rig.has_left(6)).await;
        assert!(survives_site(rig, &name).await);
    });
}

#[test]
fn a_cluster_that_lacks_a_site_merges_under_the_core_that_has_them_all() {
    for_each_seed(0..2, |seed| {
        simulate_with(seed, Setup::of(12), async |rig| {
            rig.until_shaped(&["0", "1"]).await;
            let whole = rig.numbers(rig.view(seed as usize % 2).core());
            for node in 0..12 {
                let sites = if node % 2 == seed as usize % 2 { 4 } else { 3 };
                rig.label(node, node / 2 % sites).await.unwrap();
            }
            rig.until_shaped(&[""]).await;
            until_seated(rig).await;
            let core = rig.numbers(rig.view(0).core());
            assert!(core.iter().all(|node| node % 2 == whole[0] % 2), "{core:?}");
        });
    });
}

#[test]
fn labelling_a_network_moves_its_seats_and_its_data_and_status_follows_that() {
    for_each_seed(0..4, |seed| {
        simulate_with(seed, Setup { scatters: seed >= 2, ..Setup::of(12) }, async |rig| {
            let objects = store(rig, "before", 40).await;
            // With even positions and sites dealt in turn, each cluster has only two of the sites.
            let site = |node: usize| if seed % 2 == 0 { node % 4 } else { node / 3 };
            for node in 0..12 {
                rig.label(node, site(node)).await.unwrap();
            }
            let client = rig.client();
            let mut most_to_spread = 0;
            eventually("everything was spread", async || {
                let (status, _) = client.status().await;
                most_to_spread = most_to_spread.max(status.repair.to_spread);
                status.short_items() == Some(0)
                    && status.risk.uncounted.is_empty()
                    && (status.repair.to_spread, status.risk.in_one_site) == (0, 0)
                    && status.sites.iter().all(|site| !site.can_stop_writes)
            })
            .await;
            assert!(most_to_spread > 0);
            for (name, _) in &objects {
                eventually("the surplus was dropped", async || {
                    matches!(has_surplus(rig, &client, name).await, Ok(false))
                })
                .await;
            }
            rig.destroy(&rig.in_site(0)).await;
            for (name, bytes) in objects.iter().chain(&store(rig, "after", 1).await) {
                assert!(get(&client, name).await.unwrap() == *bytes, "{name}");
            }
        });
    });
}

#[test]
fn a_node_that_leaves_its_site_behind_takes_no_place() {
    simulate_with(1, Setup::of(2).with_sites(1), async |rig| {
        rig.machines.drops_labels = true;
        let node = rig.admit().await;
        sleep(Duration::from_secs(30)).await;
        assert_eq!(rig.network().member(&rig.id(node)).unwrap().role, Role::Joining);
        assert!(rig.node(node).unwrap().readiness().unwrap_err().contains("datacube label"));
        rig.label(node, 0).await.unwrap();
        rig.until_placed(node).await;
    });
}

#[test]
fn a_hostile_site_of_four_corrupts_and_stops_nothing() {
    let mut offences = 0;
    for_each_seed(0..6, |seed| offences += hostile_site::run(seed).0["false or withheld replies"]);
    assert!(offences > 0);
}

#[test]
fn a_write_replaces_a_holder_that_is_convicted_while_it_signs() {
    assert!(hostile_site::run(122).0["false or withheld replies"] > 0);
}
