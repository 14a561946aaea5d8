//! Nodes behind routers, and their relays.

use std::time::Duration;

use datacube_node::{Class, Client, Environment, Refusal, program};
use datacube_overlay::{Contact, Role};
use datacube_protocol::Level;
use datacube_protocol::catalog::Eviction;
use datacube_protocol::messages::{Credential, Introduce, Introduction};
use datacube_rig::workload::{get, name, put};
use datacube_rig::{
    FaultProfile, RelayFault, Rig, Router, Setup, eventually, for_each_seed, simulate_with,
};
use datacube_tests::scenario::{self, Counts};
use tokio::time::{Instant, sleep};

const COOPERATIVE: [Router; 6] = [
    Router::None,
    Router::KeepsPorts,
    Router::KeepsPorts,
    Router::Scrambles,
    Router::KeepsPorts,
    Router::Scrambles,
];

fn behind(routers: &[Router]) -> Setup {
    let mut setup = Setup::of(routers.len()).with_class(Class::Erasure);
    setup.machines.routers = routers.into();
    setup
}

async fn relays_of(rig: &mut Rig, node: usize) -> Vec<usize> {
    let (status, _) = program::status(&rig.client()).await;
    let own = status.nodes.iter().find(|it| it.id == rig.id(node).to_string()).unwrap();
    (0..rig.size()).filter(|relay| own.relays.contains(&rig.id(*relay).to_string())).collect()
}

#[test]
fn a_network_behind_routers_outlives_faults_and_all_its_relays_but_one() {
    let mut total = Counts::default();
    for_each_seed(0..4, |seed| {
        scenario::routers::run(seed).0.into_iter().for_each(|(what, times)| total.add(what, times));
    });
    for fault in ["restarts of routers", "packets dropped or delayed by relays"] {
        assert!(total.0[fault] > 0, "{total}");
    }
}

#[test]
fn a_network_and_a_client_that_have_been_idle_for_ten_minutes_take_a_write_at_once() {
    simulate_with(1, behind(&COOPERATIVE), async |rig| {
        let client = rig.client();
        put(&client, &name("first"), &[1; 9000]).await.unwrap();
        sleep(Duration::from_secs(600)).await;
        let started = Instant::now();
        put(&client, &name("second"), &[2; 9000]).await.unwrap();
        assert!(started.elapsed() < Duration::from_secs(1), "{:?}", started.elapsed());

        let (status, _) = program::status(&client).await;
        assert_eq!(status.sole_relays, [rig.id(0).to_string()]);
        let reach =
            |node| status.nodes.iter().find(|it| it.id == rig.id(node).to_string()).unwrap().reach;
        assert_eq!([0, 1, 3].map(reach), ["direct", "punched", "relayed"].map(Some));
    });
}

#[test]
fn relays_that_die_drop_or_delay_are_replaced() {
    let routers = [&[Router::None; 7][..], &[Router::Scrambles]].concat();
    simulate_with(2, behind(&routers), async |rig| {
        eventually("it had three relays", async || relays_of(rig, 7).await.len() == 3).await;
        let first = relays_of(rig, 7).await;
        rig.crash(first[0]).await;
        rig.sim_network().spoil_relay(rig.key(first[1]), RelayFault::Drops);
        rig.sim_network().spoil_relay(rig.key(first[2]), RelayFault::Delays);
        sleep(Duration::from_secs(40)).await;
        let second = relays_of(rig, 7).await;
        assert!(
            second.len() == 3 && second.iter().all(|relay| !first.contains(relay)),
            "{second:?}"
        );
        assert!(rig.sim_network().mishandled_packets() > 0);
        assert!(relays_of(rig, 3).await.is_empty(), "a public node needs no relay");
    });
}

#[test]
fn callers_find_the_one_honest_relay_among_those_that_pass_the_nodes_own_test() {
    let routers = [&[Router::None; 4][..], &[Router::Scrambles]].concat();
    simulate_with(6, behind(&routers), async |rig| {
        eventually("it had three relays", async || relays_of(rig, 4).await.len() == 3).await;
        let mut relays = relays_of(rig, 4).await;
        relays.sort_by_key(|relay| rig.id(*relay).0[0] ^ rig.id(4).0[0]);
        relays[..2]
            .iter()
            .for_each(|it| rig.sim_network().spoil_relay(rig.key(*it), RelayFault::Deceives));
        let client = rig.client();
        let node = Contact { key: rig.key(4), address: rig.address(4) };
        eventually("it answered", async || client.reach_of(&node).await.is_some()).await;
        assert_eq!(
            client.peers().paths().introducer_of(&node.key).unwrap().key,
            rig.key(relays[2])
        );
    });
}

#[test]
fn after_an_outage_a_node_takes_relays_that_its_callers_ask() {
    let routers = [&[Router::None; 30][..], &[Router::KeepsPorts]].concat();
    simulate_with(7, behind(&routers), async |rig| {
        for seconds in [25, 40] {
            let cut_off = [rig.key(30)].into();
            rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
            sleep(Duration::from_secs(seconds)).await;
            rig.sim_network().set_faults(FaultProfile::default());
            sleep(Duration::from_secs(10)).await;
            let node = Contact { key: rig.key(30), address: rig.address(30) };
            assert!(rig.client().reach_of(&node).await.is_some());
        }
    });
}

#[test]
fn a_relay_introduces_an_owner_but_no_stranger_or_evicted_owner_whatever_it_claims() {
    simulate_with(3, behind(&COOPERATIVE[..2]), async |rig| {
        let relay = Contact { key: rig.key(0), address: rig.address(0) };
        let (stranger, network) = (rig.identity(), rig.network());
        let (stranger, owner) = (rig.client_of(stranger, network), rig.client());
        let invitation = rig.invite(datacube_overlay::Guest::Owner, Duration::from_secs(60));
        let guest = rig.identity();
        let anothers = invitation.apply(&guest, None).unwrap();
        let (callee, position) = (rig.key(1), rig.id(1));
        let request =
            |credential| Introduce { callee, position, local: Default::default(), credential };
        let introduced = owner.peers().call_directly(&relay, request(Credential::Owner)).await;
        assert!(matches!(introduced, Ok(Introduction::Made(_))), "{introduced:?}");
        for claim in [
            Credential::Owner,
            Credential::Node(rig.id(1)),
            Credential::Applicant(anothers.clone().into()),
        ] {
            let refused = stranger.peers().call_directly(&relay, request(claim)).await;
            assert_eq!(refused.unwrap_err(), Refusal::Stranger.into());
        }

        let transport = rig.transport_for(&guest);
        Client::join(&invitation, &guest, None, transport, Environment::simulated(0))
            .await
            .unwrap();
        owner.evict(&rig.admission(), Eviction::Owner(guest.public_key())).await.unwrap();
        sleep(Duration::from_secs(120)).await;
        let evicted = rig.client_of(guest, rig.network());
        for claim in [Credential::Owner, Credential::Applicant(anothers.into())] {
            let refused = evicted.peers().call_directly(&relay, request(claim)).await;
            assert_eq!(refused.unwrap_err(), Refusal::Evicted.into());
        }
    });
}

#[test]
fn a_node_that_was_dropped_rejoins_a_core_that_is_behind_routers() {
    simulate_with(4, behind(&COOPERATIVE).with_timeout(60), async |rig| {
        put(&rig.client(), &name("key"), &[1; 9000]).await.unwrap();
        rig.crash(5).await;
        let role = |rig: &Rig| rig.view(0).member(&rig.key(5)).map(|member| member.role);
        eventually("it was dropped", async || role(rig).is_none()).await;
        rig.restart(5).await;
        eventually("it was back", async || role(rig) == Some(Role::Spare)).await;
        assert_eq!(get(&rig.client(), &name("key")).await.unwrap(), [1; 9000]);
    });
}

#[test]
fn a_node_behind_a_router_waits_for_the_upgrade_to_take_its_place() {
    let mut setup = behind(&COOPERATIVE[..2]);
    (setup.nodes, setup.options.highest_level) = (1, Level::ONE);
    simulate_with(5, setup, async |rig| {
        rig.options.highest_level = Level::HIGHEST;
        rig.set_release(0, Level::HIGHEST);
        rig.crash(0).await;
        rig.restart(0).await;
        let hidden = rig.admit().await;
        sleep(Duration::from_secs(60)).await;
        assert_eq!(rig.view(0).member(&rig.key(hidden)).unwrap().role, Role::Joining);
        // The upgrade needs every node to answer, so the operator evicts this one and invites it again.
        rig.crash(hidden).await;
        let client = rig.client();
        let eviction = Eviction::Node(rig.id(hidden));
        client.evict(&rig.admission(), eviction).await.unwrap();
        client.upgrade(&rig.admission()).await.unwrap();
        rig.machines.routers = vec![Router::KeepsPorts];
        rig.grow(1).await;
    });
}
