use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::{Change, Member, View};
use datacube_storage::{MemoryStore, Reader};

use super::Misbehaviour;
use super::wire::{self, Raw};

/// With every ping, proposes to expel an honest member, and reports that member as a suspect. Some
/// reports say that it lacks a copy. The others say that it lacks a shard, and carry a record that
/// has been altered so that the true shard would fail the check.
pub struct Accuser {
    /// Their cluster.
    pub view: View,
    /// The honest member.
    pub victim: Member,
    /// The accuser's disk.
    pub store: Arc<MemoryStore>,
    /// How many accusations it has made.
    pub turn: u32,
}

impl Misbehaviour for Accuser {
    fn piggyback(&mut self, request: &Bytes) -> Vec<Bytes> {
        let key = self.store.keys(b"r", None, 1).unwrap_or_default().pop().unwrap_or_default();
        let (Some(wire::PING), Ok(Some(record))) = (wire::kind(request), self.store.get(&key))
        else {
            return Vec::new();
        };
        self.turn += 1;
        let (mut record, index) = (record.to_vec(), self.turn % 24);
        // After its key, its length, its code, its root and the number of fingerprints.
        record[32 + 4 + 4 + 32 + 8 + 32 * index as usize] ^= 1;
        let accusation = match self.turn % 5 {
            0 => wire::request_like(
                request,
                wire::REPORT_SUSPECT,
                &(self.victim.id, 0u32, Raw(key[1..].into())),
            ),
            _ => wire::request_like(
                request,
                wire::REPORT_SUSPECT,
                &(self.victim.id, 1u32, Raw(record), index),
            ),
        };
        let (view, change) = (&self.view, Change::Expel(self.victim.contact.key));
        let reconfiguration = (view.span().first(), view.term(), view.epoch(), change, None::<()>);
        vec![accusation, wire::request_like(request, wire::SIGN_RECONFIGURATION, &reconfiguration)]
    }
}
