//! Transient faults: power cuts, loss and partitions.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_rig::{FaultProfile, Rig};
use tokio::time::{Instant, sleep};

use super::{Counts, Fault, MEMBERSHIP_TIMEOUT_SECONDS};

#[derive(Default)]
pub(super) struct Storm {
    profile: FaultProfile,
    /// The nodes that are without power, each with when it comes back.
    down: BTreeMap<usize, Instant>,
    forbids_moves: bool,
}

impl Storm {
    /// One in which nodes come back at their old addresses, as a network's only relay must.
    pub(super) fn without_moves() -> Self {
        Self { forbids_moves: true, ..Self::default() }
    }

    pub(super) async fn step(
        &mut self,
        rig: &mut Rig,
        faults: &[Fault],
        alive: &[usize],
        counts: &mut Counts,
    ) {
        self.down.retain(|node, _| alive.contains(node));
        for (node, _) in
            Vec::from_iter(self.down.extract_if(.., |_, until| *until <= Instant::now()))
        {
            // A node that moves must be able to tell some other where to.
            match self.down.is_empty()
                && self.profile.cut_off.is_empty()
                && alive.len() > 4
                && !self.forbids_moves
                && rig.rng.percent(20)
            {
                true => (rig.restart_elsewhere(node).await, counts.add("moves", 1)).0,
                false => rig.restart(node).await,
            }
        }
        let node = alive[rig.rng.below(alive.len())];
        match rig.rng.below(12) {
            0 if faults.contains(&Fault::Loss) => {
                (self.profile.loss_percent, self.profile.jitter_millis) =
                    (rig.rng.below(8), rig.rng.below(400) as u64);
            }
            1 if faults.contains(&Fault::Partitions) => {
                let others = Vec::from_iter(
                    (0..rig.rng.below(4)).map(|_| alive[rig.rng.below(alive.len())]),
                );
                self.profile
                    .cut_off
                    .extend(others.into_iter().chain([node]).map(|node| rig.key(node)));
            }
            2 | 3 => self.profile.cut_off.clear(),
            4 => (self.profile.loss_percent, self.profile.jitter_millis) = (0, 0),
            5..=7 if faults.contains(&Fault::Crashes) && rig.node(node).is_some() => {
                // The moment that matters is the one in which a node has something to lose.
                for _ in (0..200).take_while(|_| rig.store(node).unsynced_batches() == 0) {
                    sleep(Duration::from_millis(1)).await;
                }
                counts.add("unflushed disk writes cut off", rig.crash(node).await as u64);
                counts.add("crashes", 1);
                let longest =
                    if rig.rng.percent(20) { 3000 * MEMBERSHIP_TIMEOUT_SECONDS } else { 3000 };
                self.down.insert(node, Instant::now() + rig.rng.millis(0..longest));
            }
            _ => {}
        }
        rig.sim_network().set_faults(self.profile.clone());
    }

    /// Cuts `nodes` off, until the storm next heals its partitions.
    pub(super) fn cut_off(&mut self, rig: &Rig, nodes: &[usize]) {
        self.profile.cut_off = nodes.iter().map(|node| rig.key(*node)).collect();
        rig.sim_network().set_faults(self.profile.clone());
    }

    /// Heals the network, and restarts the nodes that are down.
    pub(super) async fn calm(self, rig: &mut Rig, alive: &[usize]) {
        rig.sim_network().set_faults(FaultProfile::default());
        for node in alive {
            rig.restart(*node).await;
        }
    }
}
