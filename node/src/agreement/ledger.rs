//! The catalog as the application under the log, and everything that agreement keeps in the store.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_consensus::{Application, Certificate, Decision, Outcome, Record};
use datacube_overlay::{Id, NetworkId, encoding};
use datacube_storage::{Batch, Error as StoreError, Store};
use serde::{Deserialize, Serialize};

use crate::catalog::{Digest, Draft, Effect, Generation, State};
use crate::network::{Link, Network, Summary, voters};
use crate::shared::Shared;
use crate::{Error, Refusal, duty, keyspace};

/// More than one, so that a log which a download held back shrinks again.
const DECISIONS_CUT_PER_COMMIT: usize = 8;

/// Where the catalog in a store stands.
#[derive(Serialize, Deserialize)]
struct Tip {
    network: NetworkId,
    generation: Generation,
    certificate: Option<Certificate>,
}

impl Tip {
    fn write(&self, batch: &mut Batch) {
        batch.put(keyspace::TIP, encoding::encode_versioned(keyspace::FORMAT_VERSION, self));
    }
}

/// The state that `store` holds. An empty store is marked as belonging to `network`.
///
/// If the record of where it stands has rotted, it is as good as empty, provided that there are
/// other members to fetch a snapshot from.
pub(crate) fn load_state(store: &dyn Store, network: &Network) -> Result<State, Error> {
    match read_state(store, network) {
        Err(Error::Store(StoreError::Corrupt)) if network.view().epoch() > 0 => {
            let ((digest, generation), network) =
                (Default::default(), Network::new(network.genesis().clone()));
            Ok(State { network, tip: None, digest, generation, reader: store.snapshot()? })
        }
        other => other,
    }
}

fn read_state(store: &dyn Store, network: &Network) -> Result<State, Error> {
    let tip = match store.get(keyspace::TIP)? {
        Some(bytes) => encoding::decode_versioned(keyspace::FORMAT_VERSION, &bytes)
            .map_err(|cause| Error::Setup(format!("this node's store cannot be read: {cause}")))?,
        None => {
            let tip = Tip {
                network: *network.id(),
                generation: Generation::default(),
                certificate: None,
            };
            let mut batch = Batch::new();
            tip.write(&mut batch);
            store.write(batch)?;
            tip
        }
    };
    if tip.network != *network.id() {
        let (found, wanted) = (tip.network, network.id());
        return Err(Error::Setup(format!(
            "this node's store belongs to another network: {found:.8}, not {wanted:.8}"
        )));
    }
    store.sync()?;
    let (mut network, mut digest) = (Network::new(network.genesis().clone()), Digest::default());
    if let Some(certificate) = &tip.certificate {
        let summary = Summary::of(certificate).ok_or(StoreError::Corrupt)?;
        digest = Digest::of(&summary).ok_or(StoreError::Corrupt)?;
        if summary.epoch > 0 {
            network = network.trusting(
                &keyspace::load(store, &keyspace::view(summary.epoch))?
                    .ok_or(StoreError::Corrupt)?,
            );
        }
    }
    Ok(State {
        network,
        tip: tip.certificate,
        digest,
        generation: tip.generation,
        reader: store.snapshot()?,
    })
}

/// Every method may block on the disk.
pub(super) struct Ledger {
    node: Arc<Shared>,
    /// The latest, which may not be durable yet.
    pub(super) state: Arc<State>,
    kept_decisions: u64,
    /// The keys of the write-ahead log's records, and the number of the next.
    logged: Vec<Vec<u8>>,
    next_record: u32,
    /// Whether part of the write-ahead log could not be read.
    pub(super) has_gaps: bool,
}

impl Ledger {
    /// Reads the ledger from the store, with the write-ahead log.
    pub(super) fn load(
        node: Arc<Shared>,
        kept_decisions: u64,
    ) -> Result<(Self, Vec<Record>), Error> {
        let store = node.disk.store();
        let state = Arc::new(load_state(store, &node.newest())?);
        let logged = store.keys(keyspace::WRITE_AHEAD_LOG, None, usize::MAX)?;
        let (mut records, mut has_gaps) = (Vec::new(), false);
        // Any others are left from before a snapshot, and go with the next commit.
        let undecided = keyspace::log_record(state.height() + 1, 0)
            ..keyspace::log_record(state.height() + 2, 0);
        for key in logged.iter().filter(|key| undecided.contains(*key)) {
            match keyspace::load(store, key) {
                Err(StoreError::Corrupt) => has_gaps = true,
                record => records.extend(record?),
            }
        }
        let numbers =
            logged.iter().filter_map(|key| key.last_chunk().copied().map(u32::from_be_bytes));
        let next_record = numbers.max().map_or(0, |last| last + 1);
        Ok((Self { node, state, kept_decisions, logged, next_record, has_gaps }, records))
    }

    pub(super) fn append(&mut self, record: &Record, batch: &mut Batch) {
        let key = keyspace::log_record(self.state.height() + 1, self.next_record);
        batch.put(key.clone(), encoding::encode(record));
        self.logged.push(key);
        self.next_record += 1;
    }

    /// Applies a decision, and returns the segments that it recorded.
    pub(super) fn commit(&mut self, decision: Decision) -> Result<Vec<Id>, Error> {
        let base = self.state.clone();
        let height = decision.certificate.header().height;
        let outcome = self.draft(&base, &decision.operations).filter(|(draft, _, digest)| {
            digest.summary(draft.view()).to_bytes() == decision.certificate.header().summary
        });
        let Some((draft, _, digest)) = outcome else {
            self.node.log.is_damaged.store(true, SeqCst);
            return Err(StoreError::Corrupt.into());
        };

        let mut batch = Batch::new();
        draft.write(&mut batch);
        let mut network = base.network.clone();
        if let Some(view) = draft.next_view.clone() {
            let link = Link { view: Arc::new(view), certificate: decision.certificate.clone() };
            batch.put(keyspace::view(link.view.epoch()), encoding::encode(&link));
            network = network.trusting(&link);
        }
        self.write_bodies(&draft, &base.network, &mut batch);
        self.cut_log(height, &mut batch)?;
        batch.put(keyspace::decision(height), encoding::encode(&decision));
        let (tip, generation) = (Some(decision.certificate), base.generation);
        Tip { network: *network.id(), generation, certificate: tip.clone() }.write(&mut batch);
        for key in self.logged.drain(..) {
            batch.delete(key);
        }
        self.next_record = 0;

        let store = self.node.disk.store();
        store.write(batch)?;
        self.state =
            Arc::new(State { network, tip, digest, generation, reader: store.snapshot()? });
        Ok(draft.segments)
    }

    fn write_bodies(&self, draft: &Draft<'_>, network: &Network, batch: &mut Batch) {
        for (key, body) in &draft.bodies {
            match body {
                Some(body)
                    if duty::share(&duty::of_body(network, key), &self.node.key).is_whole =>
                {
                    batch.put(keyspace::body(key), body.clone());
                }
                Some(_) => {}
                None => _ = batch.delete(keyspace::body(key)),
            }
        }
    }

    /// The catalog is itself the snapshot, so old decisions are needed only by peers that are behind.
    fn cut_log(&self, height: u64, batch: &mut Batch) -> Result<(), StoreError> {
        let floor = height
            .saturating_sub(self.kept_decisions)
            .min(self.node.log.lowest_pin().unwrap_or(height));
        let oldest = self.state.reader.keys(keyspace::DECISIONS, None, DECISIONS_CUT_PER_COMMIT)?;
        for key in oldest.into_iter().filter(|key| *key <= keyspace::decision(floor)) {
            batch.delete(key);
        }
        Ok(())
    }

    /// Makes the snapshot in the other generation the catalog. The ledger must then be loaded anew.
    pub(super) fn install(
        node: &Shared,
        current: &State,
        tip: Certificate,
        links: &[Link],
    ) -> Result<(), StoreError> {
        let mut batch = Batch::new();
        for link in links {
            batch.put(keyspace::view(link.view.epoch()), encoding::encode(link));
        }
        Tip {
            network: *current.network.id(),
            generation: current.generation.other(),
            certificate: Some(tip),
        }
        .write(&mut batch);
        batch.delete(keyspace::AUDIT_DUE);
        node.disk.store().write(batch)
    }

    /// Tries `operations` on `base`. `None` if the catalog could not be read.
    fn draft<'a>(
        &self,
        base: &'a State,
        operations: &[Bytes],
    ) -> Option<(Draft<'a>, Vec<bool>, Digest)> {
        let mut draft = Draft::new(base);
        let accepted = operations
            .iter()
            .map(|operation| self.apply(&mut draft, operation))
            .collect::<Option<_>>()?;
        let digest = draft.digest().ok()?;
        Some((draft, accepted, digest))
    }

    fn apply(&self, draft: &mut Draft<'_>, operation: &[u8]) -> Option<bool> {
        match self
            .node
            .verifier
            .verify(operation, &self.state.network)
            .and_then(|verified| draft.apply(&verified))
        {
            Err(Refusal::Disk) => {
                self.node.log.is_damaged.store(true, SeqCst);
                None
            }
            verdict => Some(verdict == Ok(Effect::Applied)),
        }
    }
}

impl Application for Ledger {
    fn is_valid(&mut self, operation: &Bytes) -> bool {
        self.apply(&mut Draft::new(&self.state), operation) == Some(true)
    }

    fn execute(&mut self, operations: &[Bytes]) -> Option<Outcome> {
        let (draft, accepted, digest) = self.draft(&self.state, operations)?;
        Some(Outcome::new(accepted, digest.summary(draft.view()).to_bytes(), voters(draft.view())))
    }

    fn decision(&mut self, height: u64) -> Option<Decision> {
        keyspace::load(&*self.state.reader, &keyspace::decision(height)).ok().flatten()
    }
}
