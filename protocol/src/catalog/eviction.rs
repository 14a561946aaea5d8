//! The order by which the admission key puts a node or an owner out.

use datacube_overlay::{Genesis, Id, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use crate::error::{Refusal, require};

/// Whom the holder of the admission key puts out of the network, for good.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Eviction {
    /// The node at this position. What it held is rebuilt on others.
    Node(Id),
    /// The owner with this key. What it has stored stays.
    Owner(PublicKey),
}

impl Signable for Eviction {
    const PURPOSE: &'static str = "eviction";
}

impl Eviction {
    pub fn position(&self) -> Id {
        match self {
            Self::Node(id) => *id,
            Self::Owner(key) => Id(key.0),
        }
    }

    pub fn verify(signed: &Signed<Self>, genesis: &Genesis) -> Result<Self, Refusal> {
        require(
            *signed.signer() == genesis.admission_key,
            datacube_overlay::Error::Signature.into(),
        )?;
        Ok(*signed.verify(&genesis.id())?)
    }
}
