//! Checking that data is still there: this node's own by reading it back, and others' by challenge.
//!
//! Each round a node picks one catalog that it follows, and from it one segment and one name. It
//! challenges that cluster's core for both. In its own cluster, a seated node also challenges the
//! holders of one of that segment's shards, and of a shard that its cluster keeps. These are fixed
//! numbers, so an idle node's traffic does not grow with what is stored.

mod check;
mod sampler;
mod scrub;
mod state;

use std::sync::Arc;

pub(crate) use self::state::Auditor;

pub(crate) fn start(auditor: &Arc<Auditor>) {
    let runtime = &auditor.node.runtime;
    runtime.spawn_essential(scrub::run(auditor.clone()));
    runtime.spawn_essential(auditor.clone().sample());
    runtime.spawn_essential(auditor.clone().repeat_failed());
}
