//! Everything that the placement of a roster depends on.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use datacube_planner::placement::erasure::Planner;
use datacube_planner::placement::{Disk, Plan, Shape};

use super::traits::Traits;
use crate::levels::Level;
use crate::sync::lock;
use crate::views::Network;

/// A small network needs one plan for each class, and for `lean` one for each node.
const MAX_PLANS: usize = 64;

/// The views, with the sites and weights of their members. Parties with the same fleet compute the
/// same rosters.
#[derive(Clone)]
pub struct Fleet {
    pub network: Network,
    pub traits: Arc<Traits>,
    /// The network's protocol level. Level 1 knows nothing of sites and weights.
    pub level: Level,
    pub plans: Arc<PlanCache>,
}

/// The plans that were made last, each with its inputs.
#[derive(Default)]
pub struct PlanCache {
    plans: Recent<(Vec<Disk>, Shape), Plan>,
    planners: Recent<Vec<Disk>, Planner>,
}

type Recent<K, V> = Mutex<VecDeque<(K, Arc<V>)>>;

impl PlanCache {
    pub(super) fn get(&self, disks: Vec<Disk>, shape: Shape) -> Arc<Plan> {
        get_or_make(&self.plans, (disks, shape), |(disks, shape)| Plan::new(disks, shape))
    }

    pub(super) fn planner(&self, disks: Vec<Disk>) -> Arc<Planner> {
        get_or_make(&self.planners, disks, Planner::new)
    }
}

fn get_or_make<K: PartialEq + Clone, V>(
    recent: &Recent<K, V>,
    key: K,
    make: impl FnOnce(K) -> V,
) -> Arc<V> {
    let known =
        lock(recent).iter().find(|(other, _)| *other == key).map(|(_, value)| value.clone());
    known.unwrap_or_else(|| {
        let value = Arc::new(make(key.clone()));
        let recent = &mut *lock(recent);
        recent.truncate(MAX_PLANS - 1);
        recent.push_front((key, value.clone()));
        value
    })
}
