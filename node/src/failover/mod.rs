//! Failover: passes a cluster's span to new voters when its core has lost its quorum, and
//! afterwards merges in any records that only the old side had.
//!
//! If enough of the cluster's own members are left, they appoint a new core by a forced
//! reconfiguration. Otherwise a guardian takes over the span, by a reconfiguration of its own
//! cluster. A node that has not seen the failure itself [polls the nodes nearby][poll], and accepts
//! the side that more of them follow.
//!
//! | File | Purpose |
//! | --- | --- |
//! | `plan.rs` | The decisions, as pure functions with no I/O |
//! | `forced.rs` | The cluster's own members appoint a new core |
//! | `takeover.rs` | A guardian finds a failed neighbour to take over |
//! | `lost.rs` | Keeps calling the nodes that were given up as lost, to heal a partition |
//! | `merge.rs` | Merges a former catalog into the current ones |
//! | `forgery.rs` | Detects a current catalog that has lost entries that it must have |
//! | `alerts.rs` | Alerts every home cluster when this cluster loses a holder |
//! | `state.rs` | The role's handles to the other roles |
//!
//! [poll]: datacube_client::rpc::Peers::adopt_if_followed

mod alerts;
mod forced;
mod forgery;
mod lost;
mod merge;
mod plan;
mod state;
mod takeover;

use std::sync::Arc;

pub(crate) use self::state::Failover;
pub(crate) use self::takeover::neighbour_to_take_over;

pub(crate) fn start(failover: &Arc<Failover>) {
    let node = &failover.node;
    node.runtime.spawn_essential(forced::run(failover.clone()));
    node.runtime.spawn_essential(merge::run(failover.clone()));
    node.runtime.spawn_essential(lost::run(failover.clone()));
    node.runtime.spawn_essential(alerts::run(node.clone()));
}
