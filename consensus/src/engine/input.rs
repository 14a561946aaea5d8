//! What may enter the engine, and the checks on the way in.

use bytes::Bytes;
use malachite_types as m;
use serde::{Deserialize, Serialize};

use super::context::{self, Context, Height, ValueId, Voter, turn};
use crate::certificate::verify_votes;
use crate::{Batch, BatchId, Claim, LogId, MemberKey, Members, Message, Statement, Step};

/// A proposer keeps its turn while its batches are decided, so that a dead member does not stall
/// every few heights. The turn moves on this often all the same, so that none can censor for long.
const HEIGHTS_PER_TURN: u64 = 32;

/// Everything fixed about one height before voting starts.
#[derive(Debug, Clone)]
pub(crate) struct Ballot {
    pub(crate) log: LogId,
    pub(crate) height: u64,
    pub(crate) parent: BatchId,
    pub(crate) members: Members,
    pub(crate) first_proposer: usize,
}

/// Something that drives voting. One from a peer is made only by [`Ballot::check`], so its
/// signatures are known to be good.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Input {
    Proposal { statement: Statement, batch: Batch, is_valid: bool },
    Vote(Statement),
    Polka(Vec<Statement>),
    Round(Vec<Statement>),
    Timeout { round: u32, step: Step },
    OwnBatch { round: u32, batch: Batch },
}

/// What goes into the write-ahead log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Entry {
    /// The operation that started the height. Without it, a replica that restarted would be left
    /// voting alone, with nothing to wake the others by.
    Woken(Bytes),
    /// Voting is a function of its inputs, so replaying them casts the same votes again.
    Input(Input),
    /// A vote that was cast. Should a replay ever come out differently, the replica stops voting.
    Signed(Statement),
}

impl Input {
    pub(super) fn statements(&self) -> &[Statement] {
        match self {
            Self::Proposal { statement, .. } | Self::Vote(statement) => {
                std::slice::from_ref(statement)
            }
            Self::Polka(votes) | Self::Round(votes) => votes,
            Self::Timeout { .. } | Self::OwnBatch { .. } => &[],
        }
    }
}

impl Ballot {
    pub(crate) fn first(log: LogId, members: Members) -> Self {
        Self { log, height: 1, parent: BatchId(log.0), members, first_proposer: 0 }
    }

    pub(crate) fn after(log: LogId, decided: &crate::Header) -> Self {
        let (height, members) = (decided.height + 1, decided.next_members.clone());
        let author = members.keys().partition_point(|key| *key < decided.author);
        let first_proposer = author + usize::from(height.is_multiple_of(HEIGHTS_PER_TURN));
        Self { log, height, parent: decided.id(), members, first_proposer }
    }

    pub(crate) fn proposer(&self, round: u32) -> MemberKey {
        self.members.keys()[turn(self.first_proposer, round, self.members.keys().len())]
    }

    /// Turns a message of this height into an input, unless it is malformed or forged. `judge` says
    /// whether a batch is valid, if it can tell.
    pub(crate) fn check(
        &self,
        message: Message,
        judge: impl FnOnce(&Batch) -> Option<bool>,
    ) -> Option<Input> {
        match message {
            Message::Proposal(statement, batch) => {
                self.is_proposal(&statement, &batch).then_some(())?;
                let follows =
                    (batch.header.height, batch.header.parent) == (self.height, self.parent);
                let is_valid = follows && judge(&batch)?;
                Some(Input::Proposal { statement, batch, is_valid })
            }
            Message::Vote(vote) => self.are_votes(&[vote], 1).then_some(Input::Vote(vote)),
            Message::Polka(votes) => {
                let claim = votes.first()?.claim;
                let agree = votes.iter().all(|vote| vote.claim == claim);
                let is_polka = agree && claim.step == Step::Prevote && claim.batch.is_some();
                (is_polka && self.are_votes(&votes, self.members.quorum()))
                    .then_some(Input::Polka(votes))
            }
            Message::Round(votes) => {
                self.are_votes(&votes, self.members.faults() + 1).then_some(Input::Round(votes))
            }
            _ => None,
        }
    }

    fn is_proposal(&self, statement: &Statement, batch: &Batch) -> bool {
        let Claim { height, round, step, batch: id, valid_round } = statement.claim;
        (height, step) == (self.height, Step::Propose)
            && statement.signer == self.proposer(round)
            // The author has the next turn, so a new batch must not name someone else.
            && valid_round.map_or(batch.header.author == statement.signer, |earlier| earlier < round)
            && id == Some(batch.header.id())
            && statement.verify(&self.log).is_ok()
            && batch.header.covers(&batch.operations)
    }

    /// Whether these are votes of one round, by at least `needed` members.
    fn are_votes(&self, votes: &[Statement], needed: usize) -> bool {
        let fits = |Statement { claim, .. }: &Statement| {
            claim.step != Step::Propose
                && *claim == Claim::vote(self.height, votes[0].claim.round, claim.step, claim.batch)
        };
        votes.iter().all(fits)
            && verify_votes(votes.iter().copied(), &self.log, &self.members, needed).is_ok()
    }

    pub(super) fn polka_certificate(
        &self,
        votes: &[Statement],
    ) -> Option<m::PolkaCertificate<Context>> {
        let claim = votes.first()?.claim;
        let votes = votes.iter().map(context::to_vote).collect();
        Some(m::PolkaCertificate::new(
            Height(self.height),
            claim.round.into(),
            ValueId(claim.batch?),
            votes,
        ))
    }

    pub(super) fn round_certificate(
        &self,
        votes: &[Statement],
    ) -> Option<m::RoundCertificate<Context>> {
        let ends_round = votes.len() >= self.members.quorum()
            && votes.iter().all(|vote| vote.claim.step == Step::Precommit);
        let kind = match ends_round {
            true => m::RoundCertificateType::Precommit,
            false => m::RoundCertificateType::Skip,
        };
        let round = votes.first()?.claim.round.into();
        let votes = votes.iter().map(context::to_vote).collect();
        Some(m::RoundCertificate::new_from_votes(Height(self.height), round, kind, votes))
    }

    pub(super) fn proposal(&self, statement: &Statement, batch: &Batch) -> context::Proposal {
        context::Proposal {
            height: Height(self.height),
            round: statement.claim.round.into(),
            value: batch.clone().into(),
            valid_round: statement.claim.valid_round.into(),
            proposer: Voter(statement.signer),
        }
    }
}
