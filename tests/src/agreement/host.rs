//! A machine that runs a replica, with a disk that loses what was not synced.

use datacube_consensus::{Decision, MemberKey, Record, Replica, Signer, Timing};

use super::ledger::Ledger;

#[derive(Clone)]
pub(super) struct Disk {
    pub(super) ledger: Ledger,
    log: Vec<Record>,
}

pub(super) struct Host {
    pub(super) signer: Signer,
    /// `None` while the machine is down.
    pub(super) replica: Option<Replica>,
    pub(super) disk: Disk,
    /// The disk at the last sync and after each write since.
    history: Vec<Disk>,
}

impl Host {
    pub(super) fn new(signer: Signer, ledger: Ledger) -> Self {
        let disk = Disk { ledger, log: Vec::new() };
        Self { signer, replica: None, history: vec![disk.clone()], disk }
    }

    pub(super) fn start(&mut self, everyone: &[MemberKey]) {
        let (start, log) = (self.disk.ledger.start(), self.disk.log.clone());
        let mut replica = Replica::new(self.signer.clone(), Timing::default(), start, log);
        replica.set_followers(everyone.iter().copied());
        self.replica = Some(replica);
    }

    pub(super) fn append(&mut self, record: Record) {
        self.disk.log.push(record);
        self.history.push(self.disk.clone());
    }

    pub(super) fn commit(&mut self, decision: Decision) {
        self.disk.ledger.commit(decision);
        self.disk.log.clear();
        self.history.push(self.disk.clone());
    }

    pub(super) fn install(&mut self, ledger: Ledger) {
        self.disk = Disk { ledger, log: Vec::new() };
        self.sync();
    }

    pub(super) fn sync(&mut self) {
        self.history = vec![self.disk.clone()];
    }

    pub(super) fn has_flushed_log(&self) -> bool {
        self.disk.log.is_empty() || self.history[0].log == self.disk.log
    }

    pub(super) fn unsynced_writes(&self) -> usize {
        self.history.len() - 1
    }

    /// Cuts the power, which the first `surviving` unsynced writes outlive.
    pub(super) fn crash(&mut self, surviving: usize) {
        self.replica = None;
        self.disk = self.history.swap_remove(surviving);
        self.sync();
    }
}
