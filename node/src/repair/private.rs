//! Keeping count of the `private` segments that have lost shards, which only their owners can repair.

use datacube_overlay::{Id, PublicKey, Signed};
use datacube_protocol::placement;
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::sync::lock;
use datacube_protocol::views::Network;

use super::state::Repair;
use crate::context::agreed_record;

/// A node keeps count of no more private segments that are short.
const MAX_OWED: usize = 16_384;

/// Whether some shard of a private segment is neither in the cloud nor due to any member.
pub(super) fn lacks_holders(network: &Network, record: &SegmentRecord) -> bool {
    let assignments = placement::of_segment(network, record);
    let placed: usize = assignments.iter().map(|(_, due)| due.shards.len()).sum();
    placed < (record.shards() - record.kind.in_cloud()) as usize
}

/// Notes whether a private segment lacks shards that only its owner can make again.
pub(super) fn note_private(repair: &Repair, signed: &Signed<SegmentRecord>, has_lost: bool) {
    let owed = &mut *lock(&repair.left_to_owners);
    owed.remove(&signed.unverified().key);
    if has_lost && owed.len() < MAX_OWED {
        owed.insert(signed.unverified().key, *signed.signer());
    }
}

/// How many of `owner`'s private segments this node has found short. This may block.
pub(crate) fn private_repairs_due(repair: &Repair, owner: &PublicKey) -> u64 {
    let node = &repair.node;
    let mut owed = lock(&repair.left_to_owners).clone();
    owed.retain(|_, other| other == owner);
    let is_live = |key: &&Id| {
        node.cluster().view().span().contains(key) && agreed_record(node, key).is_some()
    };
    let (live, gone): (Vec<_>, Vec<_>) = owed.keys().partition(is_live);
    gone.into_iter().for_each(|key| _ = lock(&repair.left_to_owners).remove(key));
    live.len() as u64
}
