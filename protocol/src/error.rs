//! What can go wrong, sorted by whose fault it is.

use std::io;
use std::path::{Path, PathBuf};

use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

use crate::levels::Level;

/// Why something could not be done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller gave an invalid argument.
    #[error("{0}")]
    Invalid(String),
    /// The bucket has no such object.
    #[error("there is no such object")]
    NotFound,
    /// A node refused the request.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Too few nodes answered. If this ends a write, the write may yet take effect.
    #[error("the network is unavailable: {0}")]
    Unavailable(String),
    /// The nodes that answered had neither an intact copy nor enough intact shards.
    #[error("too few shards of segment {0} can be reached, and no intact copy")]
    Unreadable(Id),
    /// The object was overwritten or deleted during the read, and its data has been erased.
    #[error("the object was overwritten or deleted while it was being read")]
    Replaced,
    /// The condition of a conditional write was not met. Nothing has changed.
    #[error("the object is not as the write required")]
    Unmet,
    /// A reply failed the client's own checks, such as the owner's signature or decryption. Enough
    /// nodes gave the same wrong reply for it to get that far.
    #[error("the network returned data that the owner did not write")]
    Forged,
    /// The caller's own reader or writer failed.
    #[error(transparent)]
    Stream(io::Error),
    /// A file in the home directory could not be used.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file's path.
        path: PathBuf,
        /// The I/O error.
        cause: io::Error,
    },
    /// The home directory is not in the state that the operation needs.
    #[error("{0}")]
    Setup(String),
    /// The feature needs a higher protocol level than the network has.
    #[error(
        "{feature} needs protocol level {level}; install this release on every node, and then run `datacube upgrade`"
    )]
    NeedsUpgrade {
        /// What was asked for.
        feature: &'static str,
        /// The level that it needs.
        level: u16,
    },
    /// An operator's command is not safe in the network's present state. Nothing has changed.
    #[error("{0}; nothing has changed")]
    Declined(String),
    /// The owner's cloud bucket, which the `private` class needs, could not be used.
    #[error(transparent)]
    Cloud(#[from] datacube_storage::cloud::Error),
    /// This node's store failed.
    #[error(transparent)]
    Store(#[from] datacube_storage::Error),
}

impl Error {
    /// For `map_err`: a failure of the file at `path`.
    #[doc(hidden)]
    pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }
}

/// A node's reason for refusing a request. It carries no text of the node's choosing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Refusal {
    /// The request named another network.
    #[error("that node belongs to another network")]
    ForeignNetwork,
    /// The caller's key was never admitted.
    #[error("this key is not a member of the network; join with an invitation first")]
    Stranger,
    /// Someone has joined with this invitation already.
    #[error("the invitation has already been used")]
    UsedInvitation,
    /// A request, signature, invitation or change of members is not acceptable.
    #[error(transparent)]
    Invalid(#[from] datacube_overlay::Error),
    /// The bucket is someone else's.
    #[error("the bucket belongs to another owner")]
    NotOwner,
    /// No bucket has that name.
    #[error("there is no such bucket")]
    NoSuchBucket,
    /// The upload is not open: its lease has expired or dates from before a failover, or the upload
    /// has ended in another way, or it was never opened.
    #[error(
        "the upload was given up, since it was out of touch or its cluster was replaced; try again"
    )]
    NoLease,
    /// Another write to the same name took this version.
    #[error("other writes to the same name kept coming first")]
    Superseded,
    /// The bytes do not match the record that came with them.
    #[error("the data does not match its record")]
    Mismatch,
    /// The node is at its capacity, or its disk is full.
    #[error("a node has no room: it is at its capacity, or its disk is full")]
    Full,
    /// The node does not have the role that the request needs, or the request is based on a view or
    /// a version that is not the current one.
    #[error("the request is out of step with the cluster")]
    OutOfStep,
    /// The node has not caught up with what the caller has seen.
    #[error("the node is still catching up")]
    Behind,
    /// The node has too much to do.
    #[error("the node is busy")]
    Busy,
    /// The cluster's voters did not reach agreement in time.
    #[error("the core cannot reach agreement, for too few of its members are up")]
    Stalled,
    /// The node does not have the requested data.
    #[error("the node does not hold that data")]
    Missing,
    /// The node's disk failed, or what it holds is damaged.
    #[error("the node's disk failed")]
    Disk,
    /// The node has left the network, and cannot come back without a new invitation.
    #[error("this node has left the network")]
    Retired,
    /// The node or the owner has been evicted from the network.
    #[error("this key has been evicted from the network")]
    Evicted,
    /// The bucket has objects or open multipart uploads, and so cannot be deleted.
    #[error("the bucket is not empty")]
    NotEmpty,
    /// The node holds as much of this owner's data as its operator allows any one owner.
    #[error("a node holds as much of this owner's data as its quota allows")]
    Quota,
    /// The version has a legal hold, or a retention that has not ended.
    #[error("the version is locked")]
    Locked,
}

impl Refusal {
    /// Whether a later retry could give another answer without anyone intervening.
    #[doc(hidden)]
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::OutOfStep
                | Self::Behind
                | Self::Busy
                | Self::Stalled
                | Self::Missing
                | Self::Disk
        )
    }

    /// Whether the reason is lack of space, either on the whole node or in one owner's quota.
    #[doc(hidden)]
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Full | Self::Quota)
    }

    /// The refusal of a request whose reply would need `level`, or which is itself of a `level` that
    /// the node does not support.
    #[doc(hidden)]
    pub fn needs(level: Level) -> Self {
        Self::Invalid(datacube_overlay::Error::Version(level.0))
    }

    #[doc(hidden)]
    pub const MALFORMED: Self = Self::Invalid(datacube_overlay::Error::Malformed);
}

impl From<datacube_storage::Error> for Refusal {
    fn from(error: datacube_storage::Error) -> Self {
        if matches!(error, datacube_storage::Error::Full) {
            return Self::Full;
        }
        // The peer learns only that the disk failed, so log the cause for the operator.
        tracing::warn!("the store failed: {error}");
        Self::Disk
    }
}

/// Returns `Ok` if `holds` is true, and the refusal `otherwise` if it is false.
pub fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    holds.then_some(()).ok_or(otherwise)
}
