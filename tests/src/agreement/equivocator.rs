//! A member that tells each of the others a different story.

use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_consensus::{Batch, BatchId, Claim, Message, Step};
use datacube_rig::SeededRng;

use super::host::Host;
use super::ledger::summary;

#[derive(Default)]
pub(super) struct Equivocator {
    /// The second batch that it made up for each height and round.
    rivals: BTreeMap<(u64, u32), BatchId>,
}

impl Equivocator {
    /// What one receiver gets in place of `honest`: the truth, a lie, or both.
    pub(super) fn rewrite(
        &mut self,
        host: &Host,
        honest: &Message,
        rng: &mut SeededRng,
    ) -> Vec<Message> {
        let lies = match honest {
            Message::Proposal(statement, batch) => self.rival(host, statement.claim, batch),
            Message::Vote(vote) => {
                let rival = self.rivals.get(&(vote.claim.height, vote.claim.round)).copied();
                let nil_or_junk = vote.claim.batch.xor(Some(BatchId([7; 32])));
                let batch = rival.or(nil_or_junk);
                vec![Message::Vote(host.signer.sign(Claim { batch, ..vote.claim }))]
            }
            _ => return vec![honest.clone()],
        };
        match rng.below(3) {
            0 => vec![honest.clone()],
            1 => lies,
            _ => [vec![honest.clone()], lies].concat(),
        }
    }

    /// Another valid batch for the same round, with votes to help it along.
    fn rival(&mut self, host: &Host, claim: Claim, batch: &Batch) -> Vec<Message> {
        let operation = Bytes::from(format!("rival {} {}", claim.height, claim.round));
        let mut applied = host.disk.ledger.applied.clone();
        applied.insert(operation.clone());
        let (parent, members) = (batch.header.parent, batch.header.next_members.clone());
        let rival = Batch::new(
            claim.height,
            parent,
            host.signer.key(),
            vec![operation],
            summary(&applied),
            members,
        );
        let id = rival.header.id();
        self.rivals.insert((claim.height, claim.round), id);
        let sign =
            |step| host.signer.sign(Claim { step, batch: Some(id), valid_round: None, ..claim });
        vec![
            Message::Proposal(sign(Step::Propose), rival),
            Message::Vote(sign(Step::Prevote)),
            Message::Vote(sign(Step::Precommit)),
        ]
    }
}
