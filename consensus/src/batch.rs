//! What is decided at one height.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{MemberKey, Members};

/// The longest operation.
pub const MAX_OPERATION_BYTES: usize = 64 << 10;
/// The most operations in a batch.
pub const MAX_BATCH_OPERATIONS: usize = 256;
/// The most bytes of operations in a batch.
pub const MAX_BATCH_BYTES: usize = 512 << 10;
/// The longest summary of an application's state.
pub const MAX_SUMMARY_BYTES: usize = 1024;

/// The hash of a [`Header`]. Through the parents, it covers the whole log up to there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BatchId(pub [u8; 32]);

impl fmt::Debug for BatchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0[..4].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// A batch without its operations.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Header {
    /// The place in the log, counting from 1.
    pub height: u64,
    /// The batch before, or the log's id for the first.
    pub parent: BatchId,
    /// The member that put the batch together.
    pub author: MemberKey,
    /// The application's summary of its state after this batch.
    pub summary: Bytes,
    /// Who votes at the next height.
    pub next_members: Members,
    operations_hash: [u8; 32],
}

impl Header {
    /// The id that votes name.
    pub fn id(&self) -> BatchId {
        let mut hasher = blake3::Hasher::new_keyed(b"datacube consensus 1: a header  ");
        hasher.update(&self.height.to_le_bytes()).update(&self.parent.0).update(&self.author.0);
        hasher.update(&self.operations_hash);
        hasher.update(&(self.summary.len() as u64).to_le_bytes()).update(&self.summary);
        for key in self.next_members.keys() {
            hasher.update(&key.0);
        }
        BatchId(hasher.finalize().into())
    }

    /// Whether these are the batch's operations, and they and the summary are within the limits.
    pub(crate) fn covers(&self, operations: &[Bytes]) -> bool {
        (1..=MAX_BATCH_OPERATIONS).contains(&operations.len())
            && operations.iter().all(|operation| operation.len() <= MAX_OPERATION_BYTES)
            && total_bytes(operations) <= MAX_BATCH_BYTES
            && self.summary.len() <= MAX_SUMMARY_BYTES
            && self.operations_hash == hash_operations(operations)
    }
}

/// Operations proposed together.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Batch {
    /// What the votes cover.
    pub header: Header,
    /// The operations, in the order in which they take effect.
    pub operations: Vec<Bytes>,
}

impl Batch {
    /// A batch of `operations`, with the other arguments as the fields of its [`Header`].
    pub fn new(
        height: u64,
        parent: BatchId,
        author: MemberKey,
        operations: Vec<Bytes>,
        summary: Bytes,
        next_members: Members,
    ) -> Self {
        let operations_hash = hash_operations(&operations);
        let header = Header { height, parent, author, summary, next_members, operations_hash };
        Self { header, operations }
    }
}

pub(crate) fn total_bytes(operations: &[Bytes]) -> usize {
    operations.iter().map(Bytes::len).sum()
}

fn hash_operations(operations: &[Bytes]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new_keyed(b"datacube consensus 1: operations");
    for operation in operations {
        hasher.update(&(operation.len() as u64).to_le_bytes()).update(operation);
    }
    hasher.finalize().into()
}
