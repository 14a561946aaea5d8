//! Garbage collection: frees the space of objects that were deleted, overwritten or never finished.
//!
//! An upload has *ended* once its owner has released it, its last version is removed, or the voters have aborted it. The
//! bucket's home cluster knows when that happens, and notifies the nodes that may hold the upload's
//! segments. The notice is only a hint: each holder confirms it before dropping anything. A holder
//! that was not notified finds out when repair next checks the segment. In both cases the holder
//! then waits for a [grace period](grace), so that reads in progress can finish.
//!
//! | File | Purpose |
//! | --- | --- |
//! | `plan.rs` | The decisions, as pure functions with no I/O |
//! | `tracker.rs` | The role's state: the open and ended uploads in this node's catalog |
//! | `collector.rs` | A voter aborts lapsed uploads, and notifies the holders of ended ones |
//! | `abandoned.rs` | A holder has an `erasure` upload aborted after its deadline |
//! | `lifecycle.rs` | A voter has what a bucket's lifecycle rules have expired removed |
//! | `resolve.rs` | Commits a resolution, such as an abort, with a quorum's signatures |
//! | `outcomes.rs` | Asks other nodes whether an upload has ended |
//! | `delete.rs` | A holder deletes the segments of ended uploads |
//! | `grace.rs` | Delays the erasing of those segments for the grace period |
//! | `compact.rs` | Compacts the store, which returns the erased space |
//! | `usage.rs` | Counts each owner's usage, for quotas |
//! | `owners.rs` | Reports usage to the operator, and a quota to its owner |

mod abandoned;
mod collector;
mod compact;
mod delete;
mod grace;
mod lifecycle;
mod outcomes;
mod owners;
mod plan;
mod resolve;
mod tracker;
mod usage;

use std::sync::Arc;

pub(crate) use self::abandoned::report_if_abandoned;
pub(crate) use self::collector::finish;
pub(crate) use self::delete::delete_segments;
pub(crate) use self::outcomes::{
    has_ended, is_locked_in_former, is_unbound, seems_removed, seems_unnamed,
};
pub(crate) use self::plan::PartsHold;
pub(crate) use self::tracker::UploadCollector;

/// Carries out the lifecycle rules that are due, without waiting for the tasks that would.
pub(crate) async fn expire_now(collector: &UploadCollector) {
    collector.update().await;
    lifecycle::expire(&collector.node).await;
}

pub(crate) fn start(collector: &Arc<UploadCollector>) {
    let node = &collector.node;
    node.runtime.spawn_essential(tracker::run(collector.clone()));
    node.runtime.spawn_essential(collector::run(collector.clone()));
    node.runtime.spawn_essential(lifecycle::run(node.clone()));
    node.runtime.spawn_essential(grace::run(node.clone()));
    node.runtime.spawn_essential(compact::run(node.clone()));
    node.runtime.spawn_essential(usage::run(node.clone()));
}
