//! What replicas send to each other and write to their disks. The caller chooses the encoding.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Batch, Decision, Statement};

/// A message between replicas. None carries more than twice
/// [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES) of operations.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Message {
    /// Operations that wait to be decided.
    Operations(Vec<Bytes>),
    /// A round's proposer offers a batch.
    Proposal(Statement, Batch),
    /// A prevote or a precommit.
    Vote(Statement),
    /// The prevotes of a quorum for one batch, which let it be proposed again.
    Polka(Vec<Statement>),
    /// The votes that took the sender to its round.
    Round(Vec<Statement>),
    /// The sender has committed, durably, up to `height`.
    Status {
        /// Its last decision.
        height: u64,
        /// Whether it wants to hear the receiver's.
        reply: bool,
    },
    /// Asks for the decisions after this height.
    Fetch(u64),
    /// Consecutive decisions.
    Decisions(Vec<Decision>),
    /// The sender no longer has the decisions after this height.
    Cut(u64),
}

impl Message {
    /// The height that this is a part of deciding, if it is.
    pub(crate) fn voting_height(&self) -> Option<u64> {
        match self {
            Self::Proposal(statement, _) | Self::Vote(statement) => Some(statement.claim.height),
            Self::Polka(votes) | Self::Round(votes) => Some(votes.first()?.claim.height),
            _ => None,
        }
    }
}
