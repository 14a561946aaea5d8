//! Tracks the `private` segments that have lost shards, which only their owners can repair.

use datacube_overlay::{Id, PublicKey, Signed};
use datacube_protocol::placement;
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::sync::lock;
use datacube_protocol::views::Network;

use super::state::Repair;
use crate::context::agreed_record;

/// The most degraded `private` segments that a node tracks. Any more go uncounted.
const MAX_TRACKED_SEGMENTS: usize = 16_384;

/// Whether some shard of a `private` segment is neither in the cloud nor assigned to a member.
pub(super) fn lacks_holders(network: &Network, record: &SegmentRecord) -> bool {
    let assignments = placement::of_segment(network, record);
    let placed: usize = assignments.iter().map(|(_, due)| due.shards.len()).sum();
    placed < (record.shards() - record.kind.in_cloud()) as usize
}

/// Records whether a `private` segment has lost shards, which only its owner can rebuild.
pub(super) fn note_private(repair: &Repair, signed: &Signed<SegmentRecord>, has_lost: bool) {
    let degraded = &mut *lock(&repair.left_to_owners);
    degraded.remove(&signed.unverified().key);
    if has_lost && degraded.len() < MAX_TRACKED_SEGMENTS {
        degraded.insert(signed.unverified().key, *signed.signer());
    }
}

/// How many of `owner`'s `private` segments this node has found degraded. This may block.
pub(crate) fn private_repairs_due(repair: &Repair, owner: &PublicKey) -> u64 {
    let node = &repair.node;
    let mut degraded = lock(&repair.left_to_owners).clone();
    degraded.retain(|_, other| other == owner);
    let is_live = |key: &&Id| {
        node.cluster().view().span().contains(key) && agreed_record(node, key).is_some()
    };
    let (live, gone): (Vec<_>, Vec<_>) = degraded.keys().partition(is_live);
    gone.into_iter().for_each(|key| _ = lock(&repair.left_to_owners).remove(key));
    live.len() as u64
}
