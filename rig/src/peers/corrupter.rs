use bytes::Bytes;
use datacube_overlay::transport::Frame;

use super::Misbehaviour;
use crate::SeededRng;

/// Changes what it sends back.
pub enum Corrupter {
    /// Flips a bit in every few hundred bytes of data, so that no block is left whole.
    Data,
    /// Changes one byte anywhere in every reply, which also tries each parser on garbage.
    Anything(Box<SeededRng>),
}

impl Misbehaviour for Corrupter {
    fn reply(&mut self, _: &Bytes, honest: &Frame) -> Option<Frame> {
        let (mut head, mut body) = (honest.head.to_vec(), honest.body.to_vec());
        match self {
            Self::Data => body.iter_mut().step_by(300).for_each(|byte| *byte ^= 1),
            Self::Anything(rng) => {
                let part = if body.is_empty() || rng.percent(50) { &mut head } else { &mut body };
                let at = rng.below(part.len());
                part[at] ^= 1 << rng.below(8);
            }
        }
        Some(Frame { head: head.into(), body: body.into() })
    }
}
