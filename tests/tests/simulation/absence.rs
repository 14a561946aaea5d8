//! Nodes that are away, that depart, that come back and that leave.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_node::{Error, Refusal};
use datacube_overlay::Role;
use datacube_rig::workload::{get, name, put};
use datacube_rig::{Rig, Setup, eventually, simulate, simulate_with};
use datacube_storage::{Reader, Store};
use tokio::time::sleep;

use crate::reshaping::{store_some, until_in_place};

const TIMEOUT: u64 = 60;

fn held(rig: &Rig, node: usize) -> BTreeSet<Vec<u8>> {
    [b"c", b"s", b"b"]
        .iter()
        .flat_map(|kind| rig.store(node).keys(*kind, None, usize::MAX).unwrap())
        .collect()
}

fn role(rig: &Rig, node: usize) -> Option<Role> {
    rig.view(node).member(&rig.key(node)).map(|member| member.role)
}

async fn two_clusters(rig: &mut Rig) -> crate::reshaping::Objects {
    rig.until_shaped(&["0", "1"]).await;
    let objects = store_some(rig).await;
    until_in_place(rig, &objects).await;
    objects
}

#[test]
fn a_restart_within_the_timeout_moves_no_stored_bytes() {
    simulate_with(1, Setup::of(14).with_timeout(TIMEOUT), async |rig| {
        two_clusters(rig).await;
        let all = |rig: &Rig| Vec::from_iter((0..14).map(|node| held(rig, node)));
        let (before, moved, mut stand_ins) = (all(rig), rig.sim_network().traffic().body_bytes, 0);
        for node in 0..14 {
            sleep(Duration::from_secs(1)).await;
            rig.crash(node).await;
            sleep(Duration::from_secs(TIMEOUT * 3 / 4)).await;
            let view = rig.view(node);
            stand_ins += view.voters().filter(|member| member.role == Role::Spare).count();
            if node % 2 == 0 {
                rig.restart(node).await
            } else {
                rig.restart_elsewhere(node).await
            }
            sleep(Duration::from_secs(10)).await;
            assert!(rig.view(node).voters().eq(rig.view(node).core()));
        }
        assert_eq!(stand_ins, 8, "a spare voted for each of the core while it was away");
        assert_eq!(rig.sim_network().traffic().body_bytes, moved);
        assert!(all(rig) == before);
    });
}

#[test]
fn a_stand_in_lets_the_core_lose_a_second_member() {
    simulate(1, 6, async |rig| {
        let client = rig.client();
        rig.crash(0).await;
        sleep(Duration::from_secs(130)).await;
        rig.crash(1).await;
        put(&client, &name("key"), &[1; 9000]).await.unwrap();
        assert_eq!(get(&client, &name("key")).await.unwrap(), [1; 9000]);
        rig.restart(0).await;
        rig.restart(1).await;
        until_in_place(rig, &vec![(name("key"), vec![1; 9000])]).await;
    });
}

#[test]
fn after_the_timeout_a_nodes_share_is_rebuilt_and_if_it_returns_its_disk_is_used_as_it_is() {
    for wanted in [Role::Spare, Role::Core] {
        simulate_with(1, Setup::of(14).with_timeout(TIMEOUT), async |rig| {
            let objects = two_clusters(rig).await;
            let node = (0..14).find(|node| role(rig, *node) == Some(wanted)).unwrap();
            let before = held(rig, node);
            rig.crash(node).await;
            sleep(Duration::from_secs(TIMEOUT - 10)).await;
            assert_eq!(role(rig, node), Some(wanted));
            eventually("it departed", async || role(rig, node).is_none()).await;
            until_in_place(rig, &objects).await;
            assert_eq!(rig.view(node).core().count(), 4);

            sleep(Duration::from_secs(40)).await;
            let received = rig.sim_network().body_bytes_to(&rig.key(node));
            rig.restart_elsewhere(node).await;
            eventually("it was back", async || role(rig, node) == Some(Role::Spare)).await;
            sleep(Duration::from_secs(40)).await;
            if wanted == Role::Spare {
                assert!(!before.is_empty() && held(rig, node) == before);
                assert_eq!(rig.sim_network().body_bytes_to(&rig.key(node)), received);
            }
            until_in_place(rig, &objects).await;
        });
    }
}

#[test]
fn the_network_shrinks_to_one_node_which_may_not_leave_and_no_one_who_left_comes_back() {
    simulate(1, 6, async |rig| {
        let objects = store_some(rig).await;
        for node in 0..5 {
            rig.retire(node).await.unwrap();
            eventually("it left", async || rig.has_left(node)).await;
            assert_eq!(held(rig, node), BTreeSet::new());
            rig.crash(node).await;
        }
        until_in_place(rig, &objects).await;
        let last = Refusal::Invalid(datacube_overlay::Error::LastNode);
        assert!(matches!(rig.retire(5).await, Err(Error::Refused(refusal)) if refusal == last));
        rig.restart(4).await;
        eventually("it was told", async || rig.has_left(4)).await;
        assert_eq!(rig.view(5).members().len(), 1);
    });
}

#[test]
fn a_node_does_not_finish_leaving_while_a_new_holder_is_away() {
    simulate(1, 8, async |rig| {
        let objects = store_some(rig).await;
        until_in_place(rig, &objects).await;
        rig.crash(6).await;
        rig.retire(7).await.unwrap();
        sleep(Duration::from_secs(100)).await;
        assert!(!rig.has_left(7) && !held(rig, 7).is_empty());
        rig.restart(6).await;
        eventually("it left", async || rig.has_left(7)).await;
    });
}

#[test]
fn availability_and_age_are_measured_and_outlast_a_restart() {
    simulate(1, 5, async |rig| {
        sleep(Duration::from_secs(900)).await;
        rig.crash(4).await;
        sleep(Duration::from_secs(301)).await;
        rig.restart(4).await;
        rig.grow(1).await;
        sleep(Duration::from_secs(5)).await;
        rig.store(0).sync().unwrap();
        rig.crash(0).await;
        rig.restart(0).await;
        let report = rig.client().reports().await.unwrap().remove(&rig.id(0)).unwrap();
        let seen = |node| {
            report
                .attendance
                .iter()
                .find(|(id, _)| *id == rig.id(node))
                .unwrap()
                .1
                .availability()
                .unwrap()
        };
        assert!(seen(1) > 0.99 && (0.74..0.76).contains(&seen(4)), "{report:?}");
        let joined = |node| rig.view(0).member(&rig.key(node)).unwrap().joined;
        assert!((1200..1205).contains(&(joined(5) - joined(4))));
    });
}
