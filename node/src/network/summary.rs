//! What a certificate says of the state after its batch.

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{View, encoding};
use serde::{Deserialize, Serialize};

const SUMMARY_VERSION: u16 = 1;

/// One part, or after a split two.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary(pub(crate) Vec<Part>);

/// One cluster's state.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) view_hash: [u8; 32],
    /// That of the batch, or after a merge the higher of the two logs'.
    pub(crate) height: u64,
    pub(crate) catalog_hash: [u8; 32],
    /// Of keys and values together. It bounds what a snapshot can make a node download.
    pub(crate) catalog_bytes: u64,
}

impl Summary {
    pub(crate) fn of(certificate: &Certificate) -> Option<Self> {
        encoding::decode_versioned(SUMMARY_VERSION, &certificate.header().summary).ok()
    }

    /// The part about `view`, if this names it.
    pub(crate) fn part(&self, view: &View) -> Option<&Part> {
        let hash = view.digest();
        self.0.iter().find(|part| part.view_hash == hash)
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        encoding::encode_versioned(SUMMARY_VERSION, self).into()
    }
}
