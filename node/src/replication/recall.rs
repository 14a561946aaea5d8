//! How far a voter that has lost its store must catch up before it votes again.
//!
//! Among four voters or more, two quorums share two voters, so one of them remembers every decision.
//! Among three they may share only the voter that has forgotten. With one that missed the last write,
//! it would then make a quorum that knows nothing of that write, and decide its height again.

use datacube_protocol::views::Cluster;
use tokio::time::Instant;

use super::heights;
use crate::context::Context;
use crate::store::Refill;

/// Whether this node must hear from every other voter of `cluster` before it takes its catalog.
pub(crate) fn needs_every_voter(node: &Context, cluster: &Cluster) -> bool {
    let voters = cluster.view().voters().count();
    voters > 1
        && 2 * cluster.quorum() == voters + 1
        && cluster.view().is_voter(&node.key)
        && node.disk.refill().read(|refill| *refill != Refill::Done)
}

/// The least height of a catalog of `cluster` that the node may start from, or `None` while it cannot
/// tell. A voter that stays silent for the membership timeout after `since` is taken to be gone.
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
