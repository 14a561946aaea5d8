//! The order, signed with the admission key, that evicts a node or an owner.

use datacube_overlay::{Genesis, Id, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use crate::error::Refusal;
use crate::records::by_admission_key;

/// A node or an owner that the holder of the admission key removes from the network permanently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Eviction {
    /// The node with this id. The data that it held is rebuilt on other nodes.
    Node(Id),
    /// The owner with this public key. The objects that it has stored are kept.
    Owner(PublicKey),
}

impl Signable for Eviction {
    const PURPOSE: &'static str = "eviction";
}

impl Eviction {
    #[doc(hidden)]
    pub fn position(&self) -> Id {
        match self {
            Self::Node(id) => *id,
            Self::Owner(key) => Id(key.0),
        }
    }

    #[doc(hidden)]
    pub fn verify(signed: &Signed<Self>, genesis: &Genesis) -> Result<Self, Refusal> {
        by_admission_key(signed, genesis).copied()
    }
}
