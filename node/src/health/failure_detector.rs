//! How each other member of the cluster has been answering. It decides when one has departed, and
//! is kept across restarts, since τ is usually longer than a node's uptime can be relied on to be.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{PublicKey, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::messages::Attendance;
use datacube_protocol::sync::lock;
use datacube_storage::{Batch, Reader};
use tokio::time::{Instant, sleep};

use crate::context::Shared;

const SAVE_PERIOD: Duration = Duration::from_secs(300);

/// What was last saved. Losing it only makes a node slower to think that another has departed.
pub(crate) fn load(store: &dyn Reader) -> BTreeMap<PublicKey, Attendance> {
    keyspace::load(store, keyspace::FAILURE_DETECTOR).ok().flatten().unwrap_or_default()
}

pub(crate) async fn run(node: Arc<Shared>) {
    let mut saved = Instant::now();
    loop {
        sleep(node.heartbeat_interval()).await;
        count_heartbeat(&node);
        let all = lock(&node.attendance).clone();
        if saved.elapsed() >= SAVE_PERIOD && !all.is_empty() {
            saved = Instant::now();
            let saving = node.clone();
            let mut batch = Batch::new();
            batch.put(keyspace::FAILURE_DETECTOR, encoding::encode(&all));
            if let Err(error) = node.runtime.offload(move || saving.disk.store().write(batch)).await
            {
                tracing::warn!("the members' attendance could not be saved: {error}");
            }
        }
    }
}

/// Beats are counted and not timed, so a node that was itself suspended blames no one.
fn count_heartbeat(node: &Shared) {
    let heard = std::mem::take(&mut *lock(&node.heard));
    let cluster = node.cluster();
    // Nor does one that is cut off.
    let is_in_touch =
        cluster.view().count_voters(heard.iter().chain([&node.key])) >= cluster.quorum();
    let all = &mut *lock(&node.attendance);
    all.retain(|key, _| cluster.view().member(key).is_some());
    for key in cluster
        .view()
        .members()
        .iter()
        .map(|member| member.contact.key)
        .filter(|key| *key != node.key)
    {
        let attendance = all.entry(key).or_default();
        let interval = node.heartbeat_interval() * u32::from(is_in_touch);
        // A node is admitted a while before it is started, and that is not held against it.
        if heard.contains(&key) || !attendance.up.is_zero() {
            attendance.watched += interval;
        }
        match heard.contains(&key) {
            true => {
                (attendance.up, attendance.silence) = (attendance.up + interval, Duration::ZERO)
            }
            false => attendance.silence += interval,
        }
    }
}
