//! The requests that only the `erasure` class needs. Release 0.1 refuses each as malformed.

use datacube_overlay::{Id, Signed};
use serde::{Deserialize, Serialize};

use crate::records::SegmentRecord;

/// Asks for consecutive blocks of one shard. The reply is their proof, and its body is the blocks.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetShardBlocks {
    pub segment: Id,
    pub index: u32,
    pub first: u32,
    pub count: u32,
}

/// Asks a holder of a segment to decode it, and to make these shards. The reply's body is the shards.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RebuildShards {
    pub record: Signed<SegmentRecord>,
    pub indices: Vec<u32>,
}

/// Asks a voter of the home cluster to abort the upload of this segment, whose deadline has passed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportAbandoned(pub Signed<SegmentRecord>);

/// Asks for the keys of up to [`MAX_ITEMS`](super::MAX_ITEMS) of the caller's segments that the node has found to be
/// wrongly encoded.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetBadEncodings;
