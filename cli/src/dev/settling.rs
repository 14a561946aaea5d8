//! Telling from the outside when a network has come to rest.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_node::overlay::policy::{self, Observer};
use datacube_node::overlay::{Change, Id, Member, Role, View};
use datacube_node::{Cluster, Network, NodeReport};

type Reports = BTreeMap<Id, NodeReport>;

/// Whether the node at `id` answers, is no longer joining, and has caught up.
pub(super) fn has_place(network: &Network, reports: &Reports, id: &Id) -> bool {
    let view = network.owner(id).view();
    // With the voters that far on, a client that is busy writing cannot keep a node looking behind.
    let height = view.voters().filter_map(|member| Some(reports.get(&member.id)?.height)).min();
    view.members().iter().any(|member| member.id == *id && member.role != Role::Joining)
        && reports.get(id).is_some_and(|report| Some(report.height) >= height)
}

/// Whether a split or a merge is due, with the nodes that it takes up.
pub(super) fn is_reshaping(network: &Network, reports: &Reports) -> bool {
    network.clusters().iter().any(|cluster| {
        let outside = Outside { network, reports, view: cluster.view() };
        let due = policy::wanted(cluster.view(), &network.genesis().settings, &outside);
        outside.if_working(cluster).is_some()
            && due.iter().any(|change| !matches!(change, Change::Seat { .. }))
    })
}

struct Outside<'a> {
    network: &'a Network,
    reports: &'a Reports,
    view: &'a View,
}

impl Outside<'_> {
    fn if_working(&self, cluster: &Cluster) -> Option<View> {
        let up = cluster.view().voters().filter(|member| self.is_ready(member));
        (up.count() >= cluster.quorum()).then(|| cluster.view().clone())
    }
}

impl Observer for Outside<'_> {
    fn silence(&self, _: &Member) -> Duration {
        Duration::ZERO
    }

    fn is_ready(&self, member: &Member) -> bool {
        self.reports.contains_key(&member.id)
    }

    fn ready_left_neighbour(&self) -> Option<View> {
        self.if_working(self.network.owner(&self.view.span().borders()[0]))
    }

    fn ready_right_neighbour(&self) -> Option<View> {
        self.if_working(self.network.owner(&self.view.span().borders()[1]))
    }
}
