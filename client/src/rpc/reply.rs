//! What a call gives: a reply, or the reason why there is none.

use bytes::Bytes;
use datacube_overlay::Error::Version;
use datacube_overlay::encoding;
use datacube_overlay::transport::{self, Frame};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{PROTOCOL_VERSION, Stamp};
use serde::de::DeserializeOwned;

/// Why a call gave no usable reply.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Silent(#[from] transport::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("its reply is not genuine")]
    Lied,
}

impl Failure {
    /// The refusal, if the peer refused because it is full or the owner's quota is used up.
    pub fn lack_of_room(&self) -> Option<&Refusal> {
        match self {
            Self::Refused(refusal) if refusal.is_full() => Some(refusal),
            _ => None,
        }
    }
}

pub struct Reply<T> {
    pub stamp: Stamp,
    pub result: Result<T, Refusal>,
    pub body: Bytes,
}

impl<T: DeserializeOwned> Reply<T> {
    pub(super) fn decode(frame: Frame) -> Result<Self, Failure> {
        match encoding::decode_versioned(PROTOCOL_VERSION, &frame.head) {
            Ok((stamp, result)) => Ok(Self { stamp, result, body: frame.body }),
            Err(version @ Version(_)) => Err(Refusal::Invalid(version).into()),
            Err(_) => Err(Failure::Lied),
        }
    }
}
