//! The nodes that the operator has declared dead, as far as this node has been told.
//!
//! A declaration alone changes little, because the operator may be wrong. Once this node has itself
//! found the other silent in some log, it *fences* that node in that log: it counts the node as
//! absent and refuses its votes, even after a restart. A fence applies to one log, so it never stops
//! this node from joining a history in which the node has turned out to be alive.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use datacube_consensus::LogId;
use datacube_overlay::{PublicKey, Signed, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::records::Declaration;
use datacube_protocol::sync::lock;
use datacube_protocol::views::Cluster;
use datacube_storage::{Batch, Error, Store};
use serde::{Deserialize, Serialize};

const MAX_DECLARATIONS: usize = 1024;

pub(crate) struct Declarations {
    store: Arc<dyn Store>,
    known: Mutex<Known>,
    /// Held while a change is being saved.
    saving: Mutex<()>,
}

type Known = BTreeMap<PublicKey, Declared>;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Declared {
    signed: Signed<Declaration>,
    fenced_in: BTreeSet<LogId>,
}

impl Declarations {
    /// Loads what is saved in `store`. If that is lost, the other nodes push it again. This may block.
    pub(crate) fn load(store: Arc<dyn Store>) -> Self {
        let known = keyspace::load(&*store, keyspace::DECLARATIONS).ok().flatten();
        Self { store, known: Mutex::new(known.unwrap_or_default()), saving: Mutex::default() }
    }

    pub(crate) fn all(&self) -> Vec<Signed<Declaration>> {
        lock(&self.known).values().map(|it| it.signed.clone()).collect()
    }

    pub(crate) fn is_declared(&self, key: &PublicKey) -> bool {
        lock(&self.known).contains_key(key)
    }

    pub(crate) fn is_fenced(&self, log: &LogId, key: &PublicKey) -> bool {
        lock(&self.known).get(key).is_some_and(|it| it.fenced_in.contains(log))
    }

    /// Whether so many voters of `cluster` are fenced that the rest are no quorum.
    pub(crate) fn have_ended(&self, cluster: &Cluster) -> bool {
        if lock(&self.known).is_empty() {
            return false;
        }
        let log = cluster.log_id();
        let living = cluster.view().voters().filter(|it| !self.is_fenced(&log, &it.contact.key));
        living.count() < cluster.quorum()
    }

    /// Like [`have_ended`](Self::have_ended), once every node that has been declared dead is fenced.
    pub(crate) fn will_end(&self, cluster: &Cluster) -> bool {
        cluster.view().voters().filter(|it| !self.is_declared(&it.contact.key)).count()
            < cluster.quorum()
    }

    /// Stores declarations that have been verified. This may block.
    pub(crate) fn add(&self, declarations: Vec<Signed<Declaration>>) -> Result<(), Error> {
        self.change(|known| {
            for signed in
                declarations.into_iter().take(MAX_DECLARATIONS.saturating_sub(known.len()))
            {
                known
                    .entry(signed.unverified().key)
                    .or_insert(Declared { signed, fenced_in: BTreeSet::new() });
            }
        })
    }

    /// This may block.
    pub(crate) fn fence(&self, log: LogId, key: &PublicKey) -> Result<(), Error> {
        self.change(|known| _ = known.get_mut(key).map(|it| it.fenced_in.insert(log)))
    }

    /// This may block.
    pub(crate) fn forget(&self, key: &PublicKey) -> Result<(), Error> {
        self.change(|known| _ = known.remove(key))
    }

    /// Makes a change durable, and only then lets it take effect.
    fn change(&self, edit: impl FnOnce(&mut Known)) -> Result<(), Error> {
        let _alone = lock(&self.saving);
        let mut next = lock(&self.known).clone();
        edit(&mut next);
        if next != *lock(&self.known) {
            self.store
                .write(Batch::new().put(keyspace::DECLARATIONS, encoding::encode(&next)).clone())?;
            self.store.sync()?;
            *lock(&self.known) = next;
        }
        Ok(())
    }
}
