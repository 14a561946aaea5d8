//! Tracks the open and the ended uploads in this node's own catalog, and how long each has been at
//! its present stage.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_protocol::catalog::{Pending, State, Tables};
use datacube_protocol::records::Upload;
use datacube_protocol::sync::lock;
use datacube_storage::Error;
use tokio::time::sleep;

use super::lifecycle;
use super::plan::{self, Stage, UploadStep};
use crate::context::Context;
use crate::health::HealthMonitor;
use crate::replication::Replication;

const KEYS_PER_PAGE: usize = 4096;

/// The role that aborts abandoned uploads, and frees the space of ended ones.
pub(crate) struct UploadCollector {
    pub(super) node: Arc<Context>,
    replication: Arc<Replication>,
    health: Arc<HealthMonitor>,
    tracked: Mutex<Tracked>,
    updating: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Tracked {
    /// The clock by which leases lapse. It advances only while the cluster has a quorum, because no
    /// lease can be renewed without one.
    clock: Duration,
    /// Each upload's stage, and the time on `clock` at which the upload reached that stage.
    uploads: BTreeMap<Upload, (Stage, Duration)>,
}

impl UploadCollector {
    pub(crate) fn new(
        node: Arc<Context>,
        replication: Arc<Replication>,
        health: Arc<HealthMonitor>,
    ) -> Self {
        Self { node, replication, health, tracked: Mutex::default(), updating: Default::default() }
    }

    /// Whether the lease of `upload` has lapsed, after exactly this number of `renewals`.
    pub(super) fn has_lapsed(&self, upload: &Upload, renewals: u64) -> bool {
        let tracked = lock(&self.tracked);
        tracked.uploads.get(upload).is_some_and(|(stage, since)| {
            let step = plan::for_upload(*stage, tracked.clock - *since, self.node.timers());
            step == UploadStep::Abort { renewals }
        })
    }

    /// Up to `limit` uploads, in order and starting after `after`, whose next step has been due for
    /// at least `delay`. If `delay` is `None`, every upload's next step counts as due now.
    pub(super) fn due(
        &self,
        delay: Option<Duration>,
        after: Option<Upload>,
        limit: usize,
    ) -> Vec<(Upload, UploadStep)> {
        let tracked = lock(&self.tracked);
        let above = after.map_or(Bound::Unbounded, Bound::Excluded);
        let step = |(upload, (stage, since)): (&Upload, &(Stage, Duration))| {
            let age = match delay {
                Some(delay) => (tracked.clock - *since).checked_sub(delay)?,
                None => Duration::MAX,
            };
            let step = plan::for_upload(*stage, age, self.node.timers());
            (step != UploadStep::Wait).then_some((*upload, step))
        };
        tracked.uploads.range((above, Bound::Unbounded)).filter_map(step).take(limit).collect()
    }

    /// Brings the tracked uploads up to date with the catalog.
    pub(super) async fn update(&self) {
        let node = &self.node;
        let _alone = self.updating.lock().await;
        let changed = self.replication.take_pending();
        let is_rescan = changed.is_none();
        let Some(held) = node.logs.at(&node.id) else {
            return self.replication.invalidate_pending();
        };
        let reading = node.clone();
        let read = move || {
            let pending = changed.map_or_else(|| scan(&held.state), Ok)?;
            lifecycle::schedule(&reading, &held.state, &pending.ruled_buckets)?;
            stages(&held.state, pending.uploads)
        };
        let Ok(stages) = node.runtime.offload(read).await else {
            return self.replication.invalidate_pending();
        };

        let Tracked { clock, uploads } = &mut *lock(&self.tracked);
        if is_rescan {
            uploads.retain(|upload, _| stages.contains_key(upload));
        }
        for (upload, stage) in stages {
            match stage {
                None => drop(uploads.remove(&upload)),
                Some(stage) if uploads.get(&upload).is_some_and(|(old, _)| *old == stage) => {}
                Some(stage) => drop(uploads.insert(upload, (stage, *clock))),
            }
        }
    }
}

fn scan(state: &State) -> Result<Pending, Error> {
    let mut pending = Pending::default();
    let mut after = state.scan_pending(None, KEYS_PER_PAGE, &mut pending)?;
    while let Some(last) = after {
        after = state.scan_pending(Some(&last), KEYS_PER_PAGE, &mut pending)?;
    }
    Ok(pending)
}

/// The stage of each of `uploads`. An upload with neither a live lease nor a pending deletion has no stage.
fn stages(
    state: &State,
    uploads: BTreeSet<Upload>,
) -> Result<BTreeMap<Upload, Option<Stage>>, Error> {
    let stage = |upload: Upload| {
        let lease = state.live_lease(&upload)?.map(|it| Stage::Open { renewals: it.renewals });
        Ok((
            upload,
            lease.or(state.pending_deletion(&upload)?.map(|pending_deletion| Stage::Ended {
                is_overwritten: pending_deletion.is_overwritten,
            })),
        ))
    };
    uploads.into_iter().map(stage).collect()
}

pub(super) async fn run(collector: Arc<UploadCollector>) {
    let node = &collector.node;
    loop {
        let interval = node.heartbeat_interval();
        sleep(interval).await;
        collector.update().await;
        let has_quorum =
            collector.health.quorum_monitor.without_quorum(node, &node.cluster()) <= interval;
        lock(&collector.tracked).clock += interval * u32::from(has_quorum);
    }
}
