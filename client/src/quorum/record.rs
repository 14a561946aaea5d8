//! Commits a segment's record in its home cluster, without sending the segment.

use datacube_overlay::Signed;
use datacube_protocol::Error;
use datacube_protocol::catalog::{Operation, Vote};
use datacube_protocol::messages::CheckRecord;
use datacube_protocol::records::{CopyReceipt, SegmentRecord};
use futures_util::future::BoxFuture;

use super::session::Session;
use crate::rpc::{Peers, collect_signatures};

/// Asks the voters of the segment's home cluster to check `record`, fetching the segment themselves
/// if they need it, and then to commit the record.
pub fn record_segment<'a>(
    peers: &'a Peers,
    record: &'a Signed<SegmentRecord>,
) -> BoxFuture<'a, Result<(), Error>> {
    Box::pin(async move {
        let key = record.unverified().key;
        let home = peers.views().cluster_of(&record.unverified().key);
        let request = CheckRecord(record.clone());
        let receipt = CopyReceipt(record);
        let is_enough = |receipts: &[Vote]| receipts.len() >= home.quorum();
        let receipts =
            collect_signatures(peers, home.view().voters(), request, &receipt, None, is_enough)
                .await;
        let operation = Operation::Record {
            record: record.clone(),
            receipts: receipts.ok_or(Error::Unreadable(key))?,
        };
        Session(peers.clone()).submit(&operation).await.map(drop)
    })
}
