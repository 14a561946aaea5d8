//! One run of the simulator at the settings that users run: the default membership timeout, random
//! positions, and the faults that any fleet has. None lasts as long as the timeout, so the network
//! must recover from each without it, within [`RECOVERY`].

mod fleet;

use std::time::Duration;

use datacube_node::{Class, Error};
use datacube_rig::{FaultProfile, Rig, Setup, eventually, simulate_with};
use datacube_storage::Reader;
use tokio::time::sleep;

pub use self::fleet::{Fleet, RECOVERY};
use crate::scenario::{Counts, is_settled};

/// From one cluster to three or so.
const NODES: std::ops::Range<usize> = 9..19;
/// One of the tests' small segments a second, as 33 Mbit/s is to full ones.
const SLOW_BYTES_PER_SECOND: u64 = 16 << 10;

#[derive(Debug, Clone, Copy)]
enum Fault {
    NewDisks,
    FullDisks,
    ReadErrors,
    SlowLink,
    Absence,
}

struct Run<'a> {
    rig: &'a mut Rig,
    fleet: Fleet,
    counts: Counts,
}

/// The command that runs `seed` again.
pub fn replay(seed: u64) -> String {
    format!("cargo run --release -p datacube-tests -- routine --seeds {seed}")
}

/// Puts a network through each fault, in an order that `seed` gives. Returns what happened.
///
/// # Panics
/// If anything is lost, the network does not recover in time, or it says that all is well too soon.
pub fn run(seed: u64) -> Counts {
    let nodes = NODES.start + seed as usize % NODES.len();
    simulate_with(seed, Setup { scatters: true, ..Setup::of(nodes) }, async |rig| {
        eventually("the clusters settled", async || is_settled(rig)).await;
        let mut run = Run { rig, fleet: Fleet::default(), counts: Counts::default() };
        run.write(|_| false).await;
        run.fleet.until_whole(run.rig, "the first writes").await;

        use Fault::*;
        let mut faults = vec![NewDisks, FullDisks, ReadErrors, SlowLink, Absence];
        while !faults.is_empty() {
            let fault = faults.swap_remove(run.rig.rng.below(faults.len()));
            match fault {
                NewDisks => run.replace_disks().await,
                FullDisks => run.fill_disks().await,
                ReadErrors => run.spoil_disk().await,
                SlowLink => run.slow_down().await,
                Absence => run.switch_off().await,
            }
            let took = run.fleet.until_whole(run.rig, &format!("{fault:?}")).await;
            run.counts.add("recoveries", 1);
            run.counts.add("recoveries of over a minute", (took.as_secs() >= 60).into());
        }
        run.fleet.verify(run.rig).await;
        run.counts.add("private repairs", run.fleet.repairs);
        run.counts
    })
}

impl Run<'_> {
    fn any_node(&mut self) -> usize {
        self.rig.rng.below(self.rig.size())
    }

    /// Writes an object of each kind. A write may fail only in a way that `is_excused`.
    async fn write(&mut self, is_excused: impl Fn(&Error) -> bool) {
        for outcome in self.fleet.store_each(self.rig).await {
            match outcome {
                Ok(stored) => {
                    self.counts.add("writes", 1);
                    self.counts.add("shortfalls", stored.shortfalls.len() as u64);
                }
                Err(error) => {
                    assert!(is_excused(&error), "a write failed: {error}");
                    self.counts.add("refused writes", 1);
                }
            }
        }
    }

    /// Each as soon as the last is ready. Some lose power half way through their refill.
    async fn replace_disks(&mut self) {
        for _ in 0..3 {
            let node = self.any_node();
            self.rig.replace_disk(node).await;
            if self.rig.rng.percent(30) {
                sleep(self.rig.rng.millis(0..400)).await;
                self.counts.add("refills cut short", (!self.rig.is_ready(node)).into());
                self.rig.crash(node).await;
                self.rig.restart(node).await;
            }
            self.require_refill(node).await;
        }
    }

    async fn require_refill(&mut self, node: usize) {
        Fleet::until_ready(self.rig, node).await;
        let mut degraded = self.fleet.degraded(self.rig).await;
        let lacks_private = degraded.iter().any(|(_, class)| *class == Class::Private);
        degraded.retain(|(_, class)| *class != Class::Private);
        assert_eq!(degraded, [], "node {node} was ready too soon");
        let repairs = self.fleet.repairs;
        self.fleet.heed_status(self.rig).await;
        assert!(
            !lacks_private || self.fleet.repairs > repairs,
            "`status` did not ask for `repair`"
        );
        self.counts.add("disks replaced", 1);
    }

    /// Writes go on meanwhile, and then the operator frees some space.
    async fn fill_disks(&mut self) {
        let nodes = Vec::from_iter((0..1 + self.rig.rng.below(3)).map(|_| self.any_node()));
        nodes.iter().for_each(|node| self.rig.set_full(*node, true));
        self.write(|error| matches!(error, Error::Refused(datacube_node::Refusal::Full))).await;
        sleep(self.rig.rng.millis(0..200_000)).await;
        nodes.iter().for_each(|node| self.rig.set_full(*node, false));
        self.counts.add("disks filled", nodes.len() as u64);
    }

    /// One read meets an error. The node has to find the rest for itself.
    async fn spoil_disk(&mut self) {
        let node = self.any_node();
        let store = self.rig.store(node);
        let keys = |kind: &[u8]| store.keys(kind, None, usize::MAX).expect("memory can be read");
        let mut spoilt = [b"b", b"c", b"s"].map(|kind| keys(kind)).concat();
        spoilt.retain(|_| self.rig.rng.percent(40));
        spoilt.retain(|key| store.corrupt(key));
        self.counts.add("read errors", spoilt.len() as u64);

        // What a failed write has left is kept until its lease lapses, and may have no other holder.
        let segments = self.fleet.segments(self.rig).await;
        spoilt
            .retain(|key| key[0] == b'b' || segments.iter().any(|it| key[1..].starts_with(&it.0)));

        let (client, id) = (self.fleet.owner(self.rig), self.rig.id(node));
        for (name, ..) in &self.fleet.objects {
            let verify = async { client.verify(&client.open(name).await?).await };
            if verify.await.expect("one disk makes nothing unreadable").short_holders.contains(&id)
            {
                break;
            }
        }
        let started = tokio::time::Instant::now();
        while spoilt.iter().any(|key| store.get(key).is_err()) {
            assert!(started.elapsed() < RECOVERY, "node {node} never repaired its read errors");
            sleep(Duration::from_secs(10)).await;
            self.fleet.heed_status(self.rig).await;
        }
    }

    /// While one node is slow, writes go on and another node's disk is replaced.
    async fn slow_down(&mut self) {
        let (slow, replaced) = (self.any_node(), self.any_node());
        let slow_links = [(self.rig.key(slow), SLOW_BYTES_PER_SECOND)].into();
        let before = self.rig.sim_network().traffic().trickled_bytes;
        self.rig.sim_network().set_faults(FaultProfile { slow_links, ..FaultProfile::default() });
        self.write(|_| false).await;
        self.fleet.until_whole(self.rig, "writes beside a slow link").await;
        self.rig.replace_disk(replaced).await;
        self.require_refill(replaced).await;
        self.rig.sim_network().set_faults(FaultProfile::default());
        self.counts
            .add("bytes on slow links", self.rig.sim_network().traffic().trickled_bytes - before);
    }

    /// One node, or a whole cluster, is off for some minutes while writes go on.
    async fn switch_off(&mut self) {
        let node = self.any_node();
        let is_cluster = self.rig.network().clusters().len() > 1 && self.rig.rng.percent(50);
        let nodes =
            if is_cluster { self.rig.numbers(self.rig.view(node).members()) } else { vec![node] };
        for node in &nodes {
            self.rig.crash(*node).await;
        }
        self.write(|error| is_cluster && matches!(error, Error::Unavailable(_))).await;
        sleep(self.rig.rng.millis(0..200_000)).await;
        for node in &nodes {
            self.rig.restart(*node).await;
        }
        self.counts.add(if is_cluster { "clusters off" } else { "nodes off" }, 1);
    }
}
