//! What a certificate says of the state after its batch.

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{View, encoding};
use serde::{Deserialize, Serialize};

const SUMMARY_VERSION: u16 = 1;
/// No honest log gets near these. A hostile core could leap to the last height there is, and leave
/// whoever came after it no room. So a height above the first is not inherited, and one above the
/// second is not believed.
const MAX_HANDOFF_HEIGHT: u64 = 1 << 61;
pub(super) const MAX_HEIGHT: u64 = 1 << 62;

/// One part, or after a split two.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary(pub Vec<Part>);

/// One cluster's state.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub view_hash: [u8; 32],
    /// That of the batch, or after a merge the higher of the two logs'.
    pub height: u64,
    pub catalog_hash: [u8; 32],
    /// Of keys and values together. It bounds what a snapshot can make a node download.
    pub catalog_bytes: u64,
}

impl Part {
    /// Where a log that takes this catalog in must start, at least.
    pub fn handoff_height(&self) -> u64 {
        if self.height <= MAX_HANDOFF_HEIGHT { self.height } else { 0 }
    }
}

impl Summary {
    pub fn of(certificate: &Certificate) -> Option<Self> {
        let summary: Self =
            encoding::decode_versioned(SUMMARY_VERSION, &certificate.header().summary).ok()?;
        summary.0.iter().all(|part| part.height <= MAX_HEIGHT).then_some(summary)
    }

    /// The part about `view`, if this names it.
    pub fn part(&self, view: &View) -> Option<&Part> {
        let hash = view.digest();
        self.0.iter().find(|part| part.view_hash == hash)
    }

    pub fn to_bytes(&self) -> Bytes {
        encoding::encode_versioned(SUMMARY_VERSION, self).into()
    }
}
