//! The state of the data path: the memory budgets for work on segments.

use std::sync::Arc;

use datacube_client::runtime::Lanes;
use datacube_protocol::records::MAX_SEALED_BYTES;

use crate::context::Context;
use crate::metadata::Metadata;
use crate::repair::Repair;

/// Each of these three budgets also has a slow lane of the same size, for work that a peer keeps
/// waiting.
const DISPERSING_BYTES: usize = 36 << 20;
const RELAYING_BYTES: usize = 4 * MAX_SEALED_BYTES;
const WITNESSING_BYTES: usize = 3 * MAX_SEALED_BYTES;

/// The role that stores and serves copies and shards.
pub(crate) struct Data {
    pub(super) node: Arc<Context>,
    pub(super) metadata: Arc<Metadata>,
    pub(super) repair: Arc<Repair>,
    /// For sending a new segment's shards to their holders.
    pub(super) dispersing: Lanes,
    /// For decoding a segment on behalf of a reader.
    pub(super) relaying: Lanes,
    /// For fetching a segment in order to check its record.
    pub(super) witnessing: Lanes,
}

impl Data {
    pub(crate) fn new(node: Arc<Context>, metadata: Arc<Metadata>, repair: Arc<Repair>) -> Self {
        Self {
            node,
            metadata,
            repair,
            dispersing: Lanes::new(DISPERSING_BYTES, DISPERSING_BYTES),
            relaying: Lanes::new(RELAYING_BYTES, RELAYING_BYTES),
            witnessing: Lanes::new(WITNESSING_BYTES, WITNESSING_BYTES),
        }
    }
}
