use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::Id;
use datacube_overlay::transport::Frame;
use datacube_storage::{Batch, MemoryStore, Reader, Store};

use super::{Misbehaviour, wire};

/// Acknowledges shards and then deletes them from this, its disk. Asked what it has, it claims all.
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
    /// Its own upkeep fetches shards too, and with those it would pass a challenge now and then.
    fn prepare(&mut self, request: &Bytes) {
        if wire::kind(request) == Some(wire::PROVE) {
            self.delete_shards();
        }
    }

    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        // Not in the midst of fetching them, or it would have to admit that it has none.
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
