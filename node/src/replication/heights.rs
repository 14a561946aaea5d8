//! Asking a cluster's voters how far they have committed a log.

use datacube_consensus::LogId;
use datacube_protocol::messages::{Ping, Pong};
use datacube_protocol::views::Cluster;

use crate::context::Context;

pub(crate) struct VoterHeights {
    /// The height of each voter that answered and follows the log, highest first.
    pub(crate) heights: Vec<u64>,
    pub(crate) have_all_answered: bool,
}

/// Asks every voter of `cluster` other than this node about `log`.
pub(crate) async fn of_other_voters(node: &Context, cluster: &Cluster, log: LogId) -> VoterHeights {
    let others = Vec::from_iter(cluster.view().voters().filter(|voter| voter.id != node.id));
    let asked = others.len();
    let (pongs, _) = node.peers.ask_all(others, Ping::default()).await;
    let height = |pong: &Pong| pong.heights.iter().find(|(id, _)| *id == log).map(|it| it.1);
    let mut heights = Vec::from_iter(pongs.values().filter_map(height));
    heights.sort_unstable_by(|one, other| other.cmp(one));
    VoterHeights { heights, have_all_answered: pongs.len() == asked }
}
