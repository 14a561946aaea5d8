//! Deletes this node's segments of uploads that have ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datacube_overlay::{Id, Signed};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{MAX_RESOLVED, Resolution, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::{Collect, MAX_ITEMS};
use datacube_protocol::records::{Item, SegmentRecord, Upload};

use super::{grace, outcomes, resolve};
use crate::context::{Context, Incoming, Serve};

impl Serve for Collect {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<(), Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        collect(node, self.0).await
    }
}

/// Confirms that `uploads` have ended, and deletes this node's segments of them. Succeeds only if
/// all of those segments are then erased, or scheduled to be erased after the grace period.
pub(super) async fn collect(node: &Arc<Context>, mut uploads: Vec<Upload>) -> Result<(), Refusal> {
    let reading = node.clone();
    let held = node.runtime.offload(move || {
        uploads.retain(|upload| {
            !reading.disk.segments_of(upload, None, 1).is_ok_and(|segments| segments.is_empty())
        });
        uploads
    });
    let held = held.await;
    let ended = outcomes::ended(node, held.clone()).await;
    let mut left = Vec::from_iter(ended.iter().map(|upload| (*upload, None)));
    while !left.is_empty() {
        let reading = node.clone();
        let page;
        (page, left) = node.runtime.offload(move || next_page(&reading, left)).await?;
        delete_segments(node, page, false).await?;
    }
    require(ended.len() == held.len(), Refusal::Behind)
}

type Page = Vec<(Upload, Vec<Id>)>;

/// Uploads, each with the last of its segments that has been dealt with.
type Cursors = Vec<(Upload, Option<(Upload, Id)>)>;

/// The next page of this node's segments of `uploads`, and the cursors of the uploads that may have
/// more segments.
fn next_page(node: &Context, mut uploads: Cursors) -> Result<(Page, Cursors), Refusal> {
    let mut page = Page::new();
    let mut room = MAX_RESOLVED;
    while room > 0
        && let Some((upload, after)) = uploads.pop()
    {
        let segments = node.disk.segments_of(&upload, after.as_ref(), room)?;
        room -= segments.len();
        uploads.extend((room == 0).then(|| (upload, segments.last().copied())));
        for run in segments.chunk_by(|one, next| one.0 == next.0) {
            page.push((run[0].0, run.iter().map(|(_, segment)| *segment).collect()));
        }
    }
    Ok((page, uploads))
}

/// Erases the segments in `page`, now or after the grace period. Their uploads must have ended.
///
/// One voter of the segments' home cluster also has their records dropped from the catalog.
/// Normally that is the highest-ranked core member. If `is_overdue` is set, any voter does it.
pub(crate) async fn delete_segments(
    node: &Arc<Context>,
    page: Page,
    is_overdue: bool,
) -> Result<(), Refusal> {
    let is_turn = |view: &datacube_overlay::View| {
        view.is_voter(&node.key)
            && (is_overdue || node.is_first(view.core().filter(|m| m.votes), &view.span().first()))
    };
    let held = node.logs.at(&node.id).filter(|held| is_turn(held.state.view()));
    let listed = page.clone();
    let recorded = node.runtime.offload(move || {
        let segments = listed.into_iter().flat_map(|(_, segments)| segments);
        Vec::from_iter(segments.filter_map(|key| held.as_ref()?.state.segment(&key).ok()?))
    });
    let records = recorded.await;
    let erasing = node.clone();
    let recorded = Vec::from_iter(records.iter().map(|record| record.unverified().key));
    node.runtime.spawn(notify_roster_holders(node.clone(), records));
    // Erase the data before dropping the records. If a record is left in the catalog, repair finds
    // it and tries again.
    let erase = move || {
        let uploads = page.iter().map(|(upload, _)| *upload);
        if !grace::cannot_wait(&erasing) && grace::postpone(&erasing, uploads).is_ok() {
            return Ok(());
        }
        page.iter().try_for_each(|(upload, segments)| erasing.disk.erase(Some(*upload), segments))
    };
    node.runtime.offload(erase).await?;
    if recorded.is_empty() {
        return Ok(());
    }
    resolve::commit(node, Resolution::Drop(recorded.clone())).await.inspect_err(|_| {
        recorded.iter().for_each(|key| node.repair_queue.retry(Item::Segment(*key), 0));
    })
}

/// Notifies the holders on the rosters of `records`. They can be in any cluster, and the bucket's
/// home cluster does not have the rosters, so the segments' home cluster has to notify them.
async fn notify_roster_holders(node: Arc<Context>, records: Vec<Signed<SegmentRecord>>) {
    let mut uploads = BTreeMap::<Id, BTreeSet<Upload>>::new();
    for record in &records {
        for holder in record.unverified().shares().into_keys().filter(|id| *id != node.id) {
            uploads.entry(holder).or_default().insert(Upload::of_segment(record));
        }
    }
    node.fetcher.look_up_members(uploads.keys()).await;
    let network = node.views().network();
    let calls = uploads.into_iter().filter_map(|(id, uploads)| {
        let holder = &network.member(&id).filter(|it| node.peers.may_be_up(&it.contact))?.contact;
        Some(node.peers.call(holder, Collect(uploads.into_iter().collect())))
    });
    futures_util::future::join_all(calls).await;
}
