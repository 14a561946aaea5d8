//! A network of four sites, in one of which every node turns malicious and claims a huge disk. It runs
//! at the default timeout, with random positions and unequal disks. No read or write may fail.

use std::time::Duration;

use datacube_node::{Class, Client, ObjectName};
use datacube_overlay::Role;
use datacube_rig::peers::{
    Colluder, Conduct, Corrupter, Equivocator, Freeloader, Reverter, Withholder,
};
use datacube_rig::workload::{SEGMENT_BYTES, get, put_as};
use datacube_rig::{Rig, SeededRng, Setup, eventually, simulate_with};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::scenario::{Counts, are_seats_spread, is_settled};

const SITES: usize = 4;
/// Every class that needs no cloud. Objects have three sizes in turn.
const CLASSES: [Class; 7] = [
    Class::Erasure,
    Class::Erasure,
    Class::Replicated,
    Class::Hybrid,
    Class::Replicated,
    Class::Archive,
    Class::Lean,
];
/// The pause after each round of writes. The second is long enough for a spare to stand in.
const PAUSES: [Duration; 3] = [Duration::from_secs(5), Duration::from_secs(130), Duration::ZERO];

/// The command that runs this again with `seed`.
pub fn replay(seed: u64) -> String {
    format!("cargo run --release -p datacube-tests -- hostile-site --seeds {seed}")
}

/// # Panics
/// If a call fails or gives a wrong answer, the site gains more than its caps, or an honest node is
/// put out.
pub fn run(seed: u64) -> Counts {
    let mut rng = SeededRng::new(seed);
    let mut setup = Setup { scatters: true, ..Setup::of(4 + rng.below(22)) };
    // The first four nodes found the four sites. The hostile site may have most of the others.
    let hostile_site = rng.below(SITES);
    let bias = rng.below(3);
    let site = |node| {
        if node < SITES {
            node
        } else {
            Some(rng.below(SITES + bias)).filter(|it| *it < SITES).unwrap_or(hostile_site)
        }
    };
    setup.machines.sites = (0..=setup.nodes).map(site).collect();
    setup.machines.capacities =
        (0..=setup.nodes).map(|_| (1 + rng.below(16) as u64) << 30).collect();
    simulate_with(seed, setup, async |rig| {
        eventually("the seats were spread", async || {
            is_settled(rig) && are_seats_spread(&rig.client()).await
        })
        .await;
        let name = |n| format!("bucket-{n}/object").parse().expect("it is valid");
        let names: Vec<ObjectName> = (0..CLASSES.len()).map(name).collect();
        let veteran = rig.client();
        write(&veteran, &names, 0).await;

        let hostile = rig.in_site(hostile_site);
        for node in &hostile {
            rig.resize(*node, 16_000 << 30).await;
        }
        let conducts = Vec::from_iter(hostile.iter().map(|node| corrupt(rig, *node, &hostile)));
        let mut counts = Counts::default();
        for (round, pause) in (1..).zip(PAUSES) {
            read(&rig.client(), &names, round - 1).await;
            let writer = if round % 2 == 0 { veteran.clone() } else { rig.client() };
            write(&writer, &names, round).await;
            read(&veteran, &names, round).await;
            if round == 1 {
                rig.admit().await;
            }
            sleep(pause).await;
            check_members(rig, &hostile);
            counts.add("objects written and read", names.len() as u64);
        }
        counts.add("clusters", rig.network().clusters().len() as u64);
        counts.add("hostile nodes", hostile.len() as u64);
        let offences: u64 = conducts.iter().map(Conduct::offences).sum();
        counts.add("false or withheld replies", offences);
        counts.add("runs in which the site misbehaved", (offences > 0).into());

        // Whatever the site has gained by its claims, it cannot take an object with it.
        rig.destroy(&hostile).await;
        read(&rig.client(), &names, PAUSES.len() as u64).await;
        counts
    })
}

fn corrupt(rig: &mut Rig, node: usize, site: &[usize]) -> Conduct {
    let garbler = SeededRng::new(rig.rng.next_u64());
    match rig.rng.below(8) {
        0 => rig.corrupt_node(node, Corrupter::Data),
        1 => rig.corrupt_node(node, Corrupter::Anything(garbler.into())),
        2 => rig.corrupt_node(node, Withholder::Data),
        3 => rig.corrupt_node(node, Withholder::Everything),
        4 => rig.corrupt_node(node, Reverter::new(rig.secret(node), *rig.network().id())),
        5 => rig.corrupt_node(node, Equivocator(rig.secret(node))),
        6 => rig.corrupt_node(node, Freeloader(rig.store(node))),
        _ => {
            let core = site.iter().map(|other| rig.secret(*other)).collect();
            let forks = rig.rng.percent(50);
            rig.corrupt_node(
                node,
                Colluder { view: rig.view(node), core, store: rig.store(node), forks },
            )
        }
    }
}

fn check_members(rig: &Rig, hostile: &[usize]) {
    let network = rig.network();
    for cluster in network.clusters() {
        let votes =
            rig.numbers(cluster.view().voters()).into_iter().filter(|it| hostile.contains(it));
        assert!(votes.count() <= 1, "the site has two votes in {:?}", cluster.view().span());
        assert_eq!(cluster.view().era().number(), 0, "the site has brought about a failover");
    }
    for node in (0..rig.size()).filter(|node| !hostile.contains(node)) {
        let stays = network
            .member(&rig.id(node))
            .is_some_and(|it| it.is_staying() || it.role == Role::Joining);
        assert!(stays, "honest node {node} was put out");
    }
}

async fn write(client: &Client, names: &[ObjectName], round: u64) {
    let writes = names.iter().zip(CLASSES).enumerate().map(async |(object, (name, class))| {
        let outcome = put_as(client, class, name, &contents(object, round)).await;
        outcome.unwrap_or_else(|error| panic!("round {round} of {name} was not written: {error}"));
    });
    join_all(writes).await;
}

async fn read(client: &Client, names: &[ObjectName], round: u64) {
    let reads = names.iter().enumerate().map(async |(object, name)| {
        let bytes = get(client, name).await;
        let bytes =
            bytes.unwrap_or_else(|error| panic!("round {round} of {name} was not read: {error}"));
        assert!(bytes == contents(object, round), "{name} is not as round {round} wrote it");
    });
    join_all(reads).await;
}

fn contents(object: usize, round: u64) -> Vec<u8> {
    let length = [100, 5000, SEGMENT_BYTES + 1][(object + round as usize) % 3];
    SeededRng::new((object as u64) << 8 | round).bytes(length)
}
