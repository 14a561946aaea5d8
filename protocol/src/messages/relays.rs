//! The requests that reach nodes behind routers. Release 0.1 refuses each as malformed.

use std::net::SocketAddr;

use datacube_overlay::traversal::{Circuit, is_unicast};
use datacube_overlay::{Application, Contact, Id, PublicKey};
use serde::{Deserialize, Serialize};

/// Asks a member to be the caller's relay for a short while.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Attach;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Attached {
    /// The caller's address, as the relay sees it.
    pub seen_at: SocketAddr,
    /// False if the relay has found that it cannot be called itself.
    pub is_callable: bool,
}

/// Asks a relay for a circuit to a node that is attached to it, or renews that circuit.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Introduce {
    pub callee: PublicKey,
    /// The callee's id, near which its relays are.
    pub position: Id,
    pub local: LocalAddresses,
    pub credential: Credential,
}

/// Why a caller that is not a member may use a relay.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub enum Credential {
    #[default]
    Owner,
    /// It was admitted as the node with this id, and may have been dropped while it was away.
    Node(Id),
    /// It is joining.
    Applicant(Box<Application>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Introduction {
    Made(Meeting),
    /// The callee is not attached here. These members are likelier.
    Elsewhere(Vec<Contact>),
}

/// What each end of a circuit learns of the other.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Meeting {
    /// The receiver's label.
    pub circuit: Circuit,
    pub seen_at: SocketAddr,
    pub local: LocalAddresses,
}

/// Tells an attached node of a caller. The reply is the node's own addresses.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Meet(pub Meeting);

/// A machine's addresses on its own networks, by its own word.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct LocalAddresses {
    ipv4: Option<SocketAddr>,
    ipv6: Option<SocketAddr>,
}

impl LocalAddresses {
    pub fn of(addresses: &[SocketAddr]) -> Self {
        let first = |is_ipv4| addresses.iter().copied().find(|it| it.is_ipv4() == is_ipv4);
        Self { ipv4: first(true), ipv6: first(false) }
    }

    /// Those that another machine could call.
    pub fn iter(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        let all = self.ipv4.into_iter().chain(self.ipv6);
        all.filter(|it| is_unicast(it) && it.ip() == it.ip().to_canonical())
    }
}

/// Like [`CallBack`](super::CallBack), at this port of the address that the caller is calling from. That
/// finds a forwarded port.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CallSource(pub u16);

/// Like [`CallBack`](super::CallBack), but a call through a relay counts too.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CallAnyWay(pub Id);

/// Asks a node how it is reached, and how it reaches others.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetReach;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ReachReport {
    pub exposure: Exposure,
    pub local: LocalAddresses,
    /// Its relays that work, each with the address at which that relay sees it.
    pub relays: Vec<(Id, SocketAddr)>,
    /// Up to [`MAX_ITEMS`](super::MAX_ITEMS) members that it is connected to, each with whether that is
    /// through a relay.
    pub paths: Vec<(Id, bool)>,
    /// What it has carried as a relay.
    pub forwarded_bytes: u64,
}

/// Whether a node can be called by a machine that it has not called.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exposure {
    /// No other member has tried yet.
    #[default]
    Unknown,
    /// At the address in the view.
    Listed,
    /// At its router's address, which is not the one in the view.
    Forwarded,
    Hidden,
}
