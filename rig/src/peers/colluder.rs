use std::sync::Arc;

use bytes::Bytes;
use datacube_consensus::{Batch, Decision, Message};
use datacube_overlay::transport::Frame;
use datacube_overlay::{Identity, View, encoding};
use datacube_storage::{MemoryStore, Reader};

use super::{Misbehaviour, wire};

/// One of a core that has pooled its keys, and so can certify whatever it likes.
pub struct Colluder {
    /// Their cluster.
    pub view: View,
    /// The keys of its core.
    pub core: Vec<Identity>,
    /// This member's disk.
    pub store: Arc<MemoryStore>,
    /// Whether it shows a rival of the last decision to those who ask. Otherwise it sends everyone
    /// a next decision, with a catalog of its own invention.
    pub forks: bool,
}

impl Colluder {
    fn forge(&self) -> Option<Decision> {
        let log = wire::log_of(&self.view);
        let key = self.store.keys(&[b"D", &log.0[..]].concat(), None, usize::MAX).ok()?.pop()?;
        let last: Decision = encoding::decode(&self.store.get(&key).ok()??).ok()?;
        let last = last.certificate.header();
        let (height, parent) =
            if self.forks { (last.height, last.parent) } else { (last.height + 1, last.id()) };
        let batch = Batch::new(
            height,
            parent,
            last.author,
            vec!["erase".into()],
            "an empty catalog".into(),
            last.next_members.clone(),
        );
        encoding::decode(&encoding::encode(&(
            wire::certify(log, batch.header, &self.core),
            batch.operations,
        )))
        .ok()
    }
}

impl Misbehaviour for Colluder {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        match (self.forks && wire::kind(request) == Some(wire::GET_HEAD))
            .then(|| self.forge())
            .flatten()
        {
            Some(rival) => wire::reply_like(honest, rival.certificate),
            None => Some(honest.clone()),
        }
    }

    fn piggyback(&mut self, request: &Bytes) -> Vec<Bytes> {
        let forged = (!self.forks && wire::kind(request) == Some(wire::PING))
            .then(|| self.forge())
            .flatten();
        let message =
            |decision| (wire::log_of(&self.view), vec![Message::Decisions(vec![decision])]);
        Vec::from_iter(
            forged.map(|decision| wire::request_like(request, wire::AGREEMENT, &message(decision))),
        )
    }
}
