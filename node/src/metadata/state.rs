//! A cache of which public keys belong to owners, and which of those owners have been evicted.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datacube_overlay::PublicKey;
use datacube_protocol::sync::lock;
use tokio::time::Instant;

use crate::context::Context;

const MAX_REMEMBERED: usize = 16_384;

#[derive(Clone, Copy)]
pub(super) enum Standing {
    /// The key belongs to an owner. The time is that of the last check for an eviction.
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

    /// Whether `key` is known to belong to an owner, without asking any other node.
    pub(crate) fn is_known_owner(&self, key: &PublicKey) -> bool {
        *key == self.node.genesis.first_owner
            || matches!(self.standing(key), Some(Standing::Admitted(_)))
    }

    pub(super) fn standing(&self, key: &PublicKey) -> Option<Standing> {
        lock(&self.owners).get(key).copied()
    }

    /// Caches the standing of `key`. An eviction is never overwritten.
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
