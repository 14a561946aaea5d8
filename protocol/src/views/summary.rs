//! What a certificate says of the state after its batch.

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{View, encoding};
use serde::{Deserialize, Serialize};

const SUMMARY_VERSION: u16 = 1;
/// No honest log gets near either limit. Without them, a malicious core could jump to the highest
/// possible height and leave no heights for the log that takes over from it. So a new log does not
/// inherit a height above `MAX_HANDOFF_HEIGHT`, and a height above `MAX_HEIGHT` is rejected.
const MAX_HANDOFF_HEIGHT: u64 = 1 << 61;
pub(super) const MAX_HEIGHT: u64 = 1 << 62;

/// The state after a batch: one [`Part`], or two if the batch split the cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary(pub Vec<Part>);

/// One cluster's state after a batch: its height, and the hashes of its view and its catalog.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub view_hash: [u8; 32],
    /// The height of the batch. After a merge, it is the higher of the two logs' heights.
    pub height: u64,
    pub catalog_hash: [u8; 32],
    /// The total size of the catalog's keys and values. It limits how much a peer that serves a
    /// snapshot can make a node download.
    pub catalog_bytes: u64,
}

impl Part {
    /// The lowest height at which a log that takes over this catalog may start.
    pub fn handoff_height(&self) -> u64 {
        if self.height <= MAX_HANDOFF_HEIGHT { self.height } else { 0 }
    }
}

impl Summary {
    /// The summary in `certificate`, if it decodes and its heights are within the limit.
    pub fn of(certificate: &Certificate) -> Option<Self> {
        let summary: Self =
            encoding::decode_versioned(SUMMARY_VERSION, &certificate.header().summary).ok()?;
        summary.0.iter().all(|part| part.height <= MAX_HEIGHT).then_some(summary)
    }

    /// The part that describes `view`, if there is one.
    pub fn part(&self, view: &View) -> Option<&Part> {
        let hash = view.digest();
        self.0.iter().find(|part| part.view_hash == hash)
    }

    pub fn to_bytes(&self) -> Bytes {
        encoding::encode_versioned(SUMMARY_VERSION, self).into()
    }
}
