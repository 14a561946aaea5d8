//! When a replica wakes, what it proposes, and what it lets into the engine.
//!
//! A replica wakes only on proof that an honest member has something to decide: a valid operation,
//! a valid proposal, or the votes of more members than may be faulty. That member keeps offering
//! its operation to the others until the height is decided, so none is left voting alone.

use std::time::Duration;

use super::pool::within_a_batch;
use super::{Action, Replica};
use crate::engine::Entry;
use crate::engine::{Engine, Input};
use crate::{Application, Batch, MAX_SUMMARY_BYTES, MemberKey, Message};

/// Further ahead than this, we will catch up by fetching decisions instead.
const HEIGHTS_HELD: u64 = 2;

impl Replica {
    /// Replays the write-ahead log.
    pub(super) fn resume(&mut self, now: Duration) {
        let logged = std::mem::take(&mut self.recovered);
        for entry in &logged {
            if let Entry::Woken(operation) = entry {
                // A full pool has other operations to wake the rest by.
                let _ = self.pool.add(operation.clone(), true);
            }
        }
        self.start_engine(now, &logged);
        self.drain_engine();
    }

    pub(super) fn check_pool(&mut self, now: Duration, application: &mut impl Application) {
        let (own, refused) = self.pool.check(|operation| application.is_valid(operation));
        self.actions.extend(refused.into_iter().map(Action::Refused));
        if self.pool.oldest().is_some() {
            self.retry_at.get_or_insert(now + self.timing.retry);
        }
        // The proposal will wake the others. If none comes, the retry goes to everyone.
        if !own.is_empty() {
            let proposer = self.ballot.proposer(self.engine.as_ref().map_or(0, Engine::round));
            self.send([proposer], Message::Operations(within_a_batch(own)));
        }
    }

    pub(super) fn receive_voting(
        &mut self,
        now: Duration,
        from: MemberKey,
        message: Message,
        application: &mut impl Application,
    ) {
        let Some(height) = message.voting_height() else { return };
        if height < self.ballot.height {
            return self.peers.remind(now, &from);
        }
        if height > self.ballot.height {
            self.peers.suspect_ahead(&from, height - 1);
            if height - self.ballot.height <= HEIGHTS_HELD {
                self.held.keep(from, message);
            }
            return;
        }
        if let Message::Proposal(statement, _) | Message::Vote(statement) = &message
            && self.engine.as_ref().is_some_and(|engine| engine.ignores(statement))
        {
            return;
        }
        if !self.is_member() {
            return;
        }
        let Some(input) = self.ballot.check(message, |batch| judge(batch, application)) else {
            return tracing::debug!(%from, height, "dropped a voting message that did not check out");
        };
        if self.engine.is_none() {
            if !self.is_woken_by(from, &input) {
                return;
            }
            self.wake(now, application);
        }
        self.feed(now, input);
    }

    fn is_woken_by(&mut self, from: MemberKey, input: &Input) -> bool {
        match input {
            Input::Proposal { batch, is_valid: true, .. } => {
                // If the proposer told only us, it falls to us to wake the others.
                let _ = self.pool.add(batch.operations[0].clone(), false);
                true
            }
            Input::Proposal { .. } => false,
            Input::Vote(vote) => {
                self.voters_heard.insert(vote.signer);
                let is_woken = self.voters_heard.len() > self.ballot.members.faults();
                if !is_woken {
                    self.held.keep(from, Message::Vote(*vote));
                }
                is_woken
            }
            _ => true,
        }
    }

    /// Does whatever waiting operations or the time call for. Returns whether there was anything.
    pub(super) fn advance_voting(
        &mut self,
        now: Duration,
        application: &mut impl Application,
    ) -> bool {
        if self.engine.is_none() && self.is_member() && self.pool.oldest().is_some() {
            self.wake(now, application);
        } else if let Some(input) = self.own_batch(application) {
            self.feed(now, input);
        } else if let Some((_, timeout)) =
            self.engine.as_ref().and_then(Engine::next_timeout).filter(|(at, _)| *at <= now)
        {
            self.feed(now, timeout);
        } else if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.retry(now);
        } else {
            return false;
        }
        true
    }

    fn wake(&mut self, now: Duration, application: &mut impl Application) {
        self.check_pool(now, application);
        if let Some(operation) = self.pool.oldest() {
            self.append(Entry::Woken(operation.clone()));
        }
        self.start_engine(now, &[]);
        self.release_held();
    }

    fn start_engine(&mut self, now: Duration, logged: &[Entry]) {
        let (ballot, signer) = (self.ballot.clone(), self.signer.clone());
        self.engine = Some(Engine::start(now, ballot, signer, self.timing, logged));
        self.retry_at.get_or_insert(now + self.timing.retry);
    }

    fn own_batch(&self, application: &mut impl Application) -> Option<Input> {
        let round = self.engine.as_ref().filter(|engine| engine.wants_batch())?.round();
        let candidates = Some(self.pool.next_batch()).filter(|batch| !batch.is_empty())?;
        let outcome = application.execute(&candidates)?;
        assert!(
            outcome.summary.len() <= MAX_SUMMARY_BYTES,
            "the application's summary is too long"
        );
        let accepted = candidates.into_iter().zip(outcome.accepted).filter(|(_, is_in)| *is_in);
        let operations: Vec<_> = accepted.map(|(operation, _)| operation).collect();
        let (height, parent, author) = (self.ballot.height, self.ballot.parent, self.signer.key());
        (!operations.is_empty()).then(|| Input::OwnBatch {
            round,
            batch: Batch::new(
                height,
                parent,
                author,
                operations,
                outcome.summary,
                outcome.next_members,
            ),
        })
    }

    fn retry(&mut self, now: Duration) {
        let waiting = self.pool.next_batch();
        if self.engine.is_some() || !waiting.is_empty() {
            self.retry_at = Some(now + self.timing.retry);
        }
        if !waiting.is_empty() {
            self.send_to_members(Message::Operations(waiting));
        }
        if let Some(engine) = &mut self.engine {
            engine.repeat(now);
            self.drain_engine();
        }
    }

    fn feed(&mut self, now: Duration, input: Input) {
        if let Some(engine) = &mut self.engine {
            engine.feed(now, input);
            self.drain_engine();
        }
    }

    fn drain_engine(&mut self) {
        let Some(output) = self.engine.as_mut().map(Engine::take_output) else { return };
        output.entries.into_iter().for_each(|entry| self.append(entry));
        output.messages.into_iter().for_each(|message| self.send_to_members(message));
        self.actions.extend(output.evidence.into_iter().map(Action::Evidence));
        if let Some(decision) = output.decision {
            // A sole member has sent nothing, and so flushed nothing. Its own votes are the whole
            // certificate, and after a crash it could decide otherwise.
            self.sync();
            self.commit(decision);
        }
    }
}

/// A batch is valid if every operation is accepted, and they lead where its header says.
fn judge(batch: &Batch, application: &mut impl Application) -> Option<bool> {
    let outcome = application.execute(&batch.operations)?;
    Some(
        outcome.accepted == vec![true; batch.operations.len()]
            && outcome.summary == batch.header.summary
            && outcome.next_members == batch.header.next_members,
    )
}
