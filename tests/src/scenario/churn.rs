//! Replacing every node. The network first shrinks and then grows, so that it merges and splits.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_node::Error;
use datacube_rig::Rig;
use tokio::time::timeout;

use super::Counts;

const RETIREMENT_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Debug)]
pub(super) struct Churn {
    /// The first nodes that have not yet been told to leave or been killed.
    originals: Vec<usize>,
    first_size: usize,
    /// The network is never left with fewer nodes that mean to stay.
    least: usize,
    leaving: BTreeSet<usize>,
    /// A node that has been killed, and that the network has not yet removed. There is only one at
    /// a time, since a write that was degraded by a storm is not promised to survive more losses.
    dying: Option<usize>,
    /// Nodes that may have been declared dead while alive. Those that were will leave by themselves.
    doubted: BTreeSet<usize>,
    /// Whether several nodes have died at once, and their data has yet to be seen repaired.
    is_healing: bool,
    gone: BTreeSet<usize>,
}

impl Churn {
    pub(super) fn new(rig: &Rig, core_size: u8) -> Self {
        let (leaving, dying, doubted, gone) = Default::default();
        let (first_size, least) = (rig.size(), usize::from(core_size) + 3);
        Self {
            originals: (0..first_size).collect(),
            first_size,
            least,
            leaving,
            dying,
            doubted,
            is_healing: false,
            gone,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.originals.is_empty() && self.leaving.is_empty() && self.dying.is_none()
    }

    pub(super) fn alive(&self, rig: &Rig) -> Vec<usize> {
        (0..rig.size()).filter(|node| !self.gone.contains(node)).collect()
    }

    /// Whether no earlier loss is still being repaired.
    pub(super) async fn may_lose_nodes(&mut self, rig: &mut Rig) -> bool {
        if self.is_healing {
            let status = timeout(RETIREMENT_TIMEOUT, rig.client().status()).await;
            self.is_healing = !status.is_ok_and(|(status, _)| status.short_items() == Some(0));
        }
        self.dying.is_none() && !self.is_healing
    }

    /// Whether `nodes` are running, and enough would stay without them.
    pub(super) fn may_remove(&self, rig: &Rig, nodes: &[usize]) -> bool {
        self.staying(rig) >= self.least + nodes.len()
            && nodes.iter().all(|node| {
                rig.node(*node).is_some()
                    && !self.leaving.contains(node)
                    && !self.doubted.contains(node)
            })
    }

    fn staying(&self, rig: &Rig) -> usize {
        self.alive(rig)
            .iter()
            .filter(|node| !self.leaving.contains(node) && !self.doubted.contains(node))
            .count()
    }

    pub(super) async fn kill(&mut self, rig: &mut Rig, node: usize) {
        self.is_healing = true;
        self.destroy(rig, node).await;
    }

    pub(super) fn doubt(&mut self, node: usize) {
        self.doubted.insert(node);
        self.is_healing = true;
    }

    /// Switches off the nodes that have left.
    pub(super) async fn remove_leavers(&mut self, rig: &mut Rig, counts: &mut Counts) {
        for node in Vec::from_iter(
            self.leaving.union(&self.doubted).copied().filter(|node| rig.has_left(*node)),
        ) {
            counts.add(
                if self.leaving.remove(&node) {
                    "leaves"
                } else {
                    "leaves after being declared dead"
                },
                1,
            );
            self.destroy(rig, node).await;
        }
    }

    pub(super) async fn step(&mut self, rig: &mut Rig, counts: &mut Counts) {
        self.remove_leavers(rig, counts).await;
        self.redirect_stranded(rig, counts).await;
        self.dying.take_if(|node| rig.view(*node).member(&rig.key(*node)).is_none());
        if self.originals.is_empty() {
            return;
        }

        let staying = self.staying(rig);
        // It shrinks while half of the first nodes go, and then grows past its first size.
        let wanted = if self.originals.len() * 2 > self.first_size {
            self.first_size * 2 / 3
        } else {
            self.first_size + 2
        };
        if staying <= wanted.max(self.least) {
            let places = vec![None; 1 + rig.rng.below(3)];
            let failures = rig.try_admit_at(&places).await;
            counts.add("joins", (places.len() - failures.len()) as u64);
            for (node, error) in failures {
                assert!(matches!(error, Error::Unavailable(_)), "a join failed: {error}");
                self.destroy(rig, node).await;
            }
            return;
        }
        let at = rig.rng.below(self.originals.len());
        let node = self.originals[at];
        let cluster = rig.network().owner(&rig.id(node)).clone();
        if cluster.tolerated_liars() > 0
            && rig.rng.percent(40)
            && !self.doubted.contains(&node)
            && self.may_lose_nodes(rig).await
        {
            self.dying = Some(node);
            self.destroy(rig, node).await;
            counts.add("deaths", 1);
        } else if matches!(timeout(RETIREMENT_TIMEOUT, rig.retire(node)).await, Ok(Ok(())))
            || rig.has_left(node)
        {
            self.leaving.insert(node);
        } else {
            return;
        }
        self.originals.retain(|other| *other != node);
    }

    /// One that was away while all the rest were replaced needs its operator.
    pub(super) async fn redirect_stranded(&self, rig: &mut Rig, counts: &mut Counts) {
        for node in self.alive(rig) {
            if !self.gone.is_empty() && rig.is_stranded(node, &self.gone) {
                rig.redirect(node).await;
                counts.add("stranded nodes redirected", 1);
            }
        }
    }

    async fn destroy(&mut self, rig: &mut Rig, node: usize) {
        rig.destroy(&[node]).await;
        self.gone.insert(node);
        self.originals.retain(|other| *other != node);
        self.doubted.remove(&node);
    }
}
