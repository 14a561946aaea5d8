//! Keeps the segments of an ended upload for a grace period, so that a read in progress can finish.
//! A node that is low on space, or is leaving, does not wait.
//!
//! The deadline is a wall-clock time, so that it survives a restart. The deadline decides only when
//! to erase. At that time the node confirms again that the upload has ended.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{Role, encoding};
use datacube_protocol::keyspace::{self, DELAYED_DELETES};
use datacube_protocol::messages::MAX_ITEMS;
use datacube_protocol::records::Upload;
use datacube_storage::{Batch, Error};
use tokio::time::{Instant, sleep};

use super::outcomes;
use super::plan::{self, DeletionStep};
use crate::context::Context;

const SWEEPS_PER_GRACE: u32 = 10;

/// Whether the node should erase at once. This may block.
pub(super) fn cannot_wait(node: &Context) -> bool {
    let is_leaving = node.member().is_some_and(|me| me.role == Role::Leaving);
    plan::skips_grace(node.disk.store().used_bytes(), node.disk.free_bytes(), is_leaving)
}

/// Schedules each of `uploads` to be erased after the grace period, unless it is scheduled already.
/// This may block.
pub(super) fn postpone(node: &Context, uploads: impl Iterator<Item = Upload>) -> Result<(), Error> {
    let due = node.runtime.environment.wall_clock() + node.timers().read_grace();
    let store = node.disk.store();
    let mut batch = Batch::new();
    for key in uploads.map(|upload| keyspace::delayed_delete(&upload)) {
        if !store.contains(&key)? {
            batch.put(key, encoding::encode(&(due.as_millis() as u64)));
        }
    }
    if !batch.is_empty() {
        store.write(batch)?;
        node.disk.quota().note_deletion();
    }
    Ok(())
}

pub(super) async fn run(node: Arc<Context>) {
    let mut last = Instant::now();
    loop {
        sleep(node.heartbeat_interval()).await;
        let asking = node.clone();
        let is_urgent = node.runtime.offload(move || cannot_wait(&asking)).await;
        if is_urgent || last.elapsed() >= node.timers().read_grace() / SWEEPS_PER_GRACE {
            sweep(&node, is_urgent).await;
            last = Instant::now();
        }
    }
}

/// Erases the uploads whose grace period is over. If `is_urgent` is set, also erases those that are
/// still in their grace period.
pub(super) async fn sweep(node: &Arc<Context>, is_urgent: bool) {
    if let Err(error) = try_sweep(node, is_urgent).await {
        tracing::debug!("deleted objects could not be erased yet: {error}");
    }
}

async fn try_sweep(node: &Arc<Context>, is_urgent: bool) -> Result<(), Error> {
    let mut after = None;
    loop {
        let reading = node.clone();
        let mut page = node.runtime.offload(move || pending(&reading, after)).await?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        after = Some(*last);
        page.retain(|(_, overdue)| is_urgent || overdue.is_some());

        let ended = outcomes::ended(node, page.iter().map(|(upload, _)| *upload).collect()).await;
        for (upload, overdue) in page {
            let holder = node.clone();
            match plan::for_deletion(ended.contains(&upload), overdue, node.timers()) {
                DeletionStep::Erase => {
                    node.runtime.offload(move || erase(&holder, &upload)).await?
                }
                DeletionStep::Forget => {
                    node.runtime.offload(move || forget(&holder, &upload)).await?
                }
                DeletionStep::AskAgainLater => {}
            }
        }
    }
}

/// One page of the uploads that are scheduled to be erased. Each comes with how long ago its grace
/// period ended, or `None` if it has not ended.
fn pending(
    node: &Context,
    after: Option<Upload>,
) -> Result<Vec<(Upload, Option<Duration>)>, Error> {
    let store = node.disk.store();
    let now = node.runtime.environment.wall_clock();
    let after = after.as_ref().map(keyspace::delayed_delete);
    let keys = store.keys(&[DELAYED_DELETES], after.as_deref(), MAX_ITEMS)?;
    let entry = |key: Vec<u8>| {
        let due = keyspace::load(store, &key).ok().flatten().map(Duration::from_millis);
        // A deadline counts as due now if it is unreadable, or is more than a grace period away
        // because the clock has been set back.
        let due = due.filter(|due| *due <= now + node.timers().read_grace()).unwrap_or(now);
        Some((encoding::decode(key.get(1..)?).ok()?, now.checked_sub(due)))
    };
    Ok(keys.into_iter().filter_map(entry).collect())
}

fn erase(node: &Context, upload: &Upload) -> Result<(), Error> {
    while let segments @ [_, ..] = &node.disk.segments_of(upload, None, MAX_ITEMS)?[..] {
        for (part, segment) in segments {
            assert!(upload.includes(part), "only the segments of an ended upload are erased");
            node.disk.erase(Some(*part), &[*segment])?;
        }
    }
    forget(node, upload)
}

/// Removes `upload` from the scheduled deletions.
fn forget(node: &Context, upload: &Upload) -> Result<(), Error> {
    node.disk.store().write(Batch::new().delete(keyspace::delayed_delete(upload)).clone())
}
