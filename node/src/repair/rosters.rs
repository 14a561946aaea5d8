//! How a home cluster keeps its rosters current. One core member proposes the next roster, and a
//! quorum of the voters each check that no holder is replaced without a reason.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::quorum::record_segment;
use datacube_client::runtime::ago;
use datacube_overlay::{Id, Member, Role, Signed};
use datacube_protocol::catalog::Tables;
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetReport, MAX_ITEMS};
use datacube_protocol::placement::{self, Preferences, roster};
use datacube_protocol::records::{Item, Roster, SegmentRecord};
use datacube_protocol::{Error, Refusal};
use tokio::time::{Instant, sleep};

use super::local::LocalItem;
use super::state::Repair;
use super::{inventory, offer};
use crate::context::Context;

/// Before it proposes a roster, a core member waits this many retries longer than the member that
/// ranks before it. So usually only one member proposes.
const RETRIES_PER_PLACE: u32 = 3;
/// After a scan of the rosters, the node pauses for this many times as long as the scan took. That
/// bounds the cost of scanning, however often the views change.
const REST_PER_SCAN: u32 = 10;
/// A holder that fails challenges has this many membership timeouts to recover before it is
/// replaced.
const TIMEOUTS_TO_RECOVER: u32 = 2;

/// Proposes the next roster, replacing the `failed` holders where possible. Returns the roster once
/// the voters have agreed on it, or `None` if there is no change to make.
pub(crate) async fn replace_holders(
    repair: &Arc<Repair>,
    signed: &Signed<SegmentRecord>,
    failed: &[Id],
) -> Result<Option<Roster>, Error> {
    replace_holders_with(repair, signed, failed, &[]).await
}

async fn replace_holders_with(
    repair: &Arc<Repair>,
    signed: &Signed<SegmentRecord>,
    failed: &[Id],
    returning: &[Id],
) -> Result<Option<Roster>, Error> {
    let node = &repair.node;
    let record = signed.unverified();
    node.peers.survey_holders(record, ago(node.heartbeat_interval())).await;
    let is_open = |member: &Member| is_open(node, member);
    let favourite = repair.last_reader(&record.key);
    let preferences = Preferences { is_open: &is_open, failed, favourite, returning };
    let Some(next) = roster::next(&node.views().network(), record, &preferences) else {
        return Ok(None);
    };
    record_segment(&node.peers, &signed.amended(record.with_roster(next.clone())))
        .await
        .map(|()| Some(next))
}

/// Whether `member` can be given data now: it is responsive, and is not failing challenges.
fn is_open(node: &Context, member: &Member) -> bool {
    node.peers.is_worth_waiting_for(&member.contact)
        && node.suspicions.lasted(&member.contact.key).is_zero()
}

fn is_due(node: &Context, record: &SegmentRecord, failed: &[Id], returning: &[Id]) -> bool {
    let is_open = |member: &Member| is_open(node, member);
    let preferences = Preferences { is_open: &is_open, failed, favourite: None, returning };
    roster::next(&node.views().network(), record, &preferences).is_some()
}

/// The former holders that were [passed over](roster::passed_over), and now report that they have
/// room.
async fn returning(node: &Context, record: &SegmentRecord) -> Vec<Id> {
    let network = node.views().network();
    let mut asked = roster::passed_over(&network, record);
    asked.retain(|member| is_open(node, member));
    let (reports, _) = node.peers.ask_all(asked, GetReport).await;
    reports.into_iter().filter(|(_, report)| !report.is_full()).map(|(id, _)| id).collect()
}

/// Whether the roster would span more clusters if every node were up and had room. No view changes
/// when a node comes back or frees space, so the item has to stay in the repair queue until then.
fn awaits_cluster(node: &Context, record: &SegmentRecord) -> bool {
    let network = node.views().network();
    let passed_over = roster::passed_over(&network, record).into_iter().map(|member| member.id);
    let preferences =
        Preferences { returning: &Vec::from_iter(passed_over), ..Preferences::default() };
    roster::is_gathered(&network, record, record.roster.holders.iter().flatten())
        && roster::next(&network, record, &preferences).is_some()
}

/// Whether the roster of `record` has an empty place that could be filled. A node does not rely on
/// such a roster to drop a copy, or a shard with no other holder, whichever node proposed the
/// roster.
pub(crate) fn has_vacancy(node: &Context, record: &SegmentRecord) -> bool {
    let is_open = |member: &Member| is_open(node, member);
    roster::has_vacancy(
        &node.views().network(),
        record,
        &Preferences { is_open: &is_open, ..Preferences::default() },
    )
}

/// The holders that have been failing this node's challenges for longer than `timeouts` membership
/// timeouts.
fn failing(node: &Context, record: &SegmentRecord, timeouts: u32) -> Vec<Id> {
    let network = node.views().network();
    let limit = node.timers().timeout() * timeouts;
    let holders = placement::of_segment(&network, record).into_iter().map(|(holder, _)| holder);
    holders
        .filter(|holder| node.suspicions.failing_for(&holder.contact.key) > limit)
        .map(|holder| holder.id)
        .collect()
}

/// Revises the roster of `local` if it needs a change, and returns whether it did. `failures` is
/// the number of earlier attempts at this item.
///
/// Fails, so that the item is retried, if it is still a higher-ranked core member's turn to propose
/// the change, or if the roster is waiting for a cluster to become available.
pub(super) async fn revise(
    repair: &Arc<Repair>,
    local: &mut LocalItem,
    failures: u32,
) -> Result<bool, Error> {
    let node = &repair.node;
    let Some(old) = local.record.clone() else { return Ok(false) };
    let failed = failing(node, &old, TIMEOUTS_TO_RECOVER);
    let returning = returning(node, &old).await;
    if !is_due(node, &old, &failed, &returning) {
        require(!awaits_cluster(node, &old), Refusal::OutOfStep)?;
        return Ok(false);
    }
    let place = node.place_among(node.cluster().view().core(), &local.item.position());
    if place.is_none_or(|place| failures < place as u32 * RETRIES_PER_PLACE) {
        return Err(Refusal::OutOfStep.into());
    }
    let Some(roster) = replace_holders_with(repair, old.signed(), &failed, &returning).await?
    else {
        return Ok(false);
    };
    let new = old.with_roster(roster);
    let network = node.views().network();
    let before = old.shares();
    let mut newcomers = placement::of_segment(&network, &new);
    newcomers.retain(|(holder, due)| new.kind.is_relayed() && before.get(&holder.id) != Some(due));
    newcomers.truncate(1);
    local.record = Some(new);
    // For a relayed class, make an offer to one new holder ahead of the rest. If that holder has to
    // decode the segment, the others can then be served from its cache.
    offer::offer_all(node, local, newcomers, false).await;
    Ok(true)
}

/// Whether this voter accepts `next` as the roster that follows the one in `agreed`.
pub(crate) async fn is_fair(node: &Arc<Context>, agreed: &SegmentRecord, next: &Roster) -> bool {
    let proposed = agreed.with_roster(next.clone());
    for since in [node.lately(), Instant::now()] {
        node.peers.survey_holders(&proposed, since).await;
        if roster::is_fair(&node.views().network(), agreed, next, |_| false) {
            return true;
        }
    }
    let Some(inventory) = inventory::of_segments(node, std::slice::from_ref(agreed)).await.pop()
    else {
        return false;
    };
    let failing = failing(node, agreed, 0);
    let is_lacking = |place: usize| match place.checked_sub(agreed.kind.copies()) {
        _ if agreed.roster.holders[place].is_some_and(|id| failing.contains(&id)) => true,
        Some(index) => !inventory.shards.contains(&(index as u32)),
        None => agreed.roster.holders[place].is_none_or(|id| !inventory.copies.contains(&id)),
    };
    roster::is_fair(&node.views().network(), agreed, next, is_lacking)
}

/// Whenever the holders of any cluster change, scans this cluster's catalog for the rosters that
/// need revising, and queues their segments. The scan makes no calls, so a change in a distant
/// cluster causes traffic only for the segments that it affects.
pub(super) async fn scan_rosters(node: Arc<Context>) {
    let mut last = Vec::new();
    loop {
        let changed = node.views().wait_for(|network| {
            let now = Vec::from_iter(
                network.clusters().iter().map(|c| (c.view().span(), c.view().roles_epoch())),
            );
            (now != last).then_some(now)
        });
        last = changed.await;
        let started = Instant::now();
        let mut after = None;
        while node.member().is_some_and(|me| me.role == Role::Core) {
            let reading = node.clone();
            after = node.runtime.offload(move || scan_page(&reading, after)).await;
            if after.is_none() {
                break;
            }
        }
        sleep(node.heartbeat_interval().max(started.elapsed() * REST_PER_SCAN)).await;
    }
}

/// Scans one page of the catalog, and returns the key after which the next page starts.
fn scan_page(node: &Context, after: Option<Vec<u8>>) -> Option<Vec<u8>> {
    let held = node.logs.at(&node.id)?;
    let network = node.views().network();
    let (segments, last) = held.state.segments(after.as_deref(), MAX_ITEMS).ok()?;
    for signed in segments.iter().filter_map(|key| held.state.segment(key).ok()?) {
        let record = signed.unverified();
        let left = placement::of_segment(&network, record).len();
        if record.kind.has_roster()
            && (left < record.shares().len()
                || roster::next(&network, record, &Preferences::default()).is_some())
        {
            // The delay orders the queue, so that segments with the fewest holders left come first.
            node.repair_queue.add(Item::Segment(record.key), Duration::from_millis(left as u64));
        }
    }
    last
}
