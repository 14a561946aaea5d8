//! Counting each beat into the node's [`QuorumMonitor`], and saving that now and then.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::quorum_monitor::{HEARTBEATS_OF_A_GAP, QuorumMonitor};
use crate::context::Shared;
use crate::replication::wanted;

const SAVE_PERIOD: Duration = Duration::from_secs(300);

pub(crate) async fn run(node: Arc<Shared>) {
    let mut saved = Instant::now();
    let mut was_quiet = false;
    let mut gap = Duration::ZERO;
    loop {
        sleep(node.heartbeat_interval()).await;
        node.quorum_monitor.count_heartbeat(&node, &wanted::wanted(&node, &node.views().network()));
        let before =
            std::mem::replace(&mut gap, node.quorum_monitor.without_quorum(&node, &node.cluster()));
        if gap.is_zero() && before >= node.heartbeat_interval() * HEARTBEATS_OF_A_GAP {
            node.repair_queue.walk(Duration::ZERO);
        }
        let is_quiet = node.quorum_monitor.is_quiet(node.audit_interval());
        if saved.elapsed() >= SAVE_PERIOD && !(is_quiet && was_quiet) {
            (saved, was_quiet) = (Instant::now(), is_quiet);
            QuorumMonitor::save(&node).await;
        }
    }
}
