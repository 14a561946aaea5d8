//! An operator at work: upgrading a network from level 1, changing its settings, giving its nodes
//! names and sites, resizing their disks, and declaring them dead, rightly and wrongly.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_node::overlay::{Id, Labels, NodeName};
use datacube_node::{Class, Error, NetworkSettings};
use datacube_protocol::Level;
use datacube_protocol::messages::GetSettings;
use datacube_rig::{Rig, eventually};
use tokio::time::timeout;

use super::Counts;
use super::churn::Churn;
use super::transient_faults::Storm;

/// The operator presses Ctrl-C after this long. The command may have taken effect all the same.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(12);

#[derive(Default)]
pub(super) struct Operator {
    /// How many sites the nodes are put in, once the network has been upgraded.
    sites: usize,
    /// Whether `upgrade` has got as far as signing the new level.
    has_upgraded: bool,
    /// The names that were acknowledged, for nodes that have been named only once.
    names: BTreeMap<Id, Option<NodeName>>,
}

impl Operator {
    pub(super) fn with_sites(sites: usize) -> Self {
        Self { sites, ..Self::default() }
    }

    pub(super) async fn step(
        &mut self,
        rig: &mut Rig,
        churn: &mut Churn,
        storm: &mut Storm,
        counts: &mut Counts,
    ) {
        let alive = churn.alive(rig);
        let old = Vec::from_iter(
            alive.iter().copied().filter(|node| rig.release(*node) < Level::HIGHEST),
        );
        // Sometimes a node is overlooked until after the first try.
        if !old.is_empty() && rig.rng.percent(85) {
            for node in old.into_iter().take(3) {
                install(rig, node).await;
            }
            return;
        }
        let node = alive[rig.rng.below(alive.len())];
        match rig.rng.below(10) {
            _ if !self.has_upgraded => self.upgrade(rig, node, counts).await,
            0 | 1 => change_settings(rig, node, counts).await,
            2 => self.name(rig, node, counts).await,
            3 | 4 if churn.may_lose_nodes(rig).await => {
                declare_rightly(rig, node, churn, counts).await
            }
            5 if churn.may_lose_nodes(rig).await => {
                declare_wrongly(rig, node, churn, storm, counts).await
            }
            6 | 7 if self.sites > 0 => {
                let site = rig.rng.below(self.sites);
                let outcome = timeout(COMMAND_TIMEOUT, rig.label(node, site)).await;
                counts.add("nodes put in a site", matches!(outcome, Ok(Ok(()))).into());
            }
            8 if rig.node(node).is_some() && !rig.machines.capacities.is_empty() => {
                let capacity_bytes = 1 << (30 + rig.rng.below(5));
                rig.resize(node, capacity_bytes).await;
                counts.add("nodes resized", 1);
            }
            _ => {}
        }
    }

    async fn upgrade(&mut self, rig: &mut Rig, beside: usize, counts: &mut Counts) {
        let client = rig.client_beside(beside, None);
        match timeout(COMMAND_TIMEOUT, client.upgrade(&rig.admission())).await {
            Ok(Err(Error::Declined(_))) => counts.add("upgrades declined", 1),
            Ok(Ok(_)) => {
                self.has_upgraded = true;
                rig.machines.sites = (0..self.sites).collect();
                counts.add("upgrades during faults", 1);
            }
            outcome => {
                assert!(matches!(outcome, Err(_) | Ok(Err(Error::Unavailable(_)))), "{outcome:?}")
            }
        }
    }

    async fn name(&mut self, rig: &mut Rig, node: usize, counts: &mut Counts) {
        let name: NodeName = format!("node-{:x}", rig.rng.next_u64()).parse().expect("it is valid");
        let client = rig.client_beside(node, None);
        let outcome = timeout(
            COMMAND_TIMEOUT,
            client.label_node(
                &rig.admission(),
                rig.id(node),
                Labels::new(Some(name.clone()), None),
            ),
        )
        .await;
        let is_named = matches!(outcome, Ok(Ok(())));
        counts.add("nodes named", is_named.into());
        self.names
            .entry(rig.id(node))
            .and_modify(|name| *name = None)
            .or_insert(is_named.then_some(name));
    }

    /// Installs the new release on whichever nodes still lack it.
    pub(super) async fn install_everywhere(rig: &mut Rig, alive: &[usize]) {
        for node in alive {
            if rig.release(*node) < Level::HIGHEST {
                install(rig, *node).await;
            }
        }
    }

    /// With the faults over, every node must come to the same level and settings, and accuse no one.
    pub(super) async fn finish(self, rig: &mut Rig) {
        let client = rig.client();
        client.upgrade(&rig.admission()).await.expect("every node is up and new");
        client.network_settings().await.expect("every node is up");
        let newest = client.peers().admin().signed_settings();
        for node in rig.network().members() {
            let ask = async || client.peers().call(&node.contact, GetSettings).await.ok()?.0;
            eventually("every node had the settings", async || ask().await == newest).await;
        }
        let (status, _) = client.status().await;
        assert_eq!(status.protocol, Level::HIGHEST.0);
        for node in &status.nodes {
            assert!(
                node.suspicions.iter().all(|it| !it.convicted),
                "an honest node was convicted: {node:?}"
            );
            let given = self
                .names
                .iter()
                .find(|(id, _)| id.to_string() == node.id)
                .and_then(|(_, name)| name.clone());
            assert!(given.is_none() || given == node.name, "a name was lost: {node:?}");
        }
    }
}

async fn install(rig: &mut Rig, node: usize) {
    rig.set_release(node, Level::HIGHEST);
    if rig.node(node).is_some() {
        rig.crash(node).await;
        rig.restart(node).await;
    }
}

async fn change_settings(rig: &mut Rig, beside: usize, counts: &mut Counts) {
    let client = rig.client_beside(beside, None);
    let admission = rig.admission();
    let membership_timeout = rig.rng.millis(6000..25_000);
    let default_class = [Class::Erasure, Class::Hybrid, Class::Lean][rig.rng.below(3)];
    let change = async {
        let mut settings: NetworkSettings = client.network_settings().await?;
        settings.membership_timeout = membership_timeout;
        settings.default_class = default_class;
        client.configure_network(&admission, &settings).await
    };
    counts.add(
        "settings changed",
        matches!(timeout(COMMAND_TIMEOUT, change).await, Ok(Ok(()))).into(),
    );
}

/// Stops two voters of one cluster, and destroys them unless the declaration is refused. So a
/// declaration that is accepted without force must cost no acknowledged write.
async fn declare_rightly(rig: &mut Rig, node: usize, churn: &mut Churn, counts: &mut Counts) {
    let view = rig.view(node);
    let victims = rig.numbers(view.voters().take(2));
    let Some(beside) =
        rig.numbers(view.voters().skip(2)).pop().filter(|_| churn.may_remove(rig, &victims))
    else {
        return;
    };
    for victim in &victims {
        rig.crash(*victim).await;
    }
    let ids = Vec::from_iter(victims.iter().map(|victim| rig.id(*victim)));
    let client = rig.client_beside(beside, None);
    match client.declare_dead(&rig.admission(), &ids, false).await {
        Ok(_) => {
            counts.add("nodes rightly declared dead", 2);
            for victim in victims {
                churn.kill(rig, victim).await;
            }
        }
        Err(error) => {
            counts.add(
                "declarations refused or cut short",
                matches!(error, Error::Declined(_) | Error::Unavailable(_)).into(),
            );
            for victim in victims {
                rig.restart(victim).await;
                churn.doubt(victim);
            }
        }
    }
}

/// Cuts some voters off, perhaps enough of them to go on taking writes, and declares them dead by
/// force. They must hand in whatever they have, and leave.
async fn declare_wrongly(
    rig: &mut Rig,
    node: usize,
    churn: &mut Churn,
    storm: &mut Storm,
    counts: &mut Counts,
) {
    let view = rig.view(node);
    let count = 1 + rig.rng.below(3);
    let victims = rig.numbers(view.voters().take(count));
    let Some(beside) =
        rig.numbers(view.voters().skip(count)).pop().filter(|_| churn.may_remove(rig, &victims))
    else {
        return;
    };
    if rig.rng.percent(80) {
        storm.cut_off(rig, &victims);
    }
    let ids = Vec::from_iter(victims.iter().map(|victim| rig.id(*victim)));
    let client = rig.client_beside(beside, None);
    let _ = timeout(2 * COMMAND_TIMEOUT, client.declare_dead(&rig.admission(), &ids, true)).await;
    counts.add("nodes wrongly declared dead", count as u64);
    victims.into_iter().for_each(|victim| churn.doubt(victim));
}
