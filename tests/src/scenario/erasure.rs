//! The promise of the `erasure` class, at the default timeout. Objects are written among a liar, crashes,
//! partitions, loss and churn. Then three nodes of twelve, a site of four or a cluster of four are
//! destroyed or turn hostile, and every acknowledged object must read back.

use std::collections::{BTreeMap, BTreeSet};

use datacube_node::{Class, ObjectName, Shortfall, Stored};
use datacube_rig::peers::{Corrupter, Freeloader, Withholder};
use datacube_rig::workload::{SEGMENT_BYTES, get, put};
use datacube_rig::{Rig, SeededRng, Setup, eventually, simulate_with};
use datacube_storage::Reader;
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::transient_faults::Storm;
use super::{Counts, Fault, are_seats_spread, is_settled};

const WRITES: usize = 10;
const FAULTS: [Fault; 3] = [Fault::Crashes, Fault::Loss, Fault::Partitions];

pub(super) type Objects = Vec<(ObjectName, Vec<u8>)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Loss {
    ThreeNodes,
    Site,
    Cluster,
}

/// The command that runs this again with `seed`.
pub fn replay(seed: u64) -> String {
    format!("cargo run --release -p datacube-tests -- erasure --seeds {seed}")
}

/// Runs it, and returns what happened.
///
/// # Panics
/// If a write is acknowledged with too little protection, or an acknowledged object cannot be read.
pub fn run(seed: u64) -> Counts {
    let loss = [Loss::ThreeNodes, Loss::Site, Loss::Cluster][seed as usize % 3];
    let mut setup = match loss {
        Loss::ThreeNodes => Setup::of(12),
        Loss::Site => Setup::of(12).with_sites(4),
        Loss::Cluster => Setup::of(24),
    };
    // With random positions, 24 nodes seldom make four clusters.
    setup.scatters = loss != Loss::Cluster;
    setup.machines.capacities = [1, 8, 2, 16, 4].map(|gibibytes| gibibytes << 30).into();
    simulate_with(seed, setup.with_class(Class::Erasure), async |rig| {
        until_settled(rig).await;
        let mut counts = Counts::default();
        let liar = rig.rng.below(rig.size());
        let conduct = match rig.rng.percent(50) {
            true => rig.corrupt_node(liar, Corrupter::Data),
            false => rig.corrupt_node(liar, Withholder::Data),
        };
        let mut objects = write_in_storm(rig, &mut counts).await;

        // A node joins, and then another of its site leaves.
        let newcomer = rig.admit().await;
        rig.until_placed(newcomer).await;
        let can_leave = |node: &usize| {
            *node != liar
                && rig.site(*node) == rig.site(newcomer)
                && rig.view(*node).span() == rig.view(newcomer).span()
        };
        let leaver = (0..rig.size()).find(can_leave).unwrap_or(newcomer);
        rig.leave(leaver).await;
        until_settled(rig).await;
        rig.until_healthy(&Vec::from_iter(objects.iter().map(|(name, _)| name.clone()))).await;

        let mut others =
            Vec::from_iter((0..rig.size()).filter(|node| ![liar, leaver].contains(node)));
        let mut lost = match loss {
            Loss::ThreeNodes => {
                Vec::from_iter((0..2).map(|_| others.swap_remove(rig.rng.below(others.len()))))
            }
            Loss::Site => others.extract_if(.., |node| rig.site(*node) == rig.site(liar)).collect(),
            Loss::Cluster => {
                assert_eq!(rig.network().clusters().len(), 4);
                others
                    .extract_if(.., |node| rig.view(*node).span() == rig.view(liar).span())
                    .collect()
            }
        };
        if (seed / 3).is_multiple_of(2) {
            lost.push(liar);
            rig.destroy(&lost).await;
            counts.add("nodes destroyed", lost.len() as u64);
        } else {
            lost.iter().for_each(|node| turn_hostile(rig, *node));
            counts.add("nodes turned hostile", 1 + lost.len() as u64);
        }
        if loss == Loss::Site {
            let (name, bytes) = object(rig, WRITES);
            put(&rig.client(), &name, &bytes).await.expect("writes outlive a site");
            objects.push((name, bytes));
        }
        let client = &rig.client();
        let check = async |(name, bytes): &(ObjectName, Vec<u8>)| {
            let read =
                get(client, name).await.unwrap_or_else(|error| panic!("{name} was lost: {error}"));
            assert!(read == *bytes, "{name} has changed");
        };
        join_all(objects.iter().map(check)).await;
        counts.add("objects read after the loss", objects.len() as u64);
        counts.add("false or withheld replies of the first liar", conduct.offences());
        counts
    })
}

async fn until_settled(rig: &mut Rig) {
    eventually("it had settled", async || is_settled(rig) && are_seats_spread(&rig.client()).await)
        .await;
}

pub(super) fn object(rig: &mut Rig, number: usize) -> (ObjectName, Vec<u8>) {
    let length = [100, 5000, 2 * SEGMENT_BYTES + 1, 9000][number % 4];
    (format!("bucket-{}/{number}", number % 3).parse().expect("it is valid"), rig.rng.bytes(length))
}

/// Returns the objects that were acknowledged.
async fn write_in_storm(rig: &mut Rig, counts: &mut Counts) -> Objects {
    let everyone = Vec::from_iter(0..rig.size());
    let veteran = rig.client();
    let mut storm = Storm::default();
    let mut objects = Objects::new();
    for number in 0..WRITES {
        let (name, bytes) = object(rig, number);
        let client = if number % 2 == 0 { veteran.clone() } else { rig.client() };
        let before = shards_on_disk(rig);
        let trouble = async {
            for _ in 0..2 {
                sleep(rig.rng.millis(0..30)).await;
                storm.step(rig, &FAULTS, &everyone, counts).await;
            }
        };
        match join(put(&client, &name, &bytes), trouble).await.0 {
            Ok(stored) => {
                let mut new = shards_on_disk(rig);
                new.retain(|segment, _| !before.contains_key(segment));
                new.values().for_each(|shards| check_acknowledged(rig, &stored, shards));
                counts.add("writes", 1);
                counts.add("writes with a shortfall", (!stored.shortfalls.is_empty()).into());
                objects.push((name, bytes));
            }
            Err(_) => counts.add("failed writes", 1),
        }
        sleep(rig.rng.millis(0..1500)).await;
    }
    storm.calm(rig, &everyone).await;
    counts.add("frames blocked", rig.sim_network().traffic().blocked);
    objects
}

/// For each segment, every node and index of a shard that is on a disk.
fn shards_on_disk(rig: &Rig) -> BTreeMap<Vec<u8>, Vec<(usize, u8)>> {
    let mut segments = BTreeMap::<_, Vec<_>>::new();
    for node in 0..rig.size() {
        for key in rig.store(node).keys(b"s", None, usize::MAX).unwrap_or_default() {
            segments.entry(key[1..33].to_vec()).or_default().push((node, key[36]));
        }
    }
    segments
}

/// A write outlives one node in any case, and any two nodes and any site unless its writer was told.
fn check_acknowledged(rig: &Rig, stored: &Stored, shards: &[(usize, u8)]) {
    let survives = |is_lost: &dyn Fn(usize) -> bool| {
        BTreeSet::from_iter(shards.iter().filter(|(node, _)| !is_lost(*node)).map(|it| it.1)).len()
            >= 24
    };
    let was_told = |shortfall| stored.shortfalls.contains(&shortfall);
    for one in 0..rig.size() {
        let others = if was_told(Shortfall::Crowded) { one..one + 1 } else { 0..rig.size() };
        assert!(
            { others }.all(|other| survives(&|node| node == one || node == other)),
            "{stored:?} {shards:?}"
        );
        let site = rig.site(one).filter(|_| !was_told(Shortfall::Sites));
        assert!(
            site.is_none() || survives(&|node| rig.site(node) == site),
            "{stored:?} {shards:?}"
        );
    }
}

fn turn_hostile(rig: &mut Rig, node: usize) {
    let garbler = SeededRng::new(rig.rng.next_u64());
    match rig.rng.below(5) {
        0 => rig.corrupt_node(node, Corrupter::Data),
        1 => rig.corrupt_node(node, Corrupter::Anything(garbler.into())),
        2 => rig.corrupt_node(node, Withholder::Data),
        3 => rig.corrupt_node(node, Withholder::Everything),
        _ => rig.corrupt_node(node, Freeloader(rig.store(node))),
    };
}
