//! What can go wrong, sorted by whose fault it is.

use std::io;
use std::path::{Path, PathBuf};

use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

/// Why something could not be done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller asked for something that cannot be.
    #[error("{0}")]
    Invalid(String),
    /// The bucket has no such object.
    #[error("there is no such object")]
    NotFound,
    /// The network said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Too few nodes answered. If this ends a write, the write may yet take effect.
    #[error("the network is unavailable: {0}")]
    Unavailable(String),
    /// Neither a copy nor enough shards could be had, intact, from the nodes that answer.
    #[error("no intact copy of segment {0:.16} can be reached, nor enough of its shards")]
    Unreadable(Id),
    /// The object was overwritten or deleted while it was being read, and its space taken back.
    #[error("the object was overwritten or deleted while it was being read")]
    Replaced,
    /// The name was not bound as the write required, and nothing has changed.
    #[error("the object is not as the write required")]
    Unmet,
    /// So many nodes lied alike that only the owner's signature or key showed it.
    #[error("the network returned data that the owner did not write")]
    Forged,
    /// The caller's own reader or writer failed.
    #[error(transparent)]
    Stream(io::Error),
    /// A file in the home directory could not be used.
    #[error("{}: {cause}", path.display())]
    File {
        /// Which.
        path: PathBuf,
        /// Why.
        cause: io::Error,
    },
    /// The home directory is not in the state that this needs.
    #[error("{0}")]
    Setup(String),
    /// The owner's cloud could not be used, which the `private` class needs.
    #[error(transparent)]
    Cloud(#[from] datacube_storage::cloud::Error),
    /// This node's store failed.
    #[error(transparent)]
    Store(#[from] datacube_storage::Error),
}

impl Error {
    /// For `map_err`: a failure of the file at `path`.
    pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }
}

/// A node's reason for saying no. It carries no text of the node's choosing.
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
    /// The upload's lease has lapsed or is from before a succession, or it has ended in another way, or was never opened.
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
    /// The request is not for a node in this one's role, or rests on a view or version that is not
    /// the current one.
    #[error("the request is out of step with the cluster")]
    OutOfStep,
    /// The node has not caught up with what the caller has seen.
    #[error("the node is still catching up")]
    Behind,
    /// The node has too much to do.
    #[error("the node is busy")]
    Busy,
    /// The core did not decide in time.
    #[error("the core cannot reach agreement, for too few of its members are up")]
    Stalled,
    /// The node does not have that.
    #[error("the node does not hold that data")]
    Missing,
    /// The node's disk failed, or what it holds is damaged.
    #[error("the node's disk failed")]
    Disk,
    /// The node has left the network, and cannot come back without a new invitation.
    #[error("this node has left the network")]
    Retired,
    /// The node or the owner has been put out of the network.
    #[error("this key has been evicted from the network")]
    Evicted,
    /// The bucket has objects, or uploads in parts, and so cannot be deleted.
    #[error("the bucket is not empty")]
    NotEmpty,
    /// The node holds as much of this owner's data as its operator allows any one owner.
    #[error("a node holds as much of this owner's data as its quota allows")]
    Quota,
}

impl Refusal {
    /// Whether asking again later could give another answer, with no one doing anything about it.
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

    /// Whether it is for want of room, on the whole node or for one owner.
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Full | Self::Quota)
    }

    pub const MALFORMED: Self = Self::Invalid(datacube_overlay::Error::Malformed);
}

impl From<datacube_storage::Error> for Refusal {
    fn from(error: datacube_storage::Error) -> Self {
        if matches!(error, datacube_storage::Error::Full) {
            return Self::Full;
        }
        // The peer is told no more than this, so the operator has to be.
        tracing::warn!("the store failed: {error}");
        Self::Disk
    }
}

/// `Ok` if `holds`, else the refusal.
pub fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    holds.then_some(()).ok_or(otherwise)
}
