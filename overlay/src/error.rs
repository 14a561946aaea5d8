use serde::{Deserialize, Serialize};

/// Why bytes, a token, a signature or a change of members was not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not what they should be an encoding of.
    #[error("the data is malformed")]
    Malformed,
    /// The bytes are in a format that this release does not know.
    #[error("the data is in format {0}, which needs a newer release")]
    Version(u16),
    /// The text is not a token of the kind wanted.
    #[error("this is not a token of the right kind")]
    NotAToken,
    /// The token is of the right kind, but was cut short or mistyped.
    #[error("the token is incomplete or mistyped")]
    DamagedToken,
    /// The text is not a host and a port.
    #[error("an address is a host and a port, like 192.0.2.7:7440 or [2001:db8::7]:7440")]
    Address,
    /// A signature is forged, or was made for another purpose or network.
    #[error("a signature does not verify")]
    Signature,
    /// The invitation was not issued by this network.
    #[error("the invitation was not issued by this network")]
    ForeignInvitation,
    /// The invitation is past its time.
    #[error("the invitation has expired")]
    ExpiredInvitation,
    /// A node applied with an owner's invitation, or the other way round.
    #[error("the invitation is for another kind of guest")]
    WrongGuest,
    /// That key or position is in the cluster already.
    #[error("that node is already a member")]
    AlreadyMember,
    /// The key is not in the cluster, or not in the state that the change needs.
    #[error("that node is not a member")]
    NotMember,
    /// The cluster has as many members as it may.
    #[error("the cluster has no room for another node")]
    ClusterFull,
    /// The view cannot change in that way.
    #[error("the cluster cannot change in that way")]
    Change,
    /// No other node could take the data of one that wants to leave.
    #[error("this is the network's last node, so there is none to hand its data to")]
    LastNode,
}
