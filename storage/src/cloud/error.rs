//! The failures of a cloud. They need no HTTP stack, so they exist without the `cloud` feature.

/// How often a failed request is repeated.
pub(super) const RETRIES: usize = 5;

/// Why a cloud could not be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are not enough to try. No connection was made.
    #[error("{0}")]
    Settings(String),
    /// It does not accept the keys, or they do not allow this.
    #[error(
        "the cloud refused the keys ({0}); check the access key, the secret key and what they allow"
    )]
    Denied(String),
    /// It has no such bucket.
    #[error("the cloud has no such bucket; make it, or check its name and region")]
    NoBucket,
    /// It kept asking for fewer requests.
    #[error(
        "the cloud is throttling requests, and still was after {RETRIES} retries; try again later"
    )]
    Throttled,
    /// It did not answer.
    #[error("the cloud cannot be reached ({0}); check its endpoint")]
    Unreachable(String),
    /// It answered with some other failure.
    #[error("the cloud failed ({0})")]
    Failed(String),
    /// What is wanted is in another owner's cloud, whose keys only that owner has.
    #[error(
        "too few of its shards are on nodes, and the rest are in its owner's cloud; ask its owner to run `datacube repair`"
    )]
    Foreign,
}
