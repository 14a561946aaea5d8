//! Passing decisions to followers and to members that missed them. A decision proves itself, so it
//! can be taken from anyone.

use std::time::Duration;

use super::{Action, Replica};
use crate::batch::total_bytes;
use crate::engine::Ballot;
use crate::{Application, Decision, MAX_BATCH_BYTES, MemberKey, Message};

const DECISIONS_PER_MESSAGE: usize = 64;

impl Replica {
    pub(super) fn adopt(&mut self, decision: Decision) {
        let header = decision.certificate.header();
        if header.height != self.ballot.height {
            return;
        }
        if header.parent == self.ballot.parent
            && decision.verify(&self.ballot.log, &self.ballot.members).is_ok()
        {
            self.commit(decision);
        } else {
            tracing::warn!(height = header.height, "dropped a forged decision");
            self.arrived.clear();
        }
    }

    /// Lets the others know that `decided` is done.
    pub(super) fn tell(
        &mut self,
        now: Duration,
        decided: &Ballot,
        author: MemberKey,
        application: &mut impl Application,
    ) {
        let me = self.signer.key();
        // Even with no one to tell, the caller is owed a durable decision.
        self.sync();
        let peers: Vec<MemberKey> = self.peers.keys().collect();
        let followers: Vec<_> =
            peers.iter().copied().filter(|key| !decided.members.contains(key)).collect();
        if author == me
            && !followers.is_empty()
            && let Some(decision) = application.decision(decided.height)
        {
            self.send(followers, Message::Decisions(vec![decision]));
        }
        let votes =
            |key: &MemberKey| decided.members.contains(key) || self.ballot.members.contains(key);
        let voters: Vec<_> = peers.iter().copied().filter(votes).collect();
        if votes(&me) {
            peers.iter().for_each(|key| self.peers.remind(now, key));
        }
        self.send(voters, Message::Status { height: self.height(), reply: false });
    }

    pub(super) fn receive_status(&mut self, from: MemberKey, height: u64, reply: bool) {
        self.peers.confirm(&from, height);
        if reply {
            self.send([from], Message::Status { height: self.height(), reply: false });
        }
    }

    pub(super) fn serve(&mut self, to: MemberKey, after: u64, application: &mut impl Application) {
        if after >= self.height() {
            return;
        }
        let (mut decisions, mut bytes) = (Vec::new(), 0);
        for height in (after + 1..=self.height()).take(DECISIONS_PER_MESSAGE) {
            let Some(decision) = application.decision(height) else { break };
            bytes += total_bytes(&decision.operations);
            decisions.push(decision);
            if bytes >= MAX_BATCH_BYTES {
                break;
            }
        }
        let answer =
            if decisions.is_empty() { Message::Cut(after) } else { Message::Decisions(decisions) };
        self.send([to], answer);
    }

    pub(super) fn receive_cut(&mut self, from: MemberKey, after: u64) {
        if after == self.height() && self.peers.was_asked(&from) {
            self.actions.push_back(Action::FetchSnapshot(from));
        }
    }

    /// Sends the reminders and the fetch that are due. Returns whether there were any.
    pub(super) fn advance_catch_up(&mut self, now: Duration) -> bool {
        let height = self.height();
        let behind = self.peers.due_reminders(now, height);
        self.send(behind, Message::Status { height, reply: true });
        let ahead = self.peers.due_fetch(now, height);
        self.send(ahead, Message::Fetch(height));
        !self.actions.is_empty()
    }
}
