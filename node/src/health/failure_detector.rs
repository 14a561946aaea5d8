//! The failure detector: how each other member of this node's cluster has been answering pings.
//!
//! These measurements decide when a member has departed. They are saved across restarts, because
//! the membership timeout is usually longer than a node can be relied on to stay up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{PublicKey, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::messages::Attendance;
use datacube_protocol::sync::lock;
use datacube_storage::{Batch, Reader};

use crate::context::Context;

pub(crate) struct FailureDetector {
    members: Mutex<BTreeMap<PublicKey, Attendance>>,
    /// The members that have answered in this heartbeat interval.
    heard: Mutex<BTreeSet<PublicKey>>,
}

impl FailureDetector {
    /// Loads the saved measurements. Losing them only makes this node slower to find that a member
    /// has gone.
    pub(super) fn load(store: &dyn Reader) -> Self {
        let saved = keyspace::load(store, keyspace::FAILURE_DETECTOR).ok().flatten();
        Self { members: Mutex::new(saved.unwrap_or_default()), heard: Mutex::default() }
    }

    /// Saves the measurements. Returns whether there were any to save.
    pub(super) async fn save(&self, node: &Arc<Context>) -> bool {
        let members = lock(&self.members).clone();
        if members.is_empty() {
            return false;
        }
        let saving = node.clone();
        let mut batch = Batch::new();
        batch.put(keyspace::FAILURE_DETECTOR, encoding::encode(&members));
        if let Err(error) = node.runtime.offload(move || saving.disk.store().write(batch)).await {
            tracing::warn!("the members' uptimes could not be saved: {error}");
        }
        true
    }

    pub(super) fn note_answer(&self, member: PublicKey) {
        lock(&self.heard).insert(member);
    }

    /// How long a member has been observed, how much of that time it was up, and how long it has
    /// now been silent.
    pub(crate) fn uptime(&self, member: &PublicKey) -> Option<Attendance> {
        lock(&self.members).get(member).copied()
    }

    /// How long a member has gone without answering.
    pub(crate) fn silence(&self, member: &PublicKey) -> Duration {
        let silence = self.uptime(member).map(|uptime| uptime.silence);
        silence.filter(|_| !lock(&self.heard).contains(member)).unwrap_or_default()
    }

    /// Ends one heartbeat interval. Time is measured by counting intervals, not by the clock, so a
    /// node that was itself suspended does not count that time against other members.
    pub(super) fn count_heartbeat(&self, node: &Context) {
        let heard = std::mem::take(&mut *lock(&self.heard));
        let cluster = node.cluster();
        // Time also does not count while this node is cut off from a quorum.
        let is_in_touch =
            cluster.view().count_voters(heard.iter().chain([&node.key])) >= cluster.quorum();
        let interval = node.heartbeat_interval() * u32::from(is_in_touch);

        let members = &mut *lock(&self.members);
        members.retain(|key, _| cluster.view().member(key).is_some());
        let keys = cluster.view().members().iter().map(|member| member.contact.key);
        for key in keys.filter(|key| *key != node.key) {
            let uptime = members.entry(key).or_default();
            // A node is admitted some time before it is first started. That time does not count
            // against its availability.
            if heard.contains(&key) || !uptime.up.is_zero() {
                uptime.watched += interval;
            }
            if heard.contains(&key) {
                uptime.up += interval;
                uptime.silence = Duration::ZERO;
            } else {
                uptime.silence += interval;
            }
        }
    }
}
