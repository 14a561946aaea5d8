//! Reading from a network in which many nodes are malicious. Each of those corrupts data, withholds
//! it, garbles its replies or serves stale names.

use std::time::Duration;

use datacube_node::{Client, ObjectName};
use datacube_rig::peers::{Conduct, Corrupter, Reverter, Withholder};
use datacube_rig::workload::{SEGMENT_BYTES, get, put};
use datacube_rig::{Rig, SeededRng, Setup, simulate_with};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::scenario::Counts;

const MEMBERSHIP_TIMEOUT_SECONDS: u64 = 30;
const HEALING: Duration = Duration::from_secs(6 * MEMBERSHIP_TIMEOUT_SECONDS);
const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// What to simulate.
#[derive(Debug, Clone, clap::Args)]
pub struct Malice {
    /// How many nodes there are
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u16).range(4..))]
    pub nodes: u16,
    /// The percentage of them that are malicious
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u8).range(..=100))]
    pub overall: u8,
    /// That percentage in the cluster that is home to the first bucket
    #[arg(long, default_value_t = 45, value_parser = clap::value_parser!(u8).range(..=100))]
    pub at_target: u8,
    /// How many objects to read. Half are in the first bucket
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u16).range(1..))]
    pub objects: u16,
}

impl Malice {
    /// Reads every object as soon as the nodes turn malicious, and again when the honest nodes
    /// have had time to react.
    ///
    /// # Panics
    /// If a read gives bytes that were never written under that name.
    pub fn run(&self, seed: u64) -> Counts {
        let setup =
            Setup { scatters: true, ..Setup::of(1).with_timeout(MEMBERSHIP_TIMEOUT_SECONDS) };
        simulate_with(seed, setup, async |rig| {
            rig.grow_to(self.nodes.into()).await;
            let name = |n: u16| format!("bucket-{}/{n}", n % 2 * n).parse().expect("it is valid");
            let (names, client): (Vec<ObjectName>, _) =
                ((0..self.objects).map(name).collect(), rig.client());
            let write = async |version| {
                let writes = names
                    .iter()
                    .enumerate()
                    .map(async |(n, name)| put(&client, name, &contents(n, version)).await);
                assert!(join_all(writes).await.iter().all(Result::is_ok));
            };
            write(0).await;
            let malicious = self.choose(rig, &client, &names[0]).await;
            // The nodes that will serve stale names must have seen those names first.
            let (reverters, others) = malicious.split_at(malicious.len() / 4);
            let network = *rig.network().id();
            let conducts = reverters
                .iter()
                .map(|node| rig.corrupt_node(*node, Reverter::new(rig.secret(*node), network)));
            let mut conducts = Vec::from_iter(conducts);
            join_all(names.iter().map(|name| get(&client, name))).await;
            let writes = names
                .iter()
                .enumerate()
                .map(async |(n, name)| put(&client, name, &contents(n, 1)).await.is_ok());
            let is_rewritten = join_all(writes).await;
            conducts.extend(others.iter().enumerate().map(|(turn, node)| match turn % 3 {
                0 => rig.corrupt_node(*node, Corrupter::Data),
                1 => rig.corrupt_node(*node, Withholder::Data),
                _ => rig.corrupt_node(
                    *node,
                    Corrupter::Anything(SeededRng::new(seed ^ turn as u64).into()),
                ),
            }));

            let mut counts = Counts::default();
            for [right, stale, failed] in [
                ["at once, right", "at once, stale", "at once, failed"],
                ["later, right", "later, stale", "later, failed"],
            ] {
                let readers = Vec::from_iter(names.iter().map(|_| rig.client()));
                let reads = join_all(
                    readers
                        .iter()
                        .zip(&names)
                        .map(|(reader, name)| timeout(READ_TIMEOUT, get(reader, name))),
                );
                for (n, read) in reads.await.into_iter().enumerate() {
                    let version = read.ok().and_then(Result::ok).map(|bytes| {
                        (0..2)
                            .find(|version| bytes == contents(n, *version))
                            .expect("a read gave bytes that were never written")
                    });
                    let outcome = version.map_or(failed, |version| {
                        if version == 0 && is_rewritten[n] { stale } else { right }
                    });
                    [right, stale, failed]
                        .into_iter()
                        .for_each(|what| counts.add(what, (what == outcome).into()));
                }
                sleep(HEALING * u32::from(right.starts_with("at once"))).await;
            }
            let is_out = |node: &&usize| rig.view(**node).member(&rig.key(**node)).is_none();
            let honest = Vec::from_iter((0..rig.size()).filter(|node| !malicious.contains(node)));
            counts.add("malicious nodes", malicious.len() as u64);
            counts.add("malicious nodes put out", malicious.iter().filter(is_out).count() as u64);
            counts.add("honest nodes put out", honest.iter().filter(is_out).count() as u64);
            counts.add("false replies", conducts.iter().map(Conduct::offences).sum());
            counts
        })
    }

    /// The malicious nodes, in no order.
    async fn choose(&self, rig: &mut Rig, client: &Client, first: &ObjectName) -> Vec<usize> {
        let object = client.open(first).await.expect("it was stored");
        let target = client.stat(&object).await.expect("it was stored").home;
        let (mut inside, mut outside): (Vec<_>, Vec<_>) =
            (0..rig.size()).partition(|node| target.contains(&rig.id(*node)));
        let (mut malicious, all) =
            (Vec::new(), (rig.size() * usize::from(self.overall)).div_ceil(100));
        for _ in 0..(inside.len() * usize::from(self.at_target)).div_ceil(100) {
            malicious.push(inside.swap_remove(rig.rng.below(inside.len())));
        }
        while malicious.len() < all && !outside.is_empty() {
            let node = outside.swap_remove(rig.rng.below(outside.len()));
            malicious.insert(rig.rng.below(malicious.len() + 1), node);
        }
        malicious
    }
}

fn contents(object: usize, version: u64) -> Vec<u8> {
    SeededRng::new((object as u64) << 8 | version).bytes([2 * SEGMENT_BYTES, 5000, 100][object % 3])
}
