//! Counts the items that have less redundancy than their class requires, for an operator.
//!
//! Each item is counted by one node: the highest-ranked member of its home cluster's core that is
//! up. So the nodes' counts add up to the count for the network. A count is made only when a caller
//! asks for one or a node reports a loss. Items that a count finds missing from a holder, or
//! misplaced, are queued for repair.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datacube_client::routing::VIEW_TIMEOUT;
use datacube_client::runtime::ago;
use datacube_overlay::placement::ranked;
use datacube_overlay::{Id, Member, PublicKey, Role, Signed};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::Tables;
use datacube_protocol::messages::{
    COUNT_TIMEOUT, GetRisk, GetSiteRisk, MAX_ITEMS, Ping, Risk, SiteRisk,
};
use datacube_protocol::placement::{self, Choice, Fleet, Site, roster};
use datacube_protocol::records::{Item, SegmentRecord, Upload};
use datacube_protocol::views::Network;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::inventory::{self, Inventory};
use super::private::{lacks_holders, note_private};
use super::state::{Repair, RiskCount};
use crate::context::{Context, Incoming, Serve};
use crate::gc;
use crate::store::REST_PER_COUNT;

impl Serve for GetRisk {
    type Role = Repair;

    async fn serve(self, repair: &Arc<Repair>, _: &mut Incoming) -> Result<Risk, Refusal> {
        risk(repair).await.ok_or(Refusal::Busy)
    }
}

impl Serve for GetSiteRisk {
    type Role = Repair;

    async fn serve(self, repair: &Arc<Repair>, _: &mut Incoming) -> Result<SiteRisk, Refusal> {
        site_risk(repair).ok_or(Refusal::Busy)
    }
}

/// The part of the latest count that concerns sites. This starts no count.
pub(crate) fn site_risk(repair: &Repair) -> Option<SiteRisk> {
    repair.risk_count.read(|count| count.last.map(|_| count.of_sites.clone()))
}

/// Starts a count if one is due, waits for it for up to `COUNT_TIMEOUT`, and returns the latest
/// result. Returns `None` if no count has finished, or if a node has reported a loss since the
/// latest one began.
pub(crate) async fn risk(repair: &Arc<Repair>) -> Option<Risk> {
    start_count(repair, |risk_count| {
        risk_count.rests_until.is_none_or(|until| until <= Instant::now())
    });
    let counted = repair
        .risk_count
        .wait_for(|risk_count| (!risk_count.is_counting && !risk_count.is_stale).then_some(()));
    let _ = timeout(COUNT_TIMEOUT, counted).await;
    let last =
        repair.risk_count.read(|risk_count| risk_count.last.filter(|_| !risk_count.is_stale));
    last.map(|(risk, when)| Risk { age: when.elapsed(), ..risk })
}

/// Schedules a new count, because the node with the key `from` has reported a loss of data.
/// Repeated reports from one node are ignored for a while, so that no node can cause counts more
/// often than they could be made anyway.
pub(crate) fn recount(repair: &Arc<Repair>, from: PublicKey) {
    let node = &repair.node;
    let starts = repair.risk_count.update(|risk_count| {
        let period = node.audit_interval().max(risk_count.took * REST_PER_COUNT);
        risk_count.alerts.retain(|_, when| when.elapsed() < period);
        let is_news = !risk_count.alerts.contains_key(&from);
        risk_count.alerts.entry(from).or_insert_with(Instant::now);
        is_news && !std::mem::replace(&mut risk_count.is_stale, true)
    });
    if !starts {
        return;
    }
    let repair = repair.clone();
    node.runtime.spawn(async move {
        loop {
            let took = repair.risk_count.wait_for(|it| (!it.is_counting).then_some(it.took)).await;
            sleep(took).await;
            let forget = |risk_count: &mut RiskCount| {
                (risk_count.is_stale, risk_count.last) = (false, None);
                true
            };
            if start_count(&repair, forget) {
                break;
            }
        }
    });
}

/// Starts a count if none is running and `is_due` returns true. Returns whether it started one.
fn start_count(repair: &Arc<Repair>, is_due: impl FnOnce(&mut RiskCount) -> bool) -> bool {
    let node = &repair.node;
    let starts = repair.risk_count.update(|risk_count| {
        let starts = !risk_count.is_counting && is_due(risk_count);
        risk_count.is_counting |= starts;
        starts
    });
    if starts {
        let repair = repair.clone();
        node.runtime.spawn(async move {
            let started = Instant::now();
            let (risk, of_sites) = count(&repair).await.unzip();
            let took = started.elapsed();
            // The first `COUNT_TIMEOUT` of a count is not multiplied into the pause, because a
            // count that quick has mostly been waiting for nodes that are down.
            let rest = took.saturating_sub(COUNT_TIMEOUT) * REST_PER_COUNT;
            repair.risk_count.update(|risk_count| {
                risk_count.last = risk.map(|risk| (risk, Instant::now()));
                risk_count.of_sites = of_sites.unwrap_or_default();
                risk_count.rests_until = Some(Instant::now() + rest.max(took));
                (risk_count.is_counting, risk_count.took) = (false, took);
            });
        });
    }
    starts
}

async fn count(repair: &Arc<Repair>) -> Option<(Risk, SiteRisk)> {
    let node = &repair.node;
    let mut risk = Risk::default();
    let mut of_sites = SiteRisk::default();
    let mut after = None;
    let own = node.cluster();
    let others =
        own.view().core().filter(|it| it.id != node.id && node.peers.may_be_up(&it.contact));
    let (pongs, _) = node.peers.ask_all(others.collect(), Ping::default()).await;
    let up = own.view().core().filter(|it| it.id == node.id || pongs.contains_key(&it.id));
    let up = Arc::<[Member]>::from_iter(up.cloned());
    while node.member()?.role == Role::Core {
        let reading = node.clone();
        let up = up.clone();
        let items;
        (items, after) = node.runtime.offload(move || page(&reading, &up, after)).await?;
        let known = node.views().network();
        let records = items.iter().filter_map(|(_, record)| Some(record.as_ref()?.unverified()));
        let places = records.flat_map(|it| placement::places(&known, it, Choice::First));
        let places =
            BTreeMap::from_iter(places.map(|at| (known.cluster_of(&at).view().span(), at)));
        let places = Vec::from_iter(places.into_values());
        node.peers.survey(places.clone(), node.lately(), VIEW_TIMEOUT).await;
        node.peers.survey_traits(places, ago(node.heartbeat_interval())).await;

        let fleet = node.views().fleet();
        let network = fleet.network.clone();
        let items_with_holders = items.iter().map(|(item, record)| match (item, record) {
            (Item::Body(key), _) => (item.clone(), placement::of_body(&network, key)),
            (_, record) => (
                item.clone(),
                record
                    .iter()
                    .flat_map(|it| placement::of_segment(&network, it.unverified()))
                    .collect(),
            ),
        });
        let found = inventory::take(node, items_with_holders.collect()).await;
        let unnamed = unnamed_private(node, &network, &items, &found).await;
        let judging = repair.clone();
        let judge = move || {
            for ((item, signed), inventory) in items.into_iter().zip(&found) {
                let record = signed.as_ref().map(Signed::unverified);
                if let Some(signed) =
                    signed.as_ref().filter(|it| unnamed.contains(&Upload::of_segment(it)))
                {
                    note_private(&judging, signed, false);
                    // Still count a part of a multipart upload. It has been acknowledged, although
                    // it has no name until the upload is complete.
                    if Upload::of_segment(signed).part != 0 {
                        add(&mut risk, record, inventory, true);
                    }
                    continue;
                }
                let is_misplaced = record.is_some_and(|it| is_misplaced(&fleet, it));
                add(&mut risk, record, inventory, is_misplaced);
                add_by_site(&mut of_sites, &fleet, record, inventory);
                if let Some(private) =
                    signed.as_ref().filter(|it| it.unverified().kind.is_repaired_by_owner())
                {
                    let has_lost =
                        inventory.has_gap || lacks_holders(&network, private.unverified());
                    note_private(&judging, private, has_lost);
                }
                // A holder that is merely down is no reason to queue the item. The delay is for a
                // write that may still be in progress.
                if inventory.has_gap || is_misplaced {
                    judging.node.repair_queue.add_degraded(item, judging.node.heartbeat_interval());
                }
            }
            (risk, of_sites)
        };
        (risk, of_sites) = node.runtime.offload(judge).await;
        if after.is_none() {
            break;
        }
    }
    Some((risk, of_sites))
}

/// The uploads whose `private` segments have lost shards, and that no name refers to. A failed
/// write leaves such segments until its lease lapses. They must not be reported to the owner,
/// because `datacube repair` could never find them.
async fn unnamed_private(
    node: &Arc<Context>,
    network: &Network,
    items: &[(Item, Option<Signed<SegmentRecord>>)],
    found: &[Inventory],
) -> BTreeSet<Upload> {
    let mut uploads = BTreeSet::new();
    for ((_, signed), inventory) in items.iter().zip(found) {
        let Some(signed) = signed.as_ref().filter(|it| it.unverified().kind.is_repaired_by_owner())
        else {
            continue;
        };
        if inventory.has_gap || lacks_holders(network, signed.unverified()) {
            uploads.insert(Upload::of_segment(signed));
        }
    }
    let ask = |upload| async move { gc::seems_unnamed(node, upload).await.then_some(upload) };
    join_all(uploads.into_iter().map(ask)).await.into_iter().flatten().collect()
}

/// Some items, each with its record if it is a segment, and the key after which the next page
/// starts.
type Page = (Vec<(Item, Option<Signed<SegmentRecord>>)>, Option<Vec<u8>>);

fn page(node: &Context, core: &[Member], after: Option<Vec<u8>>) -> Option<Page> {
    let held = node.logs.at(&node.id)?;
    let rows = held.state.items(after.as_deref(), MAX_ITEMS).ok()?;
    let last = rows.last().map(|(key, _)| key.clone());
    let is_first = |seed: &Id| ranked(core, seed).first().is_some_and(|it| it.id == node.id);
    let own = |item: Item| match &item {
        Item::Body(key) => is_first(&key.seed()).then_some((item, None)),
        Item::Segment(key) if is_first(key) => {
            let record = held.state.segment(key).ok()??;
            Some((item, Some(record)))
        }
        Item::Segment(_) => None,
    };
    let items = rows.into_iter().flat_map(|(_, items)| items).filter_map(own);
    Some((items.take(MAX_ITEMS).collect(), last))
}

/// Whether the segment's roster names a node that has departed, or exceeds a cap that could be met.
fn is_misplaced(fleet: &Fleet, record: &SegmentRecord) -> bool {
    record.kind.has_roster()
        && (placement::of_segment(&fleet.network, record).len() < record.shares().len()
            || roster::exceeds_caps(fleet, record))
}

fn add(risk: &mut Risk, record: Option<&SegmentRecord>, inventory: &Inventory, is_misplaced: bool) {
    risk.items += 1;
    if inventory.is_complete && !is_misplaced {
        return;
    }
    risk.short += 1;
    if inventory.copies.len() > 1 {
        return;
    }
    if !inventory.is_readable(record, &|_| false) {
        risk.unreadable += 1;
    } else if !inventory
        .shares
        .iter()
        .all(|(lost, _)| inventory.is_readable(record, &|id| id == lost))
    {
        risk.critical += 1;
    }
}

fn add_by_site(
    risk: &mut SiteRisk,
    fleet: &Fleet,
    record: Option<&SegmentRecord>,
    inventory: &Inventory,
) {
    risk.crowded += u64::from(record.is_some_and(|it| roster::is_crowded(fleet, it)));
    let site = |id: &Id| fleet.traits.site(id);
    // Only a loss that includes every copy matters.
    let mut sites = match inventory.copies.first() {
        Some(copy) => BTreeSet::from([site(copy)]),
        None if !inventory.is_readable(record, &|_| false) => return,
        None => inventory.shares.iter().map(|(id, _)| site(id)).collect(),
    };
    sites.retain(|lost| !inventory.is_readable(record, &|id| site(id) == *lost));
    risk.in_one_site += u64::from(!sites.is_empty());
    for site in sites {
        if let Site::Named(name) = site
            && (risk.by_site.len() < SiteRisk::MAX_SITES || risk.by_site.contains_key(&name))
        {
            *risk.by_site.entry(name).or_default() += 1;
        }
    }
}
