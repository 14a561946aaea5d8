/// Why something was not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller gave no members, or too many.
    #[error("a log needs 1 to {} members", crate::MAX_MEMBERS)]
    MemberCount,
    /// The caller's operation is over [`MAX_OPERATION_BYTES`](crate::MAX_OPERATION_BYTES).
    #[error("the operation is over the limit of {} bytes", crate::MAX_OPERATION_BYTES)]
    TooLarge,
    /// Too many operations are waiting. Try again after the next decision.
    #[error("too many operations are waiting for agreement")]
    Busy,
    /// Whoever supplied this proof is faulty.
    #[error("invalid proof: {0}")]
    Forged(&'static str),
}
