use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_overlay::transport::Frame;

use super::Misbehaviour;

/// Serves stale names. Once it has sent an inline object in reply to a look-up, it gives that same
/// genuine, signed reply to every request that looks alike.
#[derive(Default)]
pub struct Replayer {
    by_request_length: BTreeMap<usize, Frame>,
}

impl Misbehaviour for Replayer {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        if !honest.body.is_empty() {
            self.by_request_length.entry(request.len()).or_insert_with(|| honest.clone());
        }
        Some(self.by_request_length.get(&request.len()).unwrap_or(honest).clone())
    }
}
