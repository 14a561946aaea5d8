//! How far a voter that has lost its store must catch up before it votes again.
//!
//! With four voters or more, any two quorums share two voters, so one of those still remembers
//! every decision. With three voters, two quorums may share only the voter that lost its store.
//! That voter and one that missed the last write would form a quorum that knows nothing of the
//! write, and they would decide its height again.

use datacube_protocol::views::Cluster;
use tokio::time::Instant;

use super::heights;
use crate::context::Context;
use crate::store::Refill;

/// Whether this node must hear from every other voter of `cluster` before it accepts a snapshot of
/// that cluster's catalog.
pub(crate) fn needs_every_voter(node: &Context, cluster: &Cluster) -> bool {
    let voters = cluster.view().voters().count();
    voters > 1
        && 2 * cluster.quorum() == voters + 1
        && cluster.view().is_voter(&node.key)
        && node.disk.refill().read(|refill| *refill != Refill::Done)
}

/// The lowest height at which the node may accept a snapshot of the catalog of `cluster`, or `None`
/// while the node cannot tell. A voter that is still silent one membership timeout after `since` is
/// treated as gone.
pub(super) async fn least_height(node: &Context, cluster: &Cluster, since: Instant) -> Option<u64> {
    // The voters may have changed since the download began.
    let latest = node.views().cluster_of(&cluster.view().span().first());
    if !needs_every_voter(node, &latest) {
        return Some(0);
    }
    let voters = heights::of_other_voters(node, &latest, cluster.log_id()).await;
    if !voters.have_all_answered && since.elapsed() < node.timers().timeout() {
        return None;
    }
    Some(voters.heights.first().copied().unwrap_or(0))
}
