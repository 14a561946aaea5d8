//! Telling from the outside when a network has come to rest.

use std::collections::BTreeMap;

use datacube_node::overlay::{Change, Id, Member, Role, View};
use datacube_node::{Client, Network, NodeReport};

type Reports = BTreeMap<Id, NodeReport>;

/// Whether the node at `id` answers, is no longer joining, and has caught up.
pub(super) fn has_place(network: &Network, reports: &Reports, id: &Id) -> bool {
    let view = network.owner(id).view();
    // With the voters that far on, a client that is busy writing cannot keep a node looking behind.
    let height = view.voters().filter_map(|member| Some(reports.get(&member.id)?.height)).min();
    view.members().iter().any(|member| member.id == *id && member.role != Role::Joining)
        && reports.get(id).is_some_and(|report| Some(report.height) >= height)
}

/// Whether a split, a merge or a change of core is due, with the nodes that it takes up.
pub(super) async fn is_reshaping(client: &Client, reports: &Reports) -> bool {
    let network = client.network();
    client.fetch_names(&Vec::from_iter(reports.keys().copied())).await;
    let is_up = |member: &Member| reports.contains_key(&member.id);
    // A change of voters alone follows an absence, which only the voters can measure.
    let matters = |view: &View, change: &Change| match change {
        Change::Seat { core, .. } => {
            view.members().iter().all(is_up)
                && view.core().any(|it| !core.contains(&it.contact.key))
        }
        _ => true,
    };
    let mut views = network.clusters().iter().map(|cluster| cluster.view());
    views.any(|view| client.peers().changes_due(view, &is_up).iter().any(|it| matters(view, it)))
}
