//! A network in which most nodes are behind routers, at the default timeout. Objects are written among
//! crashes, partitions, loss and restarts of routers. Then all relays but one go bad, a house is destroyed, and
//! everything must still work.

use std::time::Duration;

use datacube_node::{Class, program};
use datacube_rig::workload::{get, put};
use datacube_rig::{RelayFault, Rig, Router, Setup, eventually, simulate_with};
use futures_util::future::join;
use tokio::time::{Instant, sleep};

use super::erasure::{Objects, object};
use super::transient_faults::Storm;
use super::{Counts, Fault, is_settled};

const WRITES: usize = 8;
const FAULTS: [Fault; 3] = [Fault::Crashes, Fault::Loss, Fault::Partitions];
/// The time that nodes get to replace their bad relays.
const RECOVERY: Duration = Duration::from_secs(60);
/// Twice as long as a router keeps a mapping, and longer than an unused connection lasts.
const IDLE: Duration = Duration::from_secs(70);
const AT_ONCE: Duration = Duration::from_secs(3);

/// The command that runs this again with `seed`.
pub fn replay(seed: u64) -> String {
    format!("cargo run --release -p datacube-tests -- routers --seeds {seed}")
}

/// Runs it, and returns what happened.
///
/// # Panics
/// If a pair that can punch stays relayed, an acknowledged object cannot be read, or writes do not resume.
pub fn run(seed: u64) -> Counts {
    let (nodes, public) = [(6, 1), (6, 2), (9, 5), (14, 3)][seed as usize % 4];
    let mut setup = Setup::of(1).with_class(Class::Erasure);
    setup.scatters = true;
    setup.machines.routers = vec![Router::None];
    simulate_with(seed, setup, async |rig| {
        // The public nodes come last, so that the cores are behind routers.
        let either = |rig: &mut Rig| [Router::KeepsPorts, Router::Scrambles][rig.rng.below(5) / 3];
        let hidden = Vec::from_iter((0..nodes - public).map(|_| either(rig)));
        let routers = [&[Router::None], &hidden[..], &vec![Router::None; public - 1]].concat();
        rig.machines.routers.clone_from(&routers);
        rig.grow(nodes - 1).await;
        eventually("it had settled", async || is_settled(rig)).await;
        until_punched(rig, &routers).await;

        let mut counts = Counts::default();
        let mut objects = write_in_storm(rig, &mut counts).await;
        eventually("it had settled again", async || is_settled(rig)).await;
        rig.until_healthy(&Vec::from_iter(objects.iter().map(|(name, _)| name.clone()))).await;

        let mut relays = Vec::from_iter((0..nodes).filter(|node| routers[*node] == Router::None));
        relays.swap_remove(rig.rng.below(public));
        for relay in &relays {
            let fault = [RelayFault::Drops, RelayFault::Delays][rig.rng.below(2)];
            rig.sim_network().spoil_relay(rig.key(*relay), fault);
        }
        // One node may be lost, since two could be half of a core.
        let house = 1 + rig.rng.below(hidden.len());
        let lost = relays.first().copied().filter(|_| rig.rng.percent(50)).unwrap_or(house);
        rig.destroy(&[lost]).await;
        counts.add(if lost == house { "houses destroyed" } else { "relays destroyed" }, 1);
        sleep(RECOVERY + IDLE).await;

        let client = &rig.client();
        let (name, bytes) = object(rig, WRITES + 2);
        put(client, &name, &bytes).await.expect("one relay that works is enough");
        objects.push((name, bytes));
        for (name, bytes) in &objects {
            let read =
                get(client, name).await.unwrap_or_else(|error| panic!("{name} was lost: {error}"));
            assert!(read == *bytes, "{name} has changed");
        }
        let started = Instant::now();
        let (name, bytes) = object(rig, WRITES + 4);
        put(client, &name, &bytes).await.expect("it has just taken a write");
        assert!(started.elapsed() < AT_ONCE, "a write took {:?}", started.elapsed());
        counts.add("objects read after the loss", objects.len() as u64);
        counts.add("packets dropped or delayed by relays", rig.sim_network().mishandled_packets());
        counts
    })
}

/// Waits until every node is reached, and through a relay only where no punch is possible.
async fn until_punched(rig: &mut Rig, routers: &[Router]) {
    let must_relay =
        |ends: [Router; 2]| !ends.contains(&Router::None) && ends.contains(&Router::Scrambles);
    eventually("every pair that can punch had done so", async || {
        let (status, _) = program::status(&rig.client()).await;
        let router = |id: &str| {
            (0..routers.len())
                .find(|node| rig.id(*node).to_string() == id)
                .map(|node| routers[node])
        };
        status.nodes.iter().all(|node| {
            let own = router(&node.id).expect("it is one of the rig's");
            let mut relayed = node.relayed_to.iter().filter_map(|id| router(id));
            (node.reach == Some("direct")) == (own == Router::None)
                && node.up
                && relayed.all(|other| must_relay([own, other]))
        })
    })
    .await;
}

/// Returns the objects that were acknowledged.
async fn write_in_storm(rig: &mut Rig, counts: &mut Counts) -> Objects {
    let everyone = Vec::from_iter(0..rig.size());
    let veteran = rig.client();
    let mut storm = Storm::without_moves();
    let mut objects = Objects::new();
    for number in 0..WRITES {
        let (name, bytes) = object(rig, number);
        let client = if number % 2 == 0 { veteran.clone() } else { rig.client() };
        let trouble = async {
            sleep(rig.rng.millis(0..60)).await;
            storm.step(rig, &FAULTS, &everyone, counts).await;
            if rig.rng.percent(30) {
                let node = rig.rng.below(rig.size());
                rig.sim_network().restart_router(&rig.key(node));
                counts.add("restarts of routers", 1);
            }
        };
        let outcome = join(put(&client, &name, &bytes), trouble).await.0;
        counts.add(if outcome.is_ok() { "writes" } else { "failed writes" }, 1);
        objects.extend(outcome.ok().map(|_| (name, bytes)));
        sleep(rig.rng.millis(0..3000)).await;
    }
    storm.calm(rig, &everyone).await;
    objects
}
