//! The promises of versions, locks and lifecycle rules. Clients work while a network with wrong clocks splits,
//! crashes and loses messages. Then its halves are parted until each has taken the other over, and both go on.

use std::cell::Cell;
use std::time::Duration;

use datacube_node::{Class, Client};
use datacube_rig::{FaultProfile, Rig, SeededRng, Setup, eventually, simulate_with};
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::invariants::{Views, is_settled, until_merged};
use super::transient_faults::Storm;
use super::versioned::{SKEW, Versioned};
use super::{Counts, Fault, MEMBERSHIP_TIMEOUT_SECONDS};

const FAULTS: [Fault; 3] = [Fault::Crashes, Fault::Loss, Fault::Partitions];
const TIMEOUT: Duration = Duration::from_secs(MEMBERSHIP_TIMEOUT_SECONDS);
const YEAR_MILLIS: i64 = 365 * 86_400_000;

/// The command that runs this again with `seed`.
pub fn replay(seed: u64) -> String {
    format!("cargo run --release -p datacube-tests -- versions --seeds {seed}")
}

/// Runs it, and returns what happened.
///
/// # Panics
/// If a version or a lock is lost, or something that is due does not expire.
pub fn run(seed: u64) -> Counts {
    let setup = Setup::of(8).with_timeout(MEMBERSHIP_TIMEOUT_SECONDS).with_class(Class::Erasure);
    simulate_with(seed, setup, async |rig| {
        let (versioned, mut counts, mut views) =
            (Versioned::new(rig), Counts::default(), Views::default());
        // No node is lost for good.
        versioned.trusts_every_write.set(true);
        skew_clocks(rig);
        views.check(rig, &mut counts);

        let clients = [rig.client(), rig.client()];
        work_during(&versioned, &clients, rig.rng.next_u64(), async {
            sleep(TIMEOUT).await;
            rig.grow(4).await;
            let (mut storm, everyone) = (Storm::default(), Vec::from_iter(0..rig.size()));
            for _ in 0..16 {
                storm.step(rig, &FAULTS, &everyone, &mut counts).await;
                sleep(rig.rng.millis(1..1500)).await;
                views.check(rig, &mut counts);
            }
            storm.calm(rig, &everyone).await;
            eventually("it had split", async || {
                rig.network().clusters().len() == 2 && is_settled(rig)
            })
            .await;
        })
        .await;
        views.check(rig, &mut counts);

        let halves = Vec::from_iter(
            rig.network().clusters().iter().map(|it| rig.numbers(it.view().members())),
        );
        let sides = [0, 1].map(|at| rig.client_beside(halves[at][0], None));
        let cut_off = halves[0].iter().map(|node| rig.key(*node)).collect();
        work_during(&versioned, &sides, rig.rng.next_u64(), async {
            rig.sim_network().set_faults(FaultProfile { cut_off, ..FaultProfile::default() });
            sleep(TIMEOUT * 5).await;
            views.check(rig, &mut counts);
            rig.sim_network().set_faults(FaultProfile::default());
            sleep(rig.rng.millis(0..10_000)).await;
        })
        .await;
        eventually("there was one network", async || is_settled(rig)).await;
        let client = rig.client();
        until_merged(&client).await;
        versioned.finish(&client, &mut counts).await;
        counts
    })
}

/// Every clock is a little out, and one of the first core's is out by a year.
fn skew_clocks(rig: &mut Rig) {
    let (wild, most) = (rig.rng.below(4), SKEW.as_millis() as usize);
    for node in 0..rig.size() {
        let millis = match node == wild {
            true => [YEAR_MILLIS, -YEAR_MILLIS][rig.rng.below(2)],
            false => rig.rng.below(2 * most) as i64 - most as i64,
        };
        rig.skew_clock(node, millis);
    }
}

async fn work_during(
    versioned: &Versioned,
    clients: &[Client],
    seed: u64,
    trouble: impl Future<Output = ()>,
) {
    let is_over = &Cell::new(false);
    let work = async |(client, number): (&Client, u64)| {
        let mut rng = SeededRng::new(seed ^ number);
        while !is_over.get() {
            versioned.step(client, &mut rng).await;
            sleep(rng.millis(1..1000)).await;
        }
    };
    join(join_all(clients.iter().zip(0..).map(work)), async { (trouble.await, is_over.set(true)) })
        .await;
}
