//! The ledger: applies a log's decisions to the catalog, and stores everything that agreement keeps
//! on disk.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_consensus::{Application, Decision, LogId, Outcome, Record};
use datacube_overlay::encoding;
use datacube_protocol::catalog::{Digest, Draft, Effect, Pending, State, Tables, Tip};
use datacube_protocol::messages::Offence;
use datacube_protocol::records::Item;
use datacube_protocol::sync::lock;
use datacube_protocol::views::{Summary, voters};
use datacube_protocol::{Error, Refusal, keyspace, placement};
use datacube_storage::{Batch, Error as StoreError};

use super::state::Replication;
use crate::context::{Context, Log};

/// More than one, so that a log which grew during a peer's snapshot download shrinks again.
const DECISIONS_CUT_PER_COMMIT: usize = 8;
const DECISIONS_CUT_WHEN_IDLE: usize = 1024;

/// Loads the state of `log` from the store, and makes sure that it is durable. A log with a corrupt
/// tip is treated as absent, so it will be downloaded again.
pub(super) fn load_state(node: &Context, log: &LogId) -> Result<Option<State>, StoreError> {
    let store = node.disk.store();
    let reader = store.snapshot()?;
    store.sync()?;
    match keyspace::load(&*reader, &keyspace::of_log(keyspace::TIP, log)) {
        Err(StoreError::Corrupt) => Ok(None),
        tip => Ok(tip?.map(|tip| State::new(node.genesis.clone(), tip, reader))),
    }
}

/// Given the `keys` of the write-ahead log's records, returns the number of the next record, and
/// whether an earlier record is missing. A record has no key if it was unreadable when the store's
/// index was rebuilt.
fn numbering(keys: &[Vec<u8>]) -> (u32, bool) {
    let number = |key: &Vec<u8>| key.last_chunk().copied().map(u32::from_be_bytes);
    let numbers = BTreeSet::from_iter(keys.iter().filter_map(number));
    let next = numbers.last().map_or(0, |last| last.saturating_add(1));
    (next, numbers.len() < next as usize)
}

/// The consensus [`Application`] of one log. Every method may block on the disk.
pub(super) struct Ledger {
    node: Arc<Context>,
    log: Arc<Log>,
    kept_decisions: u64,
    /// The latest state, which may not be durable yet.
    pub(super) state: Arc<State>,
    /// The store keys of the write-ahead log's records. `next_record` is the number of the next
    /// record.
    logged: Vec<Vec<u8>>,
    next_record: u32,
    /// Whether part of the write-ahead log could not be read.
    pub(super) has_gaps: bool,
    /// Whether this node has begun to vote at the next height, which will therefore be decided.
    is_voting: bool,
    /// Whether this node has seen a batch for the next height that would end the term.
    may_close: bool,
    /// The leases, pending deletions and buckets' rules that have changed. They collect here until the
    /// driver takes them.
    pub(super) pending: Pending,
}

impl Ledger {
    /// Reads the ledger from the store, with the write-ahead log.
    pub(super) fn load(
        replication: &Replication,
        log: Arc<Log>,
    ) -> Result<Option<(Self, Vec<Record>)>, Error> {
        let node = replication.node.clone();
        let store = node.disk.store();
        let Some(state) = load_state(&node, &log.id)?.map(Arc::new) else { return Ok(None) };
        // If the catalog is damaged, the store's format is an upper bound on its level.
        let level = state.level().unwrap_or_else(|_| keyspace::format_of(store));
        node.raise_format(level)?;
        log.raise_level(level);
        let logged =
            store.keys(&keyspace::of_log(keyspace::WRITE_AHEAD_LOG, &log.id), None, usize::MAX)?;
        let mut records = Vec::new();
        let (next_record, mut has_gaps) = numbering(&logged);
        // Only the records for the next height matter. Any others are left from before a snapshot,
        // and the next commit deletes them.
        let undecided = keyspace::log_records(&log.id, state.height() + 1);
        for key in logged.iter().filter(|key| key.starts_with(&undecided)) {
            match keyspace::load(store, key) {
                Err(StoreError::Corrupt) => has_gaps = true,
                record => records.extend(record?),
            }
        }
        // The ledger does not work out what the node voted for before a restart, so it assumes that
        // the batch may end the term.
        let is_voting = has_gaps || !records.is_empty();
        let ledger = Self {
            node,
            log,
            kept_decisions: replication.kept_decisions,
            state,
            logged,
            next_record,
            has_gaps,
            is_voting,
            may_close: is_voting,
            pending: Pending::default(),
        };
        ledger.tell_if_closing();
        Ok(Some((ledger, records)))
    }

    pub(super) fn append(&mut self, record: &Record, batch: &mut Batch) {
        let key = [
            &keyspace::log_records(&self.log.id, self.state.height() + 1)[..],
            &self.next_record.to_be_bytes(),
        ]
        .concat();
        batch.put(key.clone(), encoding::encode(record));
        self.logged.push(key);
        self.next_record += 1;
        self.is_voting = true;
        self.tell_if_closing();
    }

    /// Updates the height that [`Log::is_closing`] reads. The log is closing only if the node has
    /// also begun to vote. A batch that is merely shown to an idle node must not stop the node from
    /// answering, because no decision would follow to let it answer again. A sole voter is never
    /// closing, since it cannot miss a decision.
    fn tell_if_closing(&self) {
        let is_closing = self.is_voting && self.may_close && self.state.view().voters().count() > 1;
        self.log.closing_height.store(self.state.height() + u64::from(is_closing), SeqCst);
    }

    /// Applies a decision, and returns the items that it adds, which holders may now have to fetch.
    pub(super) fn commit(&mut self, decision: Decision) -> Result<Vec<Item>, Error> {
        // This program could take a later level's operation for a forgery, so it must not judge one.
        if self.is_too_old() {
            return Err(Error::Setup(format!(
                "its cluster is at protocol level {}, which needs a newer release",
                self.log.level()
            )));
        }
        let base = self.state.clone();
        let height = decision.certificate.header().height;
        let outcome = self
            .draft(&base, &decision.operations)
            .filter(|(.., summary)| summary.to_bytes() == decision.certificate.header().summary);
        let Some((draft, _, digest, _)) = outcome else {
            // Either this node's catalog is damaged, or a quorum has certified a false result.
            if base.is_intact() && self.draft(&base, &decision.operations).is_some() {
                self.node.suspicions.convict_signers(&decision.certificate, Offence::Forgery);
                return Err(Error::Forged);
            }
            self.log.is_damaged.store(true, SeqCst);
            return Err(StoreError::Corrupt.into());
        };

        let mut batch = Batch::new();
        draft.write(&mut batch);
        let certificate = decision.certificate.clone();
        let mut tip =
            Tip { certificate: Some(certificate.clone()), height, digest, ..base.tip.clone() };
        let ends_term = draft.ends_term();
        let ends_log = draft.ends_log();
        let link = draft.link(certificate);
        // Store the link for each term that ends here, with two exceptions. A failover's link is
        // stored only when the failover is adopted. And an adopted failover may have ended this
        // term already, so an existing link is never overwritten.
        let ended = ends_term
            .then(|| base.view().term())
            .into_iter()
            .chain(draft.absorbed.as_ref().map(|(term, _)| *term));
        for key in ended.filter(|_| !draft.is_failover).map(|term| keyspace::link(&term)) {
            if !self.node.disk.store().contains(&key)? {
                batch.put(key, encoding::encode(&link));
            }
        }
        if ends_log {
            tip.ending = Some(link);
        } else if let Some(cluster) = link.clusters().and_then(|mut clusters| clusters.pop()) {
            tip.cluster = cluster;
        }
        self.write_bodies(&draft, &mut batch);
        let kept = if self.node.is_alone() { 1 } else { self.kept_decisions };
        self.cut_log(height.saturating_sub(kept), DECISIONS_CUT_PER_COMMIT, &mut batch)?;
        batch.put(keyspace::decision(&self.log.id, height), encoding::encode(&decision));
        tip.write(&mut batch);
        for key in self.logged.drain(..) {
            batch.delete(key);
        }
        (self.next_record, self.is_voting, self.may_close) = (0, false, false);

        let store = self.node.disk.store();
        store.write(batch)?;
        self.state = Arc::new(State::new(self.node.genesis.clone(), tip, store.snapshot()?));
        if let Some(level) = draft.raised_level {
            tracing::info!("a log has moved to protocol level {level}");
            self.log.raise_level(level);
        }
        if let Some(name) = draft.last_name {
            *lock(&self.log.last_name) = Some(name);
        }
        self.pending.uploads.extend(draft.uploads);
        self.pending.ruled_buckets.extend(draft.ruled_buckets);
        Ok(draft.items)
    }

    /// Deletes old decisions up to `height`, and rewrites the tip if it is corrupt.
    pub(super) fn tidy(&self, height: u64) -> Result<(), StoreError> {
        let store = self.node.disk.store();
        let mut batch = Batch::new();
        // Always keep the last decision. If the tip is lost, that decision shows how far this node
        // had got.
        self.cut_log(
            height.min(self.state.height().saturating_sub(1)),
            DECISIONS_CUT_WHEN_IDLE,
            &mut batch,
        )?;
        if matches!(
            store.get(&keyspace::of_log(keyspace::TIP, &self.log.id)),
            Err(StoreError::Corrupt)
        ) {
            self.state.tip.write(&mut batch);
        }
        if batch.is_empty() { Ok(()) } else { store.write(batch) }
    }

    /// Moves the same state onto a fresh snapshot of the store, so that the old snapshot can be
    /// released.
    pub(super) fn refresh(&mut self) -> Result<Arc<State>, StoreError> {
        self.state = Arc::new(self.state.reread(self.node.disk.store().snapshot()?));
        Ok(self.state.clone())
    }

    fn write_bodies(&self, draft: &Draft<'_>, batch: &mut Batch) {
        let network = self.node.views().network();
        for (key, body) in &draft.bodies {
            match body {
                Some(body)
                    if placement::share(&placement::of_body(&network, key), &self.node.key)
                        .is_whole =>
                {
                    batch.put(keyspace::body(key), body.clone());
                }
                Some(_) => {}
                None => _ = batch.delete(keyspace::body(key)),
            }
        }
    }

    /// Deletes up to `limit` of the oldest decisions, none above `height` and none that a snapshot
    /// download still needs. The catalog is its own snapshot, so only peers that are behind need
    /// old decisions.
    fn cut_log(&self, height: u64, limit: usize, batch: &mut Batch) -> Result<(), StoreError> {
        let floor = height.min(self.log.lowest_pin().unwrap_or(height));
        let decisions = keyspace::of_log(keyspace::DECISIONS, &self.log.id);
        let oldest = self.state.reader.keys(&decisions, None, limit)?;
        for key in oldest.into_iter().filter(|key| *key <= keyspace::decision(&self.log.id, floor))
        {
            batch.delete(key);
        }
        Ok(())
    }

    /// Applies `operations` to a draft of `base`. Returns `None` if the catalog could not be read.
    fn draft<'a>(
        &self,
        base: &'a State,
        operations: &[Bytes],
    ) -> Option<(Draft<'a>, Vec<bool>, Digest, Summary)> {
        let mut draft = Draft::new(base);
        let accepted = operations
            .iter()
            .map(|operation| self.apply(&mut draft, operation))
            .collect::<Option<_>>()?;
        let digest = draft.digest().ok()?;
        let summary =
            draft.summary(digest).inspect_err(|_| self.log.is_damaged.store(true, SeqCst)).ok()?;
        Some((draft, accepted, digest, summary))
    }

    fn is_too_old(&self) -> bool {
        self.log.level() > self.node.peers.highest_level()
    }

    /// Returns whether `operation` was applied, or `None` if this node cannot tell.
    fn apply(&self, draft: &mut Draft<'_>, operation: &[u8]) -> Option<bool> {
        if self.is_too_old() {
            return None;
        }
        match self.node.verify(operation).and_then(|verified| draft.apply(&verified)) {
            Err(Refusal::Disk) => {
                self.log.is_damaged.store(true, SeqCst);
                None
            }
            verdict => {
                // This node may be about to vote for the new level, which an older program must not
                // find in its store.
                draft.raised_level.map_or(Ok(()), |level| self.node.raise_format(level)).ok()?;
                Some(verdict == Ok(Effect::Applied))
            }
        }
    }
}

impl Application for Ledger {
    fn is_valid(&mut self, operation: &Bytes) -> bool {
        self.apply(&mut Draft::new(&self.state), operation) == Some(true)
    }

    fn execute(&mut self, operations: &[Bytes]) -> Option<Outcome> {
        let (draft, accepted, _, summary) = self.draft(&self.state, operations)?;
        let ends_term = draft.ends_term();
        let voters = voters(draft.view());
        if ends_term {
            self.may_close = true;
            self.tell_if_closing();
        }
        Some(Outcome::new(accepted, summary.to_bytes(), voters))
    }

    fn decision(&mut self, height: u64) -> Option<Decision> {
        keyspace::load(&*self.state.reader, &keyspace::decision(&self.log.id, height))
            .ok()
            .flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_has_vanished_from_the_write_ahead_log_is_detected() {
        let of = |numbers: &[u8]| {
            numbering(&Vec::from_iter(numbers.iter().map(|it| vec![b'W', 0, 0, 0, *it])))
        };
        assert_eq!([of(&[]), of(&[0, 1, 2])], [(0, false), (3, false)]);
        assert_eq!([of(&[1, 2]), of(&[0, 2])], [(3, true); 2]);
    }
}
