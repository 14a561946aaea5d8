//! The simulator: real nodes on a virtual clock and a network in memory.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::sync::Mutex;

use clap::Parser;
use datacube_rig::{Setup, parse_seeds, simulate_with};
use datacube_tests::malice::Malice;
use datacube_tests::scenario::{Counts, Scenario, access, erasure, routers, versions};
use datacube_tests::{hostile_site, idle, routine, scale};

/// Runs real DataCube nodes on a virtual clock. The same arguments always give the same run.
#[derive(Parser)]
#[command(name = "datacube-simulator", version)]
enum Command {
    /// Check a busy network through faults, and then require that it recovers
    Run {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
        #[command(flatten)]
        scenario: Scenario,
    },
    /// Replace, fill and spoil disks at the default settings, and require prompt repair after each
    Routine {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
    },
    /// Turn one site of four malicious at the default settings, and require that no call fails
    HostileSite {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
    },
    /// Write erasure objects among faults at the default settings, then lose three nodes, a site or a cluster
    Erasure {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
    },
    /// Put most nodes behind routers, write among faults, then spoil every relay but one
    Routers {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
    },
    /// Write, lock, restore and expire versions with wrong clocks, through a split and on both sides of a partition
    Versions {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
    },
    /// Give and revoke keys, links and public access at two gateways, through faults and with one gateway cut off
    Access {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
    },
    /// Grow a network, measure lookups and idle costs at each size, then test malicious routing
    Scale {
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// The sizes, with commas between
        #[arg(long, value_delimiter = ',', default_value = "100,300,1000", value_parser = clap::value_parser!(u16).range(1..))]
        nodes: Vec<u16>,
        /// The percentage of nodes that give false routes at the end
        #[arg(long, alias = "liars", default_value_t = 10, value_parser = clap::value_parser!(u8).range(..100))]
        malicious: u8,
    },
    /// Measure an idle network's traffic with more and more objects in it
    Idle {
        #[arg(long, default_value_t = 0)]
        seed: u64,
        #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u16).range(1..))]
        nodes: u16,
        /// The numbers of objects, with commas between
        #[arg(long, value_delimiter = ',', default_value = "1000,100000")]
        objects: Vec<usize>,
    },
    /// Read from a network in which many nodes are malicious, and more of those in one cluster
    Malice {
        /// One seed like 17, or a range like 0..1000, which leaves out its end
        #[arg(long, default_value = "0..10", value_parser = parse_seeds)]
        seeds: Range<u64>,
        #[command(flatten)]
        malice: Malice,
    },
}

#[global_allocator]
static ALLOCATOR: datacube_node::program::Allocator = datacube_node::program::Allocator;

fn main() -> ExitCode {
    match Command::parse() {
        Command::Run { seeds, scenario } => {
            run(seeds, |seed| scenario.run(seed).0, |seed| scenario.replay(seed))
        }
        Command::Routine { seeds } => run(seeds, routine::run, routine::replay),
        Command::HostileSite { seeds } => run(seeds, hostile_site::run, hostile_site::replay),
        Command::Erasure { seeds } => run(seeds, erasure::run, erasure::replay),
        Command::Routers { seeds } => run(seeds, routers::run, routers::replay),
        Command::Access { seeds } => run(seeds, access::run, access::replay),
        Command::Versions { seeds } => run(seeds, versions::run, versions::replay),
        Command::Scale { seed, nodes, malicious } => measure(seed, nodes, malicious),
        Command::Idle { seed, nodes, objects } => {
            println!("objects  idle frames/s  idle bytes/s");
            for (objects, frames, bytes) in idle::measure(seed, nodes.into(), objects) {
                println!("{objects:>7}  {frames:>13.1}  {bytes:>12.0}");
            }
            ExitCode::SUCCESS
        }
        Command::Malice { seeds, malice } => {
            let mut total = Counts::default();
            for counts in seeds.map(|seed| malice.run(seed)) {
                eprintln!("{counts}");
                counts.0.into_iter().for_each(|(what, times)| total.add(what, times));
            }
            println!("{total}");
            ExitCode::SUCCESS
        }
    }
}

fn run(
    seeds: Range<u64>,
    run_one: impl Fn(u64) -> Counts + Sync,
    replay: impl Fn(u64) -> String + Sync,
) -> ExitCode {
    let (runs, shared) = (seeds.end - seeds.start, Mutex::new((seeds, Counts::default(), 0)));
    let shared = || shared.lock().expect("no holder panics");
    let work = || {
        while let Some(seed) = { shared().0.next() } {
            match catch_unwind(AssertUnwindSafe(|| run_one(seed))) {
                Ok(counts) => {
                    eprintln!("seed {seed}: {counts}");
                    counts.0.into_iter().for_each(|(what, times)| shared().1.add(what, times));
                }
                Err(_) => {
                    println!("seed {seed} FAILED; replay with: {}", replay(seed));
                    shared().2 += 1;
                }
            }
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (_, counts, failures) = &*shared();
    println!("{} of {runs} seeds passed; {counts}", runs - failures);
    ExitCode::from(u8::from(*failures > 0))
}

fn measure(seed: u64, mut sizes: Vec<u16>, malicious_percent: u8) -> ExitCode {
    sizes.sort_unstable();
    simulate_with(seed, Setup { scatters: true, ..Setup::of(1) }, async |rig| {
        let mut old = None;
        println!("nodes  clusters  log2  hops  routes  views  idle frames/s  idle bytes/s");
        for nodes in sizes {
            rig.grow_to(usize::from(nodes).div_ceil(4)).await;
            old.get_or_insert(rig.network());
            rig.grow_to(nodes.into()).await;
            let scale::Figures { clusters, hops, routes, known_views, idle_frames, idle_bytes } =
                scale::measure(rig).await;
            let bits = (clusters as f64).log2();
            println!(
                "{nodes:>5}  {clusters:>8}  {bits:>4.1}  {hops:>4.2}  {routes:>6.1}  {known_views:>5.1}  {idle_frames:>13.1}  {idle_bytes:>12.0}"
            );
        }
        let old = old.unwrap_or_else(|| rig.network());
        let scale::Outcomes { lookups, successes, forgeries, false_replies } =
            scale::look_up_among_malicious(rig, &old, malicious_percent.into(), 2000).await;
        println!(
            "with {malicious_percent}% malicious ({false_replies} false replies): {successes} of {lookups} lookups for sound cores succeeded, and {forgeries} forged views were accepted"
        );
        ExitCode::from(u8::from(forgeries > 0))
    })
}
