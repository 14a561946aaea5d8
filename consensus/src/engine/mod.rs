//! The voting at one height. This is the only module that knows Malachite.

mod context;
mod effects;
mod input;
mod timers;
mod witness;

use std::time::Duration;

use malachite::{LocallyProposedValue, Params, ProposedValue, State, ThresholdParams};
use malachite_types::{
    SignedMessage, ThresholdParam, Timeout, Validity, ValueOrigin, ValuePayload,
    VoteExtensionPolicy,
};

use self::context::{Context, Height, Voter, Voters};
use self::effects::Effects;
pub(crate) use self::input::{Ballot, Entry, Input};
use self::timers::Timers;
pub use self::timers::Timing;
use self::witness::Witness;
use crate::{Certificate, Decision, Equivocation, Message, Signer, Statement, Step};

/// What the engine has produced. The entries must be durable before the messages are sent.
#[derive(Default)]
pub(crate) struct Output {
    pub(crate) entries: Vec<Entry>,
    pub(crate) messages: Vec<Message>,
    pub(crate) evidence: Vec<Equivocation>,
    pub(crate) decision: Option<Decision>,
}

pub(crate) struct Engine {
    ballot: Ballot,
    state: State<Context>,
    effects: Effects,
    witness: Witness,
    output: Output,
    /// Set when a replay contradicts the log. To go on might be to equivocate.
    halted: bool,
}

impl Engine {
    /// Starts the height, or resumes it from the entries that were logged for it.
    pub(crate) fn start(
        now: Duration,
        ballot: Ballot,
        signer: Signer,
        timing: Timing,
        logged: &[Entry],
    ) -> Self {
        let context = Context { first_proposer: ballot.first_proposer };
        let (height, voters) = (Height(ballot.height), Voters::from(&ballot.members));
        // Malachite's thresholds are "more than this fraction".
        let more_than =
            |count: usize| ThresholdParam::new(count as u64, ballot.members.keys().len() as u64);
        let params = Params {
            address: Voter(signer.key()),
            threshold_params: ThresholdParams {
                quorum: more_than(ballot.members.quorum() - 1),
                honest: more_than(ballot.members.faults()),
            },
            // The other choice would take every proposal for valid.
            value_payload: ValuePayload::ProposalAndParts,
            enabled: true,
        };
        let mut engine = Self {
            // Only inputs of this height are fed, so Malachite's queue needs no room.
            state: State::new(context.clone(), height, voters.clone(), params, 0, 0),
            effects: Effects {
                signer,
                context,
                timers: Timers::new(timing),
                took_effect: false,
                signed: Vec::new(),
                outgoing: Vec::new(),
                offered: Vec::new(),
                wants_batch: false,
                decided: None,
            },
            ballot,
            witness: Witness::default(),
            output: Output::default(),
            halted: false,
        };
        let policy = VoteExtensionPolicy::Disabled;
        engine.process(now, malachite::Input::StartHeight(height, voters, false, None, policy));
        engine.replay(now, logged);
        engine
    }

    fn replay(&mut self, now: Duration, logged: &[Entry]) {
        let own_vote = |entry: &Entry| match entry {
            Entry::Signed(vote) => Some(malachite::Input::Vote(context::to_vote(vote))),
            _ => None,
        };
        self.state.index_wal_entries(&logged.iter().filter_map(own_vote).collect::<Vec<_>>());
        for entry in logged {
            if let Entry::Input(input) = entry {
                self.apply(now, input);
            }
        }
        // The index stays until the height ends. If part of the log has rotted, the replay stops
        // short of some vote that was cast, and the index is what keeps that vote from changing.
    }

    pub(crate) fn round(&self) -> u32 {
        self.state.round().as_u32().unwrap_or(0)
    }

    /// Whether it is this replica's turn to propose, and it has not.
    pub(crate) fn wants_batch(&self) -> bool {
        self.effects.wants_batch && self.state.driver.step_is_propose() && !self.halted
    }

    /// Whether checking and feeding this statement would be wasted work. One from far in the future
    /// is dropped so that a member cannot fill the log; a `Round` message gets us there if it is real.
    pub(crate) fn ignores(&self, statement: &Statement) -> bool {
        statement.claim.round > self.round().saturating_add(malachite::MAX_FUTURE_ROUND_LOOKAHEAD)
            || self.witness.has_heard(statement)
    }

    pub(crate) fn next_timeout(&self) -> Option<(Duration, Input)> {
        let (deadline, round, step) = self.effects.timers.next()?;
        Some((deadline, Input::Timeout { round, step }))
    }

    pub(crate) fn feed(&mut self, now: Duration, input: Input) {
        if self.apply(now, &input) {
            self.output.entries.push(Entry::Input(input));
        }
    }

    /// Says again what it last said.
    pub(crate) fn repeat(&mut self, now: Duration) {
        self.effects.outgoing.extend(self.effects.offered.iter().cloned());
        self.process(
            now,
            malachite::Input::TimeoutElapsed(Timeout::rebroadcast(self.state.round())),
        );
    }

    pub(crate) fn take_output(&mut self) -> Output {
        let mut output = std::mem::take(&mut self.output);
        output.entries.extend(self.effects.signed.drain(..).map(Entry::Signed));
        output.messages.extend(self.effects.outgoing.drain(..).filter(|_| !self.halted));
        output.decision = self.decision();
        output
    }

    fn decision(&self) -> Option<Decision> {
        let (proof, (_, value)) = (self.effects.decided.as_ref()?, self.state.decided_value()?);
        let signatures = proof.commit_signatures.iter().map(|s| (s.address.0, s.signature));
        let certificate = Certificate {
            header: value.batch.header.clone(),
            round: proof.round.as_u32()?,
            signatures: signatures.collect(),
        };
        assert!(
            certificate.signatures.len() >= self.ballot.members.quorum(),
            "decided without a quorum"
        );
        Some(Decision { certificate, operations: value.batch.operations.clone() })
    }

    /// Returns whether the input took effect.
    fn apply(&mut self, now: Duration, input: &Input) -> bool {
        use malachite::Input as Core;
        self.effects.took_effect = false;
        let first = match input {
            Input::Proposal { statement, batch, .. } => {
                let proposal = self.ballot.proposal(statement, batch);
                Some(Core::Proposal(SignedMessage::new(proposal, statement.signature)))
            }
            Input::Vote(vote) => Some(Core::Vote(context::to_vote(vote))),
            Input::Polka(votes) => self.ballot.polka_certificate(votes).map(Core::PolkaCertificate),
            Input::Round(votes) => self.ballot.round_certificate(votes).map(Core::RoundCertificate),
            &Input::Timeout { round, step } => {
                self.effects.timers.cancel(round, step);
                Some(Core::TimeoutElapsed(match step {
                    Step::Propose => Timeout::propose(round.into()),
                    Step::Prevote => Timeout::prevote(round.into()),
                    Step::Precommit => Timeout::precommit(round.into()),
                }))
            }
            Input::OwnBatch { round, batch } => {
                self.effects.wants_batch = false;
                let (height, value) = (Height(self.ballot.height), batch.clone().into());
                Some(Core::Propose(LocallyProposedValue::new(height, (*round).into(), value)))
            }
        };
        first.into_iter().for_each(|first| self.process(now, first));
        if !self.effects.took_effect {
            return false;
        }
        if let Input::Proposal { statement, batch, is_valid } = input {
            let context::Proposal { height, round, value, valid_round, proposer } =
                self.ballot.proposal(statement, batch);
            let validity = Validity::from_bool(*is_valid);
            let verdict = ProposedValue { height, round, valid_round, proposer, value, validity };
            self.process(now, Core::ProposedValue(verdict, ValueOrigin::Consensus));
        }
        let caught =
            input.statements().iter().filter_map(|&statement| self.witness.hear(statement));
        self.output.evidence.extend(caught);
        true
    }

    fn process(&mut self, now: Duration, input: malachite::Input<Context>) {
        if self.halted || self.effects.decided.is_some() {
            return;
        }
        let result: Result<(), malachite::Error<Context>> = malachite::process!(
            input: input,
            state: &mut self.state,
            metrics: &(),
            with: effect => Ok::<_, std::convert::Infallible>(self.effects.answer(now, effect))
        );
        if let Err(error) = result {
            self.halted = matches!(error, malachite::Error::ReplayDivergence(..));
            tracing::warn!(
                height = self.ballot.height,
                halted = self.halted,
                "voting failed: {error}"
            );
        }
    }
}
