//! Passing a cluster's keys on when its core cannot or will not, and taking back in whatever the
//! old side turns out to have had.
//!
//! Its own members reseat the core if enough of them are left. Otherwise a guardian takes the keys
//! over, by a motion of its own. Everyone else goes by [which side has the
//! following](crate::wire).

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
