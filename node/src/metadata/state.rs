//! Which keys are owners' and which have been evicted, as far as this node has found out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datacube_overlay::PublicKey;
use datacube_protocol::sync::lock;
use tokio::time::Instant;

use crate::context::Context;

const MAX_REMEMBERED: usize = 16_384;

#[derive(Clone, Copy)]
pub(super) enum Standing {
    /// Its home cluster showed it to be an owner at that time.
    Admitted(Instant),
    Evicted,
}

/// The role that reads and changes the catalog for callers.
pub(crate) struct Metadata {
    pub(super) node: Arc<Context>,
    owners: Mutex<BTreeMap<PublicKey, Standing>>,
}

impl Metadata {
    pub(crate) fn new(node: Arc<Context>) -> Self {
        Self { node, owners: Mutex::default() }
    }

    /// Whether `key` is known to be an owner's, without asking any other node.
    pub(crate) fn is_known_owner(&self, key: &PublicKey) -> bool {
        *key == self.node.genesis.first_owner
            || matches!(self.standing(key), Some(Standing::Admitted(_)))
    }

    pub(super) fn standing(&self, key: &PublicKey) -> Option<Standing> {
        lock(&self.owners).get(key).copied()
    }

    /// An eviction is never overwritten.
    pub(super) fn set_standing(&self, key: PublicKey, standing: Standing) {
        let owners = &mut *lock(&self.owners);
        if owners.len() == MAX_REMEMBERED {
            owners.pop_first();
        }
        if !matches!(owners.get(&key), Some(Standing::Evicted)) {
            owners.insert(key, standing);
        }
    }
}
