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
mod takeover;

use std::sync::Arc;

pub(crate) use self::takeover::fallen_neighbour;
use crate::context::Shared;

pub(crate) fn start(node: &Arc<Shared>) {
    node.runtime.spawn_essential(forced::run(node.clone()));
    node.runtime.spawn_essential(merge::run(node.clone()));
    node.runtime.spawn_essential(lost::run(node.clone()));
    node.runtime.spawn_essential(alerts::run(node.clone()));
}
