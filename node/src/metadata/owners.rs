//! The keys that their homes have shown to be owners, and those that have been put out.

use std::collections::BTreeMap;
use std::sync::Mutex;

use datacube_overlay::PublicKey;
use datacube_protocol::sync::lock;
use tokio::time::Instant;

const MAX_REMEMBERED: usize = 16_384;

#[derive(Clone, Copy)]
pub(crate) enum Standing {
    /// As of then.
    Admitted(Instant),
    Evicted,
}

#[derive(Default)]
pub(crate) struct Owners(Mutex<BTreeMap<PublicKey, Standing>>);

impl Owners {
    pub(crate) fn get(&self, key: &PublicKey) -> Option<Standing> {
        lock(&self.0).get(key).copied()
    }

    pub(crate) fn set(&self, key: PublicKey, standing: Standing) {
        let owners = &mut *lock(&self.0);
        if owners.len() == MAX_REMEMBERED {
            owners.pop_first();
        }
        if !matches!(owners.get(&key), Some(Standing::Evicted)) {
            owners.insert(key, standing);
        }
    }
}
