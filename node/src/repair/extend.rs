//! Adds shards to a segment when too many of its holders are full. The erasure code is rateless, so
//! more shards can always be made, and the new shards are placed on other holders.
//!
//! The owner has not signed the new shards' fingerprints. Each voter computes them from its own
//! copy, as it did for the original shards, and the voters then agree on the extended record.
//!
//! A set of shards has a *margin* if it still decodes after the loss of any one shard.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_client::quorum::record_segment;
use datacube_overlay::PublicKey;
use datacube_protocol::Error;
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::{Item, MAX_SHARDS, SegmentRecord, VerifiedRecord};

use super::inventory;
use crate::context::Context;

const SHARDS_PER_STEP: usize = 8;

/// Adds enough shards to give the segment a margin without the holders in `refused`. Does nothing
/// if the shards in place already have a margin, or if even `MAX_SHARDS` would not give one.
pub(super) async fn add_shards(
    node: &Arc<Context>,
    record: &VerifiedRecord,
    refused: &[PublicKey],
) -> Result<(), Error> {
    let network = node.views().network();
    let would_do = |total: &u32| {
        let assignments =
            placement::of_shards_up_to(&network, record, Choice::First, *total).into_iter();
        let willing = assignments.filter(|(holder, _)| !refused.contains(&holder.contact.key));
        has_margin(record, &willing.flat_map(|(_, due)| due.shards).collect())
    };
    let total = (record.shards()..=MAX_SHARDS).step_by(SHARDS_PER_STEP).find(would_do);
    let Some(more) = total.map(|total| total - record.shards()).filter(|more| *more > 0) else {
        return Ok(());
    };
    if !lacks_margin(node, record).await {
        return Ok(());
    }
    let reading = node.clone();
    let original = record.clone();
    let extend = move || {
        let copy = reading.disk.read_whole(&Item::Segment(original.key));
        copy.map(|copy| original.extended(&copy, more))
    };
    record_segment(&node.peers, &record.signed().amended(node.runtime.offload(extend).await?)).await
}

/// Asks the holders what they store, and returns whether their shards lack a margin.
pub(crate) async fn lacks_margin(node: &Arc<Context>, record: &SegmentRecord) -> bool {
    let inventory = inventory::of_segments(node, std::slice::from_ref(record)).await;
    inventory.iter().any(|inventory| !has_margin(record, &inventory.shards))
}

/// Whether `shards` still decode after the loss of any one of them.
fn has_margin(record: &SegmentRecord, shards: &BTreeSet<u32>) -> bool {
    !shards.is_empty()
        && shards
            .iter()
            .all(|lost| record.decodes(shards.iter().copied().filter(|index| index != lost)))
}
