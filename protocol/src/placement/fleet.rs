//! Everything that the placement of a roster depends on.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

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
pub struct PlanCache(Mutex<VecDeque<CachedPlan>>);

type CachedPlan = (Vec<Disk>, Shape, Arc<Plan>);

impl PlanCache {
    pub(super) fn get(&self, disks: Vec<Disk>, shape: Shape) -> Arc<Plan> {
        let known =
            lock(&self.0).iter().find(|it| it.1 == shape && it.0 == disks).map(|it| it.2.clone());
        known.unwrap_or_else(|| {
            let plan = Arc::new(Plan::new(disks.clone(), shape));
            let plans = &mut *lock(&self.0);
            plans.truncate(MAX_PLANS - 1);
            plans.push_front((disks, shape, plan.clone()));
            plan
        })
    }
}
