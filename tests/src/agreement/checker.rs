//! Safety, checked after every step from what replicas say and commit.

use std::collections::BTreeMap;

use datacube_consensus::{BatchId, Claim, Decision, LogId, MemberKey, Members, Message, Step};

#[derive(Default)]
pub(super) struct Checker {
    decided: BTreeMap<u64, BatchId>,
    said: BTreeMap<(MemberKey, u64, u32, Step), Claim>,
}

impl Checker {
    pub(super) fn height(&self) -> u64 {
        self.decided.len() as u64
    }

    pub(super) fn committed(&mut self, decision: &Decision, log: &LogId, members: &Members) {
        let header = decision.certificate.header();
        decision.verify(log, members).expect("an outsider can check every decision");
        let first = self.decided.entry(header.height).or_insert(header.id());
        assert_eq!(*first, header.id(), "the log forked at height {}", header.height);
    }

    /// Notes what `sender` sends, and returns whether it contradicts what that key said before.
    pub(super) fn contradicts(&mut self, sender: MemberKey, message: &Message) -> bool {
        let (Message::Proposal(statement, _) | Message::Vote(statement)) = message else {
            return false;
        };
        let claim = statement.claim;
        statement.signer == sender
            && *self.said.entry((sender, claim.height, claim.round, claim.step)).or_insert(claim)
                != claim
    }
}
