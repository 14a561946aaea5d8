//! The clusters from which a segment's holders are chosen, so that no one needs a list of all nodes.
//!
//! They are the clusters at 32 evenly spaced positions, of which the segment's
//! [centre](crate::records::SegmentRecord::centre) is one. In a
//! network of up to a few hundred nodes, that is every cluster.

use datacube_overlay::{Id, View};

use crate::views::Network;

pub(super) const POSITIONS: usize = 32;
const STEP: u8 = (256 / POSITIONS) as u8;

/// The views in the window of `key`, in order of their spans, each with a position in its span.
pub(super) fn views<'a>(network: &'a Network, key: &Id) -> Vec<(Id, &'a View)> {
    let at = |step: u8| {
        let mut position = *key;
        position.0[0] = step * STEP + key.0[0] % STEP;
        (position, network.cluster_of(&position).view())
    };
    let mut views = Vec::from_iter((0..POSITIONS as u8).map(at));
    views.dedup_by_key(|(_, view)| view.span());
    views
}

/// Scales the `bytes` of a member of `view` to make up for the windows that miss its cluster.
pub(super) fn scaled(view: &View, bytes: u64) -> u64 {
    let prefix = |id: Id| u128::from(u64::from_be_bytes(id.0.as_chunks().0[0]));
    let width = prefix(view.span().last()) - prefix(view.span().first()) + 1;
    let step = (1 << 64) / POSITIONS as u128;
    (u128::from(bytes) * step / width.min(step)).try_into().unwrap_or(u64::MAX)
}
