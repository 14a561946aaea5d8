//! Fetches a whole segment or its record, and encodes shards from a segment.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::rpc::{Hedge, race};
use datacube_client::transfer::{FetchTarget, VerifiedShards};
use datacube_overlay::{Contact, Id};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetRecord, ReportCached};
use datacube_protocol::records::{Item, SegmentRecord, VerifiedRecord};
use datacube_protocol::{Error, Refusal};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::context::Context;
use crate::metadata::facts;

const REPORT_TIMEOUT: Duration = Duration::from_millis(200);

/// Encodes the `wanted` shards from `segment`.
pub(super) async fn make(
    node: &Context,
    record: &SegmentRecord,
    segment: Bytes,
    wanted: &[u32],
) -> VerifiedShards {
    let record = record.clone();
    let wanted = wanted.to_vec();
    node.runtime
        .offload(move || {
            VerifiedShards::sift(&record, &wanted, &record.make_shards(&segment, &wanted))
        })
        .await
}

/// Reads or fetches the whole segment of `record`, using any copy or shards that this node has.
/// Fails for a `private` segment, which no node decodes.
pub(crate) async fn whole(
    node: &Arc<Context>,
    record: &VerifiedRecord,
    preferred: Option<Contact>,
) -> Result<Bytes, Error> {
    let reading = node.clone();
    let wanted = record.clone();
    require(!record.kind.is_repaired_by_owner(), Refusal::Missing)?;
    if let Some((_, segment)) = node.disk.cached(&record.key) {
        return Ok(segment);
    }
    let own = node.runtime.offload(move || {
        reading
            .disk
            .read_whole(&Item::Segment(wanted.key))
            .map_err(|_| reading.disk.own_shards(&wanted))
    });
    match own.await {
        Ok(copy) => Ok(copy),
        Err(in_hand) => {
            let segment = node
                .fetcher
                .segment(FetchTarget { in_hand, ..FetchTarget::recorded(record, preferred) })
                .await?;
            cache(node, record, segment.clone()).await;
            Ok(segment)
        }
    }
}

/// Caches a segment that this node has decoded, if its class is relayed, and reports that to the
/// segment's home cluster.
async fn cache(node: &Arc<Context>, record: &SegmentRecord, segment: Bytes) {
    if record.kind.is_relayed() && node.disk.cache(record, segment) {
        let home = node.views().cluster_of(&record.key);
        let seats = home.view().seated().filter(|seat| node.peers.may_be_up(&seat.contact));
        let calls = seats.map(|seat| node.peers.call(&seat.contact, ReportCached(record.key)));
        let _ = timeout(REPORT_TIMEOUT, join_all(calls)).await;
    }
}

/// Fetches a segment's record from its home cluster, and checks that the cluster has agreed on it.
pub(super) async fn record(node: &Arc<Context>, key: Id) -> Option<VerifiedRecord> {
    let members = node.peers.nearest_first(node.views().cluster_of(&key).view().members(), &key);
    let hedge = Hedge::default();
    let found = race(&node.peers, &hedge, &members, |member| async move {
        let (record, _) = node.peers.call(member, GetRecord(key)).await?;
        require(record.unverified().key == key, Refusal::Mismatch)?;
        let record = VerifiedRecord::new(record, &node.network_id)?;
        Ok(facts::require_genuine(node, &record, Vec::new()).await.map(|()| record)?)
    });
    found.await.ok()
}
