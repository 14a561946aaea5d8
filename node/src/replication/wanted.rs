//! Which logs this node should follow.

use datacube_overlay::Member;
use datacube_protocol::views::{Cluster, Network};

use crate::context::{Context, HeldCatalog};

/// The clusters whose logs this node should follow.
pub(crate) fn wanted(node: &Context, network: &Network) -> Vec<Cluster> {
    let own = network.cluster_of(&node.id);
    let is_seated = own.view().member(&node.key).is_some_and(Member::is_seated);
    let guarded = network.guardians(own.view().span()).into_iter().filter(|_| is_seated);
    [own].into_iter().chain(guarded).cloned().collect()
}

/// Whether this node follows every log that it should, and no other.
pub(crate) fn is_settled(node: &Context) -> bool {
    let wanted = wanted(node, &node.views().network());
    let held = node.logs.held();
    wanted.len() == held.len() && wanted.iter().all(|c| held.iter().any(|h| h.log.id == c.log_id()))
}

/// Whether this node has the log of `cluster`, or a log that came after it. If so, the node must
/// never start that log afresh, because it may have voted in the log and no longer know how it
/// voted.
pub(super) fn has_reached(held: &[HeldCatalog], cluster: &Cluster) -> bool {
    held.iter().map(|held| held.state.view()).any(|view| {
        view.span().overlaps(&cluster.view().span()) && view.epoch() >= cluster.view().incarnation()
    })
}
