//! The memory that work on segments may take.

use std::sync::Arc;

use datacube_client::runtime::Lanes;
use datacube_protocol::records::MAX_SEALED_BYTES;

use crate::context::Context;
use crate::metadata::Metadata;
use crate::repair::Repair;

/// Work that a peer keeps waiting may take as much again as each of these.
const DISPERSING_BYTES: usize = 36 << 20;
const RELAYING_BYTES: usize = 4 * MAX_SEALED_BYTES;
const WITNESSING_BYTES: usize = 3 * MAX_SEALED_BYTES;

/// The role that takes in copies and shards, and gives them out.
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
