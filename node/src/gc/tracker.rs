//! The leases and graves in this node's own catalog, and for how long each has been as it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_protocol::catalog::{State, Tables};
use datacube_protocol::records::Upload;
use datacube_protocol::sync::lock;
use datacube_storage::Error;
use tokio::time::sleep;

use crate::context::Shared;

const KEYS_PER_PAGE: usize = 4096;

#[derive(Default)]
pub(crate) struct Uploads {
    tracked: Mutex<Tracked>,
    updating: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Tracked {
    /// It runs only while the cluster has a quorum, for otherwise no lease could be renewed.
    clock: Duration,
    uploads: BTreeMap<Upload, (Stage, Duration)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Open { renewals: u64 },
    Ended { is_overwritten: bool },
}

impl Uploads {
    pub(crate) fn has_lapsed(&self, node: &Shared, upload: &Upload, renewals: u64) -> bool {
        let tracked = lock(&self.tracked);
        tracked.uploads.get(upload).is_some_and(|(stage, since)| {
            *stage == Stage::Open { renewals } && tracked.clock - *since >= stage.life(node)
        })
    }

    /// Up to `limit` that are above `after` and have been due for `overdue`, or with none at all.
    pub(crate) fn due(
        &self,
        node: &Shared,
        overdue: Option<Duration>,
        after: Option<Upload>,
        limit: usize,
    ) -> Vec<(Upload, Stage)> {
        let tracked = lock(&self.tracked);
        let above = after.map_or(std::ops::Bound::Unbounded, std::ops::Bound::Excluded);
        let due = tracked.uploads.range((above, std::ops::Bound::Unbounded)).filter(
            |(_, (stage, since))| {
                overdue.is_none_or(|overdue| tracked.clock - *since >= stage.life(node) + overdue)
            },
        );
        due.take(limit).map(|(upload, (stage, _))| (*upload, *stage)).collect()
    }

    /// Catches up with the catalog.
    pub(crate) async fn update(&self, node: &Arc<Shared>) {
        let _alone = self.updating.lock().await;
        let touched = node.replication.take_changed_uploads();
        let is_rescan = touched.is_none();
        let Some(held) = node.logs.at(&node.id) else {
            return node.replication.invalidate_uploads();
        };
        let Ok(stages) = node.runtime.offload(move || stages(&held.state, touched)).await else {
            return node.replication.invalidate_uploads();
        };
        let Tracked { clock, uploads, .. } = &mut *lock(&self.tracked);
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

impl Stage {
    /// How long it is left alone.
    fn life(self, node: &Shared) -> Duration {
        match self {
            Self::Open { .. } => node.timers().lease(),
            Self::Ended { is_overwritten } => node.audit_interval() * u32::from(is_overwritten),
        }
    }
}

fn stages(
    state: &State,
    touched: Option<BTreeSet<Upload>>,
) -> Result<BTreeMap<Upload, Option<Stage>>, Error> {
    let mut is_scanning = touched.is_none();
    let mut uploads = touched.unwrap_or_default();
    let mut after = None;
    while is_scanning {
        let page;
        (page, after) = state.uploads(after.as_deref(), KEYS_PER_PAGE)?;
        uploads.extend(page);
        is_scanning = after.is_some();
    }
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

pub(crate) async fn run(node: Arc<Shared>) {
    loop {
        sleep(node.heartbeat_interval()).await;
        node.uploads.update(&node).await;
        let has_quorum = node.health.quorum_monitor.without_quorum(&node, &node.cluster())
            <= node.heartbeat_interval();
        lock(&node.uploads.tracked).clock += node.heartbeat_interval() * u32::from(has_quorum);
    }
}
