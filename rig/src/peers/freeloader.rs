use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::Id;
use datacube_overlay::transport::Frame;
use datacube_storage::{Batch, MemoryStore, Reader, Store};

use super::{Misbehaviour, wire};

/// Acknowledges shards and then deletes them from its disk, but still claims to hold them all.
pub struct Freeloader(pub Arc<MemoryStore>);

impl Freeloader {
    fn delete_shards(&self) -> Option<()> {
        let mut batch = Batch::new();
        for key in self.0.keys(b"s", None, usize::MAX).ok()? {
            batch.delete(key);
        }
        self.0.write(batch).ok()
    }
}

impl Misbehaviour for Freeloader {
    /// The node's own repair fetches shards too, which would let it pass some challenges. So they
    /// are deleted before each challenge.
    fn prepare(&mut self, request: &Bytes) {
        if wire::kind(request) == Some(wire::PROVE) {
            self.delete_shards();
        }
    }

    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        // Do not delete shards while the node is fetching them, or it would admit to having none.
        if !matches!(wire::kind(request), Some(wire::PING | wire::AGREEMENT)) {
            self.delete_shards()?;
        }
        match wire::request::<Vec<(u32, Id)>>(request, wire::GET_HOLDINGS) {
            Some(segments) => {
                wire::reply_like(honest, vec![(false, Vec::from_iter(0..32u32)); segments.len()])
            }
            None => Some(honest.clone()),
        }
    }
}
