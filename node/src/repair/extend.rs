//! Adding shards to a segment when too many of its holders will not take theirs. The code is
//! rateless, so there are always more, and they fall to other holders.
//!
//! The owner has not signed their fingerprints. Each voter makes them from its copy, as it did the
//! first, and the record with them is agreed again.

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

/// Adds as many as it takes to have a margin without those who have `refused`, if any number would.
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

/// Whether the shards that are in place lack their margin.
pub(crate) async fn lacks_margin(node: &Arc<Context>, record: &SegmentRecord) -> bool {
    let inventory = inventory::of_segments(node, std::slice::from_ref(record)).await;
    inventory.iter().any(|inventory| !has_margin(record, &inventory.shards))
}

/// Whether `shards` decode without any one of them.
fn has_margin(record: &SegmentRecord, shards: &BTreeSet<u32>) -> bool {
    !shards.is_empty()
        && shards
            .iter()
            .all(|lost| record.decodes(shards.iter().copied().filter(|index| index != lost)))
}
