use bytes::Bytes;
use datacube_consensus::{BatchId, Claim, LogId, Message, Signer};
use datacube_overlay::Identity;

use super::{Misbehaviour, wire};

/// With each vote that it casts with this key, casts another for a different batch.
pub struct Equivocator(pub Identity);

impl Misbehaviour for Equivocator {
    fn piggyback(&mut self, request: &Bytes) -> Vec<Bytes> {
        let Some((log, messages)) =
            wire::request::<(LogId, Vec<Message>)>(request, wire::AGREEMENT)
        else {
            return Vec::new();
        };
        let contradict = |message: &Message| {
            let Message::Vote(vote) = message else { return None };
            let other = Signer::new(log, self.0.secret())
                .sign(Claim { batch: Some(BatchId([7; 32])), ..vote.claim });
            Some(wire::request_like(
                request,
                wire::AGREEMENT,
                &(log, vec![message.clone(), Message::Vote(other)]),
            ))
        };
        messages.iter().filter_map(contradict).collect()
    }
}
