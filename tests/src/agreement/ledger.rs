//! The application under the simulated log: a set of operations, and a schedule of members.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datacube_consensus::{Application, Decision, MemberKey, Members, Outcome, Start};

/// Few enough that a replica which was away needs a snapshot.
const DECISIONS_KEPT: usize = 4;

#[derive(Debug, Clone)]
pub(super) struct Ledger {
    keys: Vec<MemberKey>,
    rotates: bool,
    pub(super) applied: BTreeSet<Bytes>,
    decisions: BTreeMap<u64, Decision>,
}

impl Ledger {
    pub(super) fn new(keys: Vec<MemberKey>, rotates: bool) -> Self {
        Self { keys, rotates, applied: BTreeSet::new(), decisions: BTreeMap::new() }
    }

    pub(super) fn height(&self) -> u64 {
        self.decisions.last_key_value().map_or(0, |(height, _)| *height)
    }

    /// When rotating, every height has another set, and of another size.
    pub(super) fn members_at(&self, height: u64) -> Members {
        let (skip, take) = match self.rotates {
            true => (height as usize * 2, [4, 5, 1, 7, 3, 6, 2][height as usize % 7]),
            false => (0, self.keys.len()),
        };
        let keys = self.keys.iter().cycle().skip(skip).take(take);
        Members::new(keys.copied()).expect("there is at least one key")
    }

    pub(super) fn start(&self) -> Start {
        match self.decisions.last_key_value() {
            Some((_, decision)) => Start::After(decision.certificate.clone()),
            None => Start::Genesis(self.members_at(1)),
        }
    }

    pub(super) fn commit(&mut self, decision: Decision) {
        let header = decision.certificate.header();
        assert_eq!(header.height, self.height() + 1, "a height was skipped or repeated");
        for operation in &decision.operations {
            assert!(self.applied.insert(operation.clone()), "{operation:?} was decided twice");
        }
        assert_eq!(header.summary, summary(&self.applied), "the certified summary is wrong");
        self.decisions.insert(header.height, decision);
        if self.decisions.len() > DECISIONS_KEPT {
            self.decisions.pop_first();
        }
    }
}

pub(super) fn summary(applied: &BTreeSet<Bytes>) -> Bytes {
    Bytes::copy_from_slice(blake3::hash(format!("{applied:?}").as_bytes()).as_bytes())
}

impl Application for Ledger {
    fn is_valid(&mut self, operation: &Bytes) -> bool {
        !self.applied.contains(operation)
    }

    fn execute(&mut self, operations: &[Bytes]) -> Option<Outcome> {
        let mut applied = self.applied.clone();
        let accepted = operations.iter().map(|op| applied.insert(op.clone())).collect();
        Some(Outcome::new(accepted, summary(&applied), self.members_at(self.height() + 2)))
    }

    fn decision(&mut self, height: u64) -> Option<Decision> {
        self.decisions.get(&height).cloned()
    }
}
