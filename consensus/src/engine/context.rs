//! Our types, dressed in Malachite's traits.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use malachite_types as m;
use malachite_types::{NilOrVal, Round};

use crate::statement::Signature;
use crate::{Batch, BatchId, Claim, MemberKey, Members, Statement, Step};

/// Knows the proposer of round 0. Later rounds rotate through the members from there.
#[derive(Debug, Clone)]
pub(super) struct Context {
    pub(super) first_proposer: usize,
}

impl m::Context for Context {
    type Address = Voter;
    type Height = Height;
    type ProposalPart = Unused;
    type Proposal = Proposal;
    type Validator = Voter;
    type ValidatorSet = Voters;
    type Timeouts = m::LinearTimeouts;
    type Value = Value;
    type Vote = Vote;
    type Extension = ();
    type SigningScheme = Unused;

    fn select_proposer<'a>(&self, voters: &'a Voters, _: Height, round: Round) -> &'a Voter {
        &voters.0[turn(self.first_proposer, round.as_u32().unwrap_or(0), voters.0.len())]
    }

    fn new_proposal(
        &self,
        height: Height,
        round: Round,
        value: Value,
        valid_round: Round,
        proposer: Voter,
    ) -> Proposal {
        Proposal { height, round, value, valid_round, proposer }
    }

    fn new_prevote(
        &self,
        height: Height,
        round: Round,
        value: NilOrVal<ValueId>,
        voter: Voter,
    ) -> Vote {
        Vote { kind: m::VoteType::Prevote, height, round, value, voter }
    }

    fn new_precommit(
        &self,
        height: Height,
        round: Round,
        value: NilOrVal<ValueId>,
        voter: Voter,
    ) -> Vote {
        Vote { kind: m::VoteType::Precommit, height, round, value, voter }
    }
}

/// The place among `count` members of the proposer of `round`.
pub(super) fn turn(first_proposer: usize, round: u32, count: usize) -> usize {
    (first_proposer + round as usize % count) % count
}

macro_rules! display_as_debug {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&self.0, f)
            }
        }
    )*};
}
display_as_debug!(Height, Voter, ValueId);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Height(pub(super) u64);

impl m::Height for Height {
    const ZERO: Self = Self(0);
    const INITIAL: Self = Self(1);

    fn increment_by(&self, n: u64) -> Self {
        Self(self.0.saturating_add(n))
    }

    fn decrement_by(&self, n: u64) -> Option<Self> {
        self.0.checked_sub(n).map(Self)
    }

    fn as_u64(&self) -> u64 {
        self.0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Voter(pub(super) MemberKey);

impl m::Address for Voter {}

impl m::Validator<Context> for Voter {
    fn address(&self) -> &Voter {
        self
    }

    fn public_key(&self) -> &() {
        &()
    }

    fn voting_power(&self) -> u64 {
        1
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Voters(Arc<[Voter]>);

impl From<&Members> for Voters {
    fn from(members: &Members) -> Self {
        Self(members.keys().iter().copied().map(Voter).collect())
    }
}

impl m::ValidatorSet<Context> for Voters {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn total_voting_power(&self) -> u64 {
        self.0.len() as u64
    }

    fn get_by_address(&self, address: &Voter) -> Option<&Voter> {
        self.0.iter().find(|voter| *voter == address)
    }

    fn get_by_index(&self, index: usize) -> Option<&Voter> {
        self.0.get(index)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ValueId(pub(super) BatchId);

/// A batch with its id worked out. Malachite clones and compares values freely.
#[derive(Debug, Clone)]
pub(super) struct Value {
    id: ValueId,
    pub(super) batch: Arc<Batch>,
}

impl From<Batch> for Value {
    fn from(batch: Batch) -> Self {
        Self { id: ValueId(batch.header.id()), batch: Arc::new(batch) }
    }
}

impl m::Value for Value {
    type Id = ValueId;

    fn id(&self) -> ValueId {
        self.id
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Value {}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Proposal {
    pub(super) height: Height,
    pub(super) round: Round,
    pub(super) value: Value,
    pub(super) valid_round: Round,
    pub(super) proposer: Voter,
}

impl Proposal {
    pub(super) fn claim(&self) -> Claim {
        Claim {
            height: self.height.0,
            round: self.round.as_u32().unwrap_or(0),
            step: Step::Propose,
            batch: Some(self.value.id.0),
            valid_round: self.valid_round.as_u32(),
        }
    }
}

impl m::Proposal<Context> for Proposal {
    fn height(&self) -> Height {
        self.height
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn take_value(self) -> Value {
        self.value
    }

    fn pol_round(&self) -> Round {
        self.valid_round
    }

    fn validator_address(&self) -> &Voter {
        &self.proposer
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Vote {
    pub(super) kind: m::VoteType,
    height: Height,
    round: Round,
    pub(super) value: NilOrVal<ValueId>,
    pub(super) voter: Voter,
}

impl Vote {
    pub(super) fn claim(&self) -> Claim {
        let step = match self.kind {
            m::VoteType::Prevote => Step::Prevote,
            m::VoteType::Precommit => Step::Precommit,
        };
        let batch = match self.value {
            NilOrVal::Val(id) => Some(id.0),
            NilOrVal::Nil => None,
        };
        Claim::vote(self.height.0, self.round.as_u32().unwrap_or(0), step, batch)
    }
}

pub(super) fn to_vote(statement: &Statement) -> m::SignedVote<Context> {
    let Claim { height, round, step, batch, .. } = statement.claim;
    let vote = Vote {
        kind: if step == Step::Prevote { m::VoteType::Prevote } else { m::VoteType::Precommit },
        height: Height(height),
        round: round.into(),
        value: batch.map_or(NilOrVal::Nil, |id| NilOrVal::Val(ValueId(id))),
        voter: Voter(statement.signer),
    };
    m::SignedMessage::new(vote, statement.signature)
}

pub(super) fn from_vote(vote: m::SignedVote<Context>) -> Statement {
    Statement { claim: vote.claim(), signer: vote.voter.0, signature: vote.signature }
}

impl m::Vote<Context> for Vote {
    fn height(&self) -> Height {
        self.height
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &NilOrVal<ValueId> {
        &self.value
    }

    fn take_value(self) -> NilOrVal<ValueId> {
        self.value
    }

    fn vote_type(&self) -> m::VoteType {
        self.kind
    }

    fn validator_address(&self) -> &Voter {
        &self.voter
    }

    fn extension(&self) -> Option<&m::SignedExtension<Context>> {
        None
    }

    fn take_extension(&mut self) -> Option<m::SignedExtension<Context>> {
        None
    }

    fn extend(self, _: m::SignedExtension<Context>) -> Self {
        self
    }
}

/// Fills the parts of the context that only Malachite's own networking uses.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Unused;

impl m::ProposalPart<Context> for Unused {
    fn is_first(&self) -> bool {
        true
    }

    fn is_last(&self) -> bool {
        true
    }
}

impl m::SigningScheme for Unused {
    type DecodingError = &'static str;
    type Signature = Signature;
    type PublicKey = ();
    type PrivateKey = ();

    fn decode_signature(_: &[u8]) -> Result<Signature, &'static str> {
        Err("Malachite's encoding is not used")
    }

    fn encode_signature(_: &Signature) -> Vec<u8> {
        Vec::new()
    }

    fn decode_public_key(_: &[u8]) -> Result<(), &'static str> {
        Ok(())
    }

    fn encode_public_key(_: &()) -> Vec<u8> {
        Vec::new()
    }
}
