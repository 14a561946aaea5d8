//! Returning the space of objects that were deleted, overwritten or never finished.
//!
//! A bucket's home knows when an upload has ended, and tells those who may hold part of it. That is
//! only a hint: each holder makes sure for itself before it drops anything. One that was not told
//! finds out when upkeep next comes to the segment. Either then [waits](grace) for reads to finish.

mod collector;
mod compact;
mod delete;
mod grace;
mod outcomes;
mod plan;
mod resolve;
mod tracker;
mod usage;

use std::sync::Arc;

pub(crate) use self::collector::finish;
pub(crate) use self::delete::delete_segments;
pub(crate) use self::outcomes::{has_ended, seems_unnamed};
pub(crate) use self::tracker::UploadCollector;

pub(crate) fn start(collector: &Arc<UploadCollector>) {
    let node = &collector.node;
    node.runtime.spawn_essential(tracker::run(collector.clone()));
    node.runtime.spawn_essential(collector::run(collector.clone()));
    node.runtime.spawn_essential(grace::run(node.clone()));
    node.runtime.spawn_essential(compact::run(node.clone()));
    node.runtime.spawn_essential(usage::run(node.clone()));
}
