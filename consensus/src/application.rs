//! The caller's side of the log.

use bytes::Bytes;

use crate::{Decision, Members};

/// What operations mean.
///
/// Answers must depend on the committed state alone, never on a clock or on what this replica
/// happens to have seen, and asking must change nothing. The state changes only when the caller
/// performs an [`Action::Commit`](crate::Action::Commit).
///
/// An operation may be offered again after it was decided, so it must not be valid twice.
pub trait Application {
    /// Whether `operation` would be accepted if it came next.
    fn is_valid(&mut self, operation: &Bytes) -> bool;

    /// Tries `operations` in order, skipping those that it does not accept.
    ///
    /// Returns `None` if it cannot tell just now, say because a read failed. The replica then
    /// withholds its vote, where a wrong "invalid" could not be taken back.
    fn execute(&mut self, operations: &[Bytes]) -> Option<Outcome>;

    /// The decision committed at `height`, for a replica that is catching up. Return `None` once
    /// the log has been cut there, and that replica will ask for a snapshot.
    fn decision(&mut self, height: u64) -> Option<Decision>;
}

/// What some operations would lead to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    pub(crate) accepted: Vec<bool>,
    pub(crate) summary: Bytes,
    pub(crate) next_members: Members,
}

impl Outcome {
    /// `accepted` has an entry for each operation. `summary` and `next_members` describe the state
    /// after the accepted ones, and go into the batch's certificate. Make the summary a digest of
    /// the state, and one certificate will vouch for a snapshot from anyone.
    pub fn new(accepted: Vec<bool>, summary: Bytes, next_members: Members) -> Self {
        Self { accepted, summary, next_members }
    }
}
