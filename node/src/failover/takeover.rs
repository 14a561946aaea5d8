//! Observes the clusters that this node guards, to find a failed one whose span this node's cluster
//! should take over.

use datacube_overlay::{View, policy};
use datacube_protocol::views::{Cluster, Network};

use super::plan::{self, Neighbour};
use super::state::Failover;

/// A neighbour of the cluster `own` that has lost its quorum, and that `own` should take over now.
pub(crate) fn neighbour_to_take_over(failover: &Failover, own: &View) -> Option<View> {
    let network = failover.node.views().network();
    let is_due = |neighbour: &&Cluster| {
        plan::should_take_over(&observe(failover, &network, own, neighbour), failover.node.timers())
    };
    let neighbour = network.guardians(own.span()).into_iter().find(is_due)?;
    Some(neighbour.view().clone())
}

fn observe(failover: &Failover, network: &Network, own: &View, neighbour: &Cluster) -> Neighbour {
    let node = &failover.node;
    let monitor = &failover.health.quorum_monitor;
    let view = neighbour.view();
    let log = neighbour.log_id();

    let members = view.members().iter().map(|member| &member.contact.key);
    let fit = Vec::from_iter(members.filter(|key| monitor.is_fit(node, &log, key)));
    let vouches = |other: &Cluster| {
        let seated = other.view().seated();
        seated.filter(|it| monitor.finds_sound(&it.contact.key, &log)).count()
            > other.tolerated_liars()
    };
    let mut guardians = network.guardians(view.span()).into_iter();
    Neighbour {
        failed_for: monitor.failed_for(&log),
        has_catalog: node
            .logs
            .at(&view.span().first())
            .is_some_and(|held| held.is_sound_for(view.span())),
        is_declared: node.declarations.have_ended(neighbour),
        is_adjacent: own.span().join(&view.span()).or(view.span().join(&own.span())).is_some(),
        can_recover: view.is_mandate(fit),
        is_first_in_line: policy::is_first_heir(own, view),
        is_vouched_for: guardians.any(|it| it.view().span() != own.span() && vouches(it)),
    }
}
