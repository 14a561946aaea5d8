//! How a home cluster keeps its rosters current. One core member proposes the next roster, and a
//! quorum of the voters each check that no holder is replaced without a reason.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::quorum::record_segment;
use datacube_client::runtime::ago;
use datacube_overlay::{Id, Member, Role, Signed, Span};
use datacube_protocol::catalog::Tables;
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetReport, MAX_ITEMS, Offer};
use datacube_protocol::placement::{self, Preferences, Traits, roster};
use datacube_protocol::records::{Holding, Item, Roster, SegmentRecord};
use datacube_protocol::{Error, Level, Refusal};
use futures_util::future::join_all;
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
pub(super) const REST_PER_SCAN: u32 = 10;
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
    if roster::is_weighted(&node.views().fleet(), record) {
        repair.loads.refresh(node, record).await;
    }
    let is_open = |member: &Member| can_take_place(repair, member, record);
    let favourite = repair.last_reader(&record.key);
    let preferences = Preferences { is_open: &is_open, failed, favourite, returning };
    let Some(next) = roster::next(&node.views().fleet(), record, &preferences) else {
        return Ok(None);
    };
    record_segment(&node.peers, &signed.amended(record.with_roster(next.clone())))
        .await
        .map(|()| Some(next))
}

/// Whether `member` can be given data now: it is responsive, and is not failing challenges.
pub(super) fn is_open(node: &Context, member: &Member) -> bool {
    node.peers.is_worth_waiting_for(&member.contact)
        && node.suspicions.lasted(&member.contact.key).is_zero()
}

fn can_take_place(repair: &Repair, member: &Member, record: &SegmentRecord) -> bool {
    is_open(&repair.node, member) && !repair.loads.rules_out(&repair.node, member, record)
}

pub(super) fn is_due(
    repair: &Repair,
    record: &SegmentRecord,
    failed: &[Id],
    returning: &[Id],
) -> bool {
    let node = &repair.node;
    let is_open = |member: &Member| can_take_place(repair, member, record);
    let preferences = Preferences { is_open: &is_open, failed, favourite: None, returning };
    roster::next(&node.views().fleet(), record, &preferences).is_some()
}

/// Whether every holder on the roster answers, and has its data.
pub(super) async fn is_in_place(node: &Arc<Context>, record: &SegmentRecord) -> bool {
    inventory::of_segments(node, std::slice::from_ref(record)).await.iter().all(|it| it.is_complete)
}

/// Whether what the holders say that they have would [survive](roster::survives_other_sites) the loss
/// of any site but this node's.
pub(super) async fn survives_other_sites(node: &Arc<Context>, record: &SegmentRecord) -> bool {
    if !roster::is_weighted(&node.views().fleet(), record) {
        return true;
    }
    node.peers.survey_holders(record, node.lately()).await;
    let Some(found) = inventory::of_segments(node, std::slice::from_ref(record)).await.pop() else {
        return false;
    };
    let has_it = |place: usize, id: &Id| match place.checked_sub(record.kind.copies()) {
        Some(index) => found.shards.contains(&(index as u32)),
        None => found.copies.contains(id),
    };
    let places = record.roster.holders.iter().enumerate();
    let held = Vec::from_iter(places.map(|(place, holder)| holder.filter(|id| has_it(place, id))));
    roster::survives_other_sites(&node.views().fleet(), record, &held, &node.id)
}

/// Shows `new` to the holders that it takes places from, so that they hand their data over and free
/// the space at once. One that misses this finds out in its background scan.
pub(super) async fn notify_former_holders(
    node: &Context,
    old: &SegmentRecord,
    new: &Signed<SegmentRecord>,
) {
    let network = node.views().network();
    let shares = new.unverified().shares();
    let mut former = placement::of_segment(&network, old);
    former.retain(|(holder, had)| {
        shares.get(&holder.id).is_none_or(|has| !had.without(has).is_empty())
    });
    let offer = Offer {
        item: Item::Segment(old.key),
        holding: Holding::default(),
        record: Some(new.clone().into()),
        is_handover: false,
    };
    join_all(
        former
            .iter()
            .map(|(holder, _)| offer::make_offer(node, &holder.contact, offer.clone(), true)),
    )
    .await;
}

/// The former holders that were [passed over](roster::passed_over), and now report that they have
/// room.
async fn returning(node: &Context, record: &SegmentRecord) -> Vec<Id> {
    let fleet = node.views().fleet();
    let mut asked = roster::passed_over(&fleet, record);
    asked.retain(|member| is_open(node, member));
    let (reports, _) = node.peers.ask_all(asked, GetReport).await;
    reports.into_iter().filter(|(_, report)| !report.is_full()).map(|(id, _)| id).collect()
}

/// Whether the roster would span more clusters if every node were up and had room. No view changes
/// when a node comes back or frees space, so the item has to stay in the repair queue until then. A
/// roster that goes by weights is left to [rebalancing](super::rebalance) instead.
fn awaits_cluster(node: &Context, record: &SegmentRecord) -> bool {
    let fleet = node.views().fleet();
    let passed_over = roster::passed_over(&fleet, record).into_iter().map(|member| member.id);
    let preferences =
        Preferences { returning: &Vec::from_iter(passed_over), ..Preferences::default() };
    !roster::is_weighted(&fleet, record)
        && roster::exceeds_caps(&fleet, record)
        && roster::next(&fleet, record, &preferences).is_some()
}

/// Whether the roster of `record` has an empty place that could be filled. A node does not rely on
/// such a roster to drop a copy, or a shard with no other holder, whichever node proposed the
/// roster.
pub(crate) fn has_vacancy(node: &Context, record: &SegmentRecord) -> bool {
    let is_open = |member: &Member| is_open(node, member);
    roster::has_vacancy(
        &node.views().fleet(),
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
    let fleet = node.views().fleet();
    let is_weighted = roster::is_weighted(&fleet, &old);
    if is_weighted
        && roster::next(&fleet, &old, &Preferences { failed: &failed, ..Preferences::default() })
            .is_some()
    {
        repair.loads.refresh(node, &old).await;
    }
    if !is_due(repair, &old, &failed, &returning) {
        require(!awaits_cluster(node, &old), Refusal::OutOfStep)?;
        if old.kind.is_shaped() && roster::is_crowded(&fleet, &old) {
            repair.has_misshapen.update(|has_any| *has_any = true);
        }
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
    // The holders that were kept may have more than they are entitled to, which a leaving node waits on.
    if new.kind.is_shaped() {
        repair.has_misshapen.update(|has_any| *has_any = true);
    }
    let network = node.views().network();
    let before = old.shares();
    let mut newcomers = placement::of_segment(&network, &new);
    newcomers.retain(|(holder, due)| new.kind.is_relayed() && before.get(&holder.id) != Some(due));
    newcomers.truncate(1);
    local.record = Some(new.clone());
    // For a relayed class, make an offer to one new holder ahead of the rest. If that holder has to
    // decode the segment, the others can then be served from its cache.
    offer::offer_all(node, local, newcomers, false).await;
    if is_weighted {
        notify_former_holders(node, &old, new.signed()).await;
    }
    Ok(true)
}

/// Whether this voter accepts `next` as the roster that follows the one in `agreed`. A holder that is
/// itself the `proposer` may give up its own places.
pub(crate) async fn is_fair(
    node: &Arc<Context>,
    agreed: &SegmentRecord,
    next: &Roster,
    proposer: Option<Id>,
) -> bool {
    let proposed = agreed.with_roster(next.clone());
    for since in [node.lately(), Instant::now()] {
        node.peers.survey_holders(&proposed, since).await;
        let fleet = node.views().fleet();
        let may_give_up = roster::is_weighted(&fleet, agreed)
            && !roster::is_less_safe(&fleet, agreed, &next.holders, &agreed.roster.holders);
        let is_given_up = |place: usize| may_give_up && agreed.roster.holders[place] == proposer;
        if roster::is_fair(&fleet, agreed, next, is_given_up) {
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
    roster::is_fair(&node.views().fleet(), agreed, next, is_lacking)
}

/// What the best roster of any segment depends on.
type Inputs = (Vec<(Span, u64)>, Arc<Traits>, Level);

pub(super) fn inputs(node: &Context) -> Inputs {
    let fleet = node.views().fleet();
    let views = fleet.network.clusters().iter().map(|cluster| cluster.view());
    (views.map(|view| (view.span(), view.roles_epoch())).collect(), fleet.traits, fleet.level)
}

pub(super) async fn until_changed(node: &Context, from: &Inputs) {
    loop {
        let seen = node.views().version();
        if inputs(node) != *from {
            return;
        }
        node.views().changed_since(seen).await;
    }
}

/// Whenever the members of any cluster change, or their sites or weights, scans this cluster's catalog
/// for the rosters that need revising, and queues their segments. The scan makes no calls, so a change
/// in a distant cluster causes traffic only for the segments that it affects.
pub(super) async fn scan_rosters(node: Arc<Context>) {
    loop {
        let scanned = inputs(&node);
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
        until_changed(&node, &scanned).await;
    }
}

/// Scans one page of the catalog, and returns the key after which the next page starts.
fn scan_page(node: &Context, after: Option<Vec<u8>>) -> Option<Vec<u8>> {
    let held = node.logs.at(&node.id)?;
    let fleet = node.views().fleet();
    let (segments, last) = held.state.segments(after.as_deref(), MAX_ITEMS).ok()?;
    for signed in segments.iter().filter_map(|key| held.state.segment(key).ok()?) {
        let record = signed.unverified();
        let left = placement::of_segment(&fleet.network, record).len();
        if record.kind.has_roster()
            && (left < record.shares().len()
                || roster::next(&fleet, record, &Preferences::default()).is_some())
        {
            // The delay orders the queue, so that segments with the fewest holders left come first.
            node.repair_queue.add(Item::Segment(record.key), Duration::from_millis(left as u64));
        }
    }
    last
}
