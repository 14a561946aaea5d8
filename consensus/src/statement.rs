//! The one thing that members sign: a stand on a batch, at one step of one round.

use std::fmt;

use datacube_signature::is_signed;
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use crate::{BatchId, Error, MemberKey};

/// Names a log. Every signature covers it, so none can be carried over to another log. Derive it
/// from whatever sets your logs apart, such as a network and an incarnation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogId(pub [u8; 32]);

/// The steps of a round, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Step {
    /// One member offers a batch.
    Propose,
    /// Each member says whether it could accept it.
    Prevote,
    /// Each member says whether a quorum could.
    Precommit,
}

/// What a [`Statement`] says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// The height being decided.
    pub height: u64,
    /// The attempt at that height, counting from 0.
    pub round: u32,
    /// The step of that round.
    pub step: Step,
    /// The batch proposed or voted for, or `None` for a vote against.
    pub batch: Option<BatchId>,
    /// In a proposal, the earlier round in which a quorum prevoted for the same batch.
    pub valid_round: Option<u32>,
}

impl Claim {
    pub(crate) fn vote(height: u64, round: u32, step: Step, batch: Option<BatchId>) -> Self {
        Self { height, round, step, batch, valid_round: None }
    }

    fn signed_bytes(&self, log: &LogId) -> Vec<u8> {
        [
            &b"datacube consensus 1: a statement"[..],
            &log.0,
            &self.height.to_le_bytes(),
            &self.round.to_le_bytes(),
            &[self.step as u8, self.batch.is_some().into(), self.valid_round.is_some().into()],
            &self.batch.map_or([0; 32], |id| id.0),
            &self.valid_round.unwrap_or(0).to_le_bytes(),
        ]
        .concat()
    }
}

/// An Ed25519 signature, in halves because serde stops at arrays of 32.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Signature([u8; 32], [u8; 32]);

/// A signed [`Claim`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// What is said.
    pub claim: Claim,
    /// Who says it.
    pub signer: MemberKey,
    pub(crate) signature: Signature,
}

impl Statement {
    /// Checks the signature.
    pub fn verify(&self, log: &LogId) -> Result<(), Error> {
        let signature =
            ed25519_dalek::Signature::from_components(self.signature.0, self.signature.1);
        is_signed(&self.signer.0, &self.claim.signed_bytes(log), &signature)
            .then_some(())
            .ok_or(Error::Forged("a signature does not verify"))
    }
}

/// A replica's secret key, tied to one log.
#[derive(Clone)]
pub struct Signer {
    log: LogId,
    secret: SigningKey,
}

impl Signer {
    /// The signer for `log` with this Ed25519 secret key.
    pub fn new(log: LogId, secret: &[u8; 32]) -> Self {
        Self { log, secret: SigningKey::from_bytes(secret) }
    }

    /// The public key.
    pub fn key(&self) -> MemberKey {
        MemberKey(self.secret.verifying_key().to_bytes())
    }

    /// Signs `claim`. A [`Replica`](crate::Replica) does its own signing; to sign beside it is to
    /// equivocate.
    pub fn sign(&self, claim: Claim) -> Statement {
        let signature = datacube_signature::sign(&self.secret, &claim.signed_bytes(&self.log));
        let signature = Signature(*signature.r_bytes(), *signature.s_bytes());
        Statement { claim, signer: self.key(), signature }
    }

    pub(crate) fn log(&self) -> &LogId {
        &self.log
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer({})", self.key())
    }
}

/// Proof that a member said two things at one step, which no honest member does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Equivocation(pub(crate) Box<[Statement; 2]>);

impl Equivocation {
    /// Checks the proof, and returns the member that it convicts.
    pub fn verify(&self, log: &LogId) -> Result<MemberKey, Error> {
        let [first, second] = &*self.0;
        let slot = |s: &Statement| (s.signer, s.claim.height, s.claim.round, s.claim.step);
        if slot(first) != slot(second) || first.claim == second.claim {
            return Err(Error::Forged("the two statements do not conflict"));
        }
        first.verify(log).and(second.verify(log)).map(|()| first.signer)
    }

    /// The two statements.
    pub fn statements(&self) -> &[Statement; 2] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOG: LogId = LogId([1; 32]);

    #[test]
    fn a_signature_is_pinned_and_holds_for_one_log_only() {
        let vote = Signer::new(LOG, &[2; 32]).sign(Claim::vote(3, 4, Step::Prevote, None));
        assert_eq!(format!("{:?}", BatchId(vote.signature.1)), "7948be5f");
        assert_eq!(vote.verify(&LOG), Ok(()));
        assert!(vote.verify(&LogId([9; 32])).is_err());
    }

    #[test]
    fn only_two_signed_claims_for_one_step_convict() {
        let signer = Signer::new(LOG, &[2; 32]);
        let vote = |round, batch| signer.sign(Claim::vote(3, round, Step::Prevote, batch));
        let (nil, other) = (vote(0, None), Some(BatchId([0; 32])));
        let verdict = |second| Equivocation(Box::new([nil, second])).verify(&LOG);
        assert_eq!(verdict(vote(0, other)), Ok(signer.key()));
        assert!(verdict(nil).is_err());
        assert!(verdict(vote(1, other)).is_err());
        assert!(verdict(Statement { signature: nil.signature, ..vote(0, other) }).is_err());
    }
}
