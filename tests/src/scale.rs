//! Measuring what a large network costs each node.

use datacube_node::{Client, Cluster, Network};
use datacube_overlay::Id;
use datacube_rig::peers::{Conduct, MaliciousRouter};
use datacube_rig::{Rig, SeededRng};
use futures_util::future::join_all;

const LOOKUPS: usize = 500;
const LOOKUPS_AT_ONCE: usize = 100;

/// Means over the nodes of an idle network.
#[derive(Debug, Clone, Copy)]
pub struct Figures {
    /// How many clusters there are.
    pub clusters: usize,
    /// Over lookups from random nodes for random positions.
    pub hops: f64,
    /// The other clusters that a node keeps track of.
    pub routes: f64,
    /// The views that a node has, current or not.
    pub known_views: f64,
    /// Sent by a node in a second.
    pub idle_frames: f64,
    /// Likewise, counting their heads and bodies.
    pub idle_bytes: f64,
}

/// Lets the network settle, and measures it.
///
/// # Panics
/// If a lookup fails, or gives a view that is not the current one.
pub async fn measure(rig: &mut Rig) -> Figures {
    let ((idle_frames, idle_bytes), nodes) = (crate::idle::traffic(rig).await, rig.size() as f64);
    let reports = rig.client().reports().await.expect("the nodes answer");
    assert_eq!(reports.len(), rig.size());

    let (network, mut hops) = (rig.network(), 0);
    for _ in 0..LOOKUPS {
        let (from, target) = (rig.rng.below(rig.size()), Id::of(&rig.rng.bytes(8)));
        let route =
            rig.node(from).expect("it is running").locate(target).await.expect("a lookup succeeds");
        assert_eq!(route.cluster, *network.owner(&target));
        hops += route.hops;
    }
    Figures {
        clusters: network.clusters().len(),
        hops: f64::from(hops) / LOOKUPS as f64,
        routes: reports.values().map(|report| f64::from(report.routes)).sum::<f64>() / nodes,
        known_views: reports.values().map(|report| f64::from(report.known_views)).sum::<f64>()
            / nodes,
        idle_frames,
        idle_bytes,
    }
}

/// The results of lookups among malicious nodes that give false routes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outcomes {
    /// The lookups for clusters with no more malicious nodes in the core than it tolerates.
    pub lookups: usize,
    /// Those of them that gave the current view.
    pub successes: usize,
    /// The lookups, for any cluster, after which the caller believed a forged view.
    pub forgeries: usize,
    /// How many false replies the malicious nodes gave.
    pub false_replies: u64,
}

/// Has `percent` of the nodes give false routes, and makes `lookups` from honest nodes and from
/// clients that know only the `old` views.
pub async fn look_up_among_malicious(
    rig: &mut Rig,
    old: &Network,
    percent: usize,
    lookups: usize,
) -> Outcomes {
    let (network, mut honest) = (rig.network(), Vec::from_iter(0..rig.size()));
    let malicious = Vec::from_iter(
        (0..rig.size() * percent / 100).map(|_| honest.swap_remove(rig.rng.below(honest.len()))),
    );
    let (keys, mut conducts) =
        (Vec::from_iter(malicious.iter().map(|node| rig.key(*node))), Vec::new());
    // A core with a malicious quorum can sign anything, so one malicious voter of each such core is
    // left out of the accomplices. This measures forgeries of the other clusters' views.
    let is_captured = |cluster: &&Cluster| cluster.view().count_voters(&keys) >= cluster.quorum();
    let spared = Vec::from_iter(
        network
            .clusters()
            .iter()
            .filter(is_captured)
            .filter_map(|c| c.view().voters().find(|m| keys.contains(&m.contact.key))),
    );
    let accomplices =
        malicious.iter().filter(|node| spared.iter().all(|member| member.id != rig.id(**node)));
    let accomplices = Vec::from_iter(accomplices.map(|node| rig.secret(*node)));
    for node in &malicious {
        let (rng, network, accomplices) =
            (Some(SeededRng::new(rig.rng.next_u64())), network.clone(), accomplices.clone());
        conducts.push(rig.corrupt_node(*node, MaliciousRouter { rng, network, accomplices }));
    }

    let mut outcomes = Outcomes::default();
    for _ in 0..lookups.div_ceil(LOOKUPS_AT_ONCE) {
        let mut plan = |_| {
            (
                honest[rig.rng.below(honest.len())],
                Id::of(&rig.rng.bytes(8)),
                rig.client_from(old.clone()),
            )
        };
        let (plans, rig) = (Vec::from_iter((0..LOOKUPS_AT_ONCE).map(&mut plan)), &*rig);
        let look_up = async |(turn, (from, target, client)): (usize, (usize, Id, Client))| match rig
            .node(from)
            .filter(|_| turn % 2 == 0)
        {
            Some(node) => (target, node.locate(target).await, node.network()),
            None => (target, client.locate(target).await, client.network()),
        };
        for (target, route, believed) in join_all(plans.into_iter().enumerate().map(look_up)).await
        {
            let is_forged = |cluster: &Cluster| {
                cluster
                    .view()
                    .members()
                    .iter()
                    .any(|member| member.id == MaliciousRouter::phantom(cluster.view()))
            };
            outcomes.forgeries += usize::from(believed.clusters().iter().any(is_forged));
            let owner = network.owner(&target);
            if owner.view().count_voters(&keys) <= owner.tolerated_liars() {
                outcomes.lookups += 1;
                outcomes.successes += usize::from(route.is_ok_and(|route| route.cluster == *owner));
            }
        }
    }
    Outcomes { false_replies: conducts.iter().map(Conduct::offences).sum(), ..outcomes }
}
