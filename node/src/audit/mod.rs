//! Audits: checks that stored data is still there. A node scrubs its own store, and challenges
//! other nodes to prove that they have their data.
//!
//! In each audit interval, a node picks one catalog that it follows, and picks one segment and one
//! name from that catalog. It challenges that cluster's core for the segment, and its voters for
//! the name. If the catalog is that of its own cluster, a voter or core member also challenges the
//! holders of two shards: one of that segment, and one for which its cluster is the keeper. The
//! number of challenges is fixed, so an idle node's traffic does not grow with the amount stored.
//!
//! | File | Purpose |
//! | --- | --- |
//! | `sampler.rs` | Chooses the nodes and the data to challenge, and repeats failed challenges |
//! | `check.rs` | Sends one challenge to one node, and judges the result |
//! | `scrub.rs` | Reads this node's whole store back, and has corrupt values replaced |
//! | `state.rs` | The role's state |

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
