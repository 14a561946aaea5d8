use std::time::Duration;

use bytes::Bytes;

use super::{Misbehaviour, wire};

/// Answers pings at once, and takes this long over any request for data.
pub struct Dawdler(pub Duration);

impl Misbehaviour for Dawdler {
    fn delay(&mut self, request: &Bytes) -> Duration {
        match wire::kind(request) {
            Some(
                wire::GET_COPY
                | wire::GET_BLOCKS
                | wire::GET_SHARDS
                | wire::GET_SHARD_BLOCKS
                | wire::PROVE,
            ) => self.0,
            _ => Duration::ZERO,
        }
    }
}
