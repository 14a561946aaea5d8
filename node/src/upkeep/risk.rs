//! Counting the data that is short of its class, for an operator.
//!
//! Each item is counted by the first of its home's core that is up, so the nodes' counts add up to the
//! network's. Nothing is counted unless someone asks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{Id, Member, Role, placement};
use tokio::time::{Instant, timeout};

use super::REST_PER_COUNT;
use super::census::{self, Census};
use crate::Refusal;
use crate::catalog::Tables;
use crate::duty::{self, Choice};
use crate::records::{Holding, Item, SegmentRecord};
use crate::serve::{Context, Serve};
use crate::shared::{Gauge, Shared};
use crate::wire::{GetRisk, MAX_ITEMS, Ping, Risk, VIEW_PATIENCE};

/// An asker waits this long for a new count, and then gets the last.
pub(crate) const COUNT_PATIENCE: Duration = Duration::from_secs(4);

impl Serve for GetRisk {
    async fn serve(self, context: &mut Context) -> Result<Risk, Refusal> {
        risk(&context.node).await.ok_or(Refusal::Busy)
    }
}

/// The latest count, if one has been finished.
pub(crate) async fn risk(node: &Arc<Shared>) -> Option<Risk> {
    let starts = node.gauge.update(|gauge| {
        let has_rested = gauge.rests_until.is_none_or(|until| until <= Instant::now());
        has_rested && !std::mem::replace(&mut gauge.is_counting, true)
    });
    if starts {
        let node = node.clone();
        node.runtime.clone().spawn(async move {
            let (started, risk) = (Instant::now(), count(&node).await);
            // A short count has mostly waited for nodes that are down.
            let rest = started.elapsed().saturating_sub(COUNT_PATIENCE) * REST_PER_COUNT;
            node.gauge.update(|gauge| {
                *gauge = Gauge {
                    last: risk.map(|risk| (risk, Instant::now())),
                    rests_until: Some(Instant::now() + rest.max(started.elapsed())),
                    is_counting: false,
                }
            });
        });
    }
    let counted = node.gauge.wait_for(|gauge| (!gauge.is_counting).then_some(()));
    let _ = timeout(COUNT_PATIENCE, counted).await;
    node.gauge.read(|gauge| gauge.last).map(|(risk, when)| Risk { age: when.elapsed(), ..risk })
}

async fn count(node: &Arc<Shared>) -> Option<Risk> {
    let (mut risk, mut after, own) = (Risk::default(), None, node.cluster());
    let others =
        own.view().core().filter(|it| it.id != node.id && node.peers.may_be_up(&it.contact));
    let (pongs, _) = node.peers.ask_all(others.collect(), Ping::default()).await;
    let up = own.view().core().filter(|it| it.id == node.id || pongs.contains_key(&it.id));
    let up = Arc::<[Member]>::from_iter(up.cloned());
    while node.member()?.role == Role::Core {
        let (reading, up) = (node.clone(), up.clone());
        let items;
        (items, after) = node.runtime.offload(move || page(&reading, &up, after)).await?;
        let known = node.atlas().network();
        let records = items.iter().filter_map(|(_, record)| record.as_ref());
        let places = records.flat_map(|it| duty::places(&known, it, Choice::First));
        let places = BTreeMap::from_iter(places.map(|at| (known.owner(&at).view().span(), at)));
        node.peers.survey(places.into_values(), node.lately(), VIEW_PATIENCE).await;

        let network = node.atlas().network();
        let subjects = items.iter().map(|(item, record)| match (item, record) {
            (Item::Body(key), _) => (item.clone(), duty::of_body(&network, key)),
            (_, record) => (
                item.clone(),
                record.iter().flat_map(|it| duty::of_segment(&network, it)).collect(),
            ),
        });
        let found = census::take(node, subjects.collect()).await;
        let judge = move || {
            items
                .iter()
                .zip(&found)
                .for_each(|((_, record), it)| add(&mut risk, record.as_ref(), it));
            risk
        };
        risk = node.runtime.offload(judge).await;
        if after.is_none() {
            break;
        }
    }
    Some(risk)
}

/// Items, each with its record if it is a segment, and the key to go on after.
type Page = (Vec<(Item, Option<SegmentRecord>)>, Option<Vec<u8>>);

fn page(node: &Shared, core: &[Member], after: Option<Vec<u8>>) -> Option<Page> {
    let held = node.logs.at(&node.id)?;
    let rows = held.state.items(after.as_deref(), MAX_ITEMS).ok()?;
    let last = rows.last().map(|(key, _)| key.clone());
    let is_first =
        |seed: &Id| placement::ranked(core, seed).first().is_some_and(|it| it.id == node.id);
    let own = |item: Item| match &item {
        Item::Body(key) => is_first(&key.seed()).then_some((item, None)),
        Item::Segment(key) if is_first(key) => {
            let record = held.state.segment(key).ok()??.unverified().clone();
            Some((item, Some(record)))
        }
        Item::Segment(_) => None,
    };
    let items = rows.into_iter().flat_map(|(_, items)| items).filter_map(own);
    Some((items.take(MAX_ITEMS).collect(), last))
}

fn add(risk: &mut Risk, record: Option<&SegmentRecord>, census: &Census) {
    risk.items += 1;
    // Those on a roster who have departed are no longer due anything.
    let is_all_listed =
        record.is_none_or(|it| !it.kind.is_listed() || census.shares.len() == it.shares().len());
    if census.is_complete && is_all_listed {
        return;
    }
    risk.short += 1;
    let can_be_read_without = |lost: Option<usize>| {
        let left = census.shares.iter().enumerate().filter(|(at, _)| Some(*at) != lost);
        let mut left = left.map(|(_, share)| share);
        let Some(record) = record else { return left.any(|share| share.is_whole) };
        let cloud = Holding { is_whole: false, shards: (0..record.kind.in_cloud()).collect() };
        record.is_within(left.chain([&cloud]))
    };
    if census.copies.len() > 1 {
        return;
    }
    if !can_be_read_without(None) {
        risk.unreadable += 1;
    } else if !(0..census.shares.len()).all(|lost| can_be_read_without(Some(lost))) {
        risk.critical += 1;
    }
}
