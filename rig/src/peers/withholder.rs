use bytes::Bytes;
use datacube_overlay::transport::Frame;

use super::Misbehaviour;

/// Takes requests, and leaves their callers waiting.
pub enum Withholder {
    /// Only when it would have to send data.
    Data,
    /// Only when the reply, without data, is at least this long.
    LongReplies(usize),
    /// Always.
    Everything,
}

impl Misbehaviour for Withholder {
    fn reply(&mut self, _: &Bytes, honest: &Frame) -> Option<Frame> {
        let withholds = match self {
            Self::Data => !honest.body.is_empty(),
            Self::LongReplies(bytes) => honest.head.len() >= *bytes,
            Self::Everything => true,
        };
        (!withholds).then(|| honest.clone())
    }
}
