//! One run of the simulator: a network, clients that keep it busy, and a mix of faults. Safety is
//! checked as it goes. Then the faults stop, and the network must repair itself and take writes.

pub mod access;
mod churn;
mod clients;
mod contents;
pub mod erasure;
mod invariants;
mod ledger;
mod operator;
pub mod routers;
mod transient_faults;
mod versioned;
pub mod versions;

use std::cell::Cell;
use std::fmt;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use datacube_node::Class;
use datacube_protocol::Level;
use datacube_rig::{Rig, Setup, eventually, simulate_with};
use futures_util::future::join;
use tokio::time::{Instant, sleep};

use self::churn::Churn;
use self::clients::Clients;
use self::invariants::Views;
pub use self::invariants::{are_seats_spread, has_surplus, is_settled};
pub use self::ledger::Ledger;
use self::operator::Operator;

const MEMBERSHIP_TIMEOUT_SECONDS: u64 = 10;
/// Without churn, how long the faults go on.
const STORM: Duration = Duration::from_secs(40);
const LONGEST_RUN: Duration = Duration::from_secs(3600);

/// A kind of trouble.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Fault {
    /// Every node is replaced. Some leave and some die, and the network grows and shrinks
    /// meanwhile.
    Churn,
    /// Nodes lose power. They come back before or after the membership timeout, here or elsewhere.
    Crashes,
    /// Messages are lost and delayed.
    Loss,
    /// Some nodes are cut off from the rest.
    Partitions,
    /// The network starts on release 0.1. Its operator upgrades it, changes its settings, puts
    /// nodes in sites, resizes their disks and declares nodes dead, rightly and wrongly.
    Operator,
}

/// What to simulate.
#[derive(Debug, Clone, clap::Args)]
pub struct Scenario {
    /// How many nodes there are at first
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u16).range(1..))]
    pub nodes: u16,
    /// The seats in a core
    #[arg(long, default_value_t = 4, value_parser = PossibleValuesParser::new(["4", "7", "10"]).try_map(|size| size.parse::<u8>()))]
    pub core_size: u8,
    /// The faults, with commas between
    #[arg(long, value_delimiter = ',', num_args = 0.., default_value = "churn,crashes,loss,partitions,operator")]
    pub faults: Vec<Fault>,
}

/// How often each thing happened in a run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Counts(pub std::collections::BTreeMap<&'static str, u64>);

impl Counts {
    /// Adds to one count.
    pub fn add(&mut self, what: &'static str, times: u64) {
        *self.0.entry(what).or_default() += times;
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &Vec::from_iter(self.0.iter().map(|(what, times)| format!("{what}: {times}")))
                .join(", "),
        )
    }
}

impl Scenario {
    /// The command that runs this again with `seed`.
    pub fn replay(&self, seed: u64) -> String {
        let faults =
            Vec::from_iter(self.faults.iter().map(|fault| format!("{fault:?}").to_lowercase()));
        let Self { nodes, core_size, .. } = self;
        format!(
            "cargo run --release -p datacube-tests -- run --seeds {seed} --nodes {nodes} --core-size {core_size} --faults {}",
            faults.join(",")
        )
    }

    /// Runs it. Returns what happened, and the hash of every frame.
    ///
    /// # Panics
    /// If an invariant is broken, or the network does not recover.
    pub fn run(&self, seed: u64) -> (Counts, blake3::Hash) {
        let mut setup = Setup::of(self.nodes.into()).with_timeout(MEMBERSHIP_TIMEOUT_SECONDS);
        (setup.settings.core_size, setup.options.kept_decisions, setup.scatters) =
            (self.core_size, 16, seed % 2 == 1);
        // A third of the runs have equal disks and no sites.
        let sites = [0, 4, 2 + seed as usize / 3 % 5][seed as usize % 3];
        if sites > 0 {
            setup.machines.capacities = [1, 8, 2, 16, 4].map(|gibibytes| gibibytes << 30).into();
        }
        match self.faults.contains(&Fault::Operator) {
            true => setup.options.highest_level = Level::ONE,
            false => setup = setup.with_sites(sites).with_class(Class::Erasure),
        }
        simulate_with(seed, setup, async |rig| {
            rig.options.highest_level = Level::HIGHEST;
            let mut churn = Churn::new(rig, self.core_size);
            let mut operator = Operator::with_sites(sites);
            let (clients, is_over, mut counts) =
                (Clients::new(rig), Cell::new(false), Counts::default());
            let mut views = Views::default();
            let trouble = async {
                self.make_trouble(rig, &mut churn, &mut operator, &mut views, &mut counts).await;
                is_over.set(true);
            };
            join(clients.work(&is_over), trouble).await;

            eventually("the clusters settled", async || {
                churn.remove_leavers(rig, &mut counts).await;
                views.check(rig, &mut counts);
                is_settled(rig)
            })
            .await;
            if self.faults.contains(&Fault::Operator) {
                operator.finish(rig).await;
            }
            clients.finish(rig, &mut counts).await;
            eventually("every core was spread over its sites", async || {
                are_seats_spread(&rig.client()).await
            })
            .await;
            views.check(rig, &mut counts);
            counts.add("frames lost", rig.sim_network().traffic().lost);
            counts.add("frames blocked", rig.sim_network().traffic().blocked);
            (counts, rig.sim_network().trace())
        })
    }

    async fn make_trouble(
        &self,
        rig: &mut Rig,
        churn: &mut Churn,
        operator: &mut Operator,
        views: &mut Views,
        counts: &mut Counts,
    ) {
        let started = Instant::now();
        let (mut storm, has_churn) =
            (transient_faults::Storm::default(), self.faults.contains(&Fault::Churn));
        while if has_churn { !churn.is_done() } else { started.elapsed() < STORM } {
            assert!(
                started.elapsed() < LONGEST_RUN,
                "the nodes were never all replaced: {churn:?}"
            );
            if has_churn {
                churn.step(rig, counts).await;
            }
            storm.step(rig, &self.faults, &churn.alive(rig), counts).await;
            if self.faults.contains(&Fault::Operator) {
                operator.step(rig, churn, &mut storm, counts).await;
            }
            sleep(rig.rng.millis(1..1500)).await;
            views.check(rig, counts);
        }
        storm.calm(rig, &churn.alive(rig)).await;
        Operator::install_everywhere(rig, &churn.alive(rig)).await;
        churn.redirect_stranded(rig, counts).await;
    }
}
