//! The loops that advance the failure detector and the quorum monitor once in each heartbeat
//! interval, and save their state now and then.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::quorum_monitor::HEARTBEATS_OF_A_GAP;
use super::state::HealthMonitor;
use crate::replication::wanted;

const SAVE_PERIOD: Duration = Duration::from_secs(300);

pub(crate) async fn detect_failures(health: Arc<HealthMonitor>) {
    let node = &health.node;
    let mut saved = Instant::now();
    loop {
        sleep(node.heartbeat_interval()).await;
        health.failure_detector.count_heartbeat(node);
        let now = Instant::now();
        if now - saved >= SAVE_PERIOD && health.failure_detector.save(node).await {
            saved = now;
        }
    }
}

pub(crate) async fn monitor_quorums(health: Arc<HealthMonitor>) {
    let node = &health.node;
    let mut saved = Instant::now();
    let mut was_quiet = false;
    let mut gap = Duration::ZERO;
    loop {
        sleep(node.heartbeat_interval()).await;
        health.quorum_monitor.count_heartbeat(node, &wanted::wanted(node, &node.views().network()));
        let before = std::mem::replace(
            &mut gap,
            health.quorum_monitor.without_quorum(node, &node.cluster()),
        );
        if gap.is_zero() && before >= node.heartbeat_interval() * HEARTBEATS_OF_A_GAP {
            node.repair_queue.walk(Duration::ZERO);
        }
        let is_quiet = health.quorum_monitor.is_quiet(node.audit_interval());
        if saved.elapsed() >= SAVE_PERIOD && !(is_quiet && was_quiet) {
            (saved, was_quiet) = (Instant::now(), is_quiet);
            health.quorum_monitor.save(node).await;
        }
    }
}
