//! Asking nodes what they hold.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::{Id, Label};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::cipher::sealed_bytes;
use super::survey::VIEW_PATIENCE;
use super::{Client, Object};
use crate::Error;
use crate::duty::{self, Choice, Duties};
use crate::network::Network;
use crate::records::{Holding, Item, Layout};
use crate::wire::{GetHoldings, MAX_ITEMS};

const RECORDS_AT_ONCE: usize = 16;

/// Where an object is, according to the nodes that answer now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// What its copies and shards add up to.
    pub stored_bytes: u64,
    /// The nodes that should hold some part of it, and do not say that they do.
    pub short_holders: BTreeSet<Id>,
    /// Its segments in order, and then any that list them. An object of up to 4 KiB has none.
    pub segments: Vec<SegmentStat>,
    /// For such a small object, the nodes that have it.
    pub inline_copies: Vec<Id>,
}

impl Stat {
    /// Whether its class is fully met, as far as the size of the network allows.
    pub fn is_healthy(&self) -> bool {
        self.short_holders.is_empty()
    }
}

/// Where one segment is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentStat {
    /// Its hash.
    pub key: Id,
    /// The cluster that owns that key.
    pub home: Label,
    /// The nodes that have it whole.
    pub copies: Vec<Id>,
    /// For each shard, by index, the nodes that have it.
    pub shards: Vec<Vec<Id>>,
}

/// By node, what it has of each item asked about.
struct Holdings(BTreeMap<Id, Vec<Holding>>);

impl Holdings {
    fn holders(&self, item: usize, has: impl Fn(&Holding) -> bool) -> Vec<Id> {
        self.0
            .iter()
            .filter(|(_, all)| all.get(item).is_some_and(&has))
            .map(|(id, _)| *id)
            .collect()
    }

    fn short_of(&self, item: usize, duties: &Duties<'_>) -> Vec<Id> {
        let has = |id, due: &Holding| {
            self.0
                .get(id)
                .and_then(|all| all.get(item))
                .is_some_and(|held| due.without(held).is_empty())
        };
        duties
            .iter()
            .filter(|(member, due)| !has(&member.id, due))
            .map(|(member, _)| member.id)
            .collect()
    }
}

impl Client {
    /// Asks every node of `object`'s homes and keepers what it has of it.
    /// Nodes answer from their indexes, reading no data.
    pub async fn stat(&self, object: &Object) -> Result<Stat, Error> {
        let (started, mut stat) = (Instant::now(), Stat::default());
        let mut keys = Vec::new();
        match &object.manifest.layout {
            Layout::Inline { .. } => {
                let (key, _) = object.body.as_ref().ok_or(Error::Forged)?;
                let home = self.peers().find(key.position(), started, VIEW_PATIENCE).await;
                let places = [&home.view().span().borders()[..], &[key.position()]].concat();
                let (network, holdings) =
                    self.holdings(places, vec![Item::Body(key.clone())], started).await;
                stat.inline_copies = holdings.holders(0, |held| held.is_whole);
                let body_bytes = sealed_bytes(object.size().min(u32::MAX.into()) as usize);
                stat.stored_bytes = (stat.inline_copies.len() * body_bytes) as u64;
                stat.short_holders.extend(holdings.short_of(0, &duty::of_body(&network, key)));
            }
            Layout::Direct(extents) => keys.extend(extents.iter().map(|extent| extent.segment)),
            Layout::Indexed(indexes) => {
                for index in indexes {
                    keys.extend(
                        self.extents(object, index).await?.iter().map(|extent| extent.segment),
                    );
                }
                keys.extend(indexes.iter().map(|index| index.extent.segment));
            }
        }
        for keys in keys.chunks(MAX_ITEMS) {
            self.peers().survey(keys.iter().copied(), started, VIEW_PATIENCE).await;
            let records = stream::iter(keys.iter().copied())
                .map(|key| self.0.fetcher.record(key, &object.token.owner));
            let records: Vec<_> = records.buffered(RECORDS_AT_ONCE).collect().await;
            let records: Vec<_> = records
                .into_iter()
                .collect::<Option<_>>()
                .ok_or_else(|| Error::Unavailable("no node gave the segments' records".into()))?;
            let known = self.network();
            let places =
                records.iter().flat_map(|record| duty::places(&known, record, Choice::First));
            let places = places.map(|(.., place)| place).chain(keys.iter().copied()).collect();
            let (network, holdings) = self
                .holdings(places, keys.iter().copied().map(Item::Segment).collect(), started)
                .await;
            for (at, record) in records.iter().enumerate() {
                let copies = holdings.holders(at, |held| held.is_whole);
                let holders = |index| holdings.holders(at, |held| held.shards.contains(&index));
                let shards: Vec<Vec<Id>> = (0..record.shards()).map(holders).collect();
                let bytes = copies.len() * record.bytes as usize
                    + shards.iter().flatten().count() * record.shard_bytes();
                stat.stored_bytes += bytes as u64;
                stat.short_holders
                    .extend(holdings.short_of(at, &duty::of_segment(&network, record)));
                stat.segments.push(SegmentStat {
                    key: record.key,
                    home: network.owner(&record.key).view().label(),
                    copies,
                    shards,
                });
            }
        }
        Ok(stat)
    }

    /// What the members of the clusters at `places` have of `items`, and the views that listed
    /// them.
    async fn holdings(
        &self,
        places: Vec<Id>,
        items: Vec<Item>,
        since: Instant,
    ) -> (Network, Holdings) {
        self.peers().survey(places.iter().copied(), since, VIEW_PATIENCE).await;
        let network = self.network();
        let spans =
            BTreeSet::from_iter(places.iter().map(|place| network.owner(place).view().span()));
        let members = spans.iter().flat_map(|span| network.owner(&span.first()).view().members());
        let holdings = Holdings(self.ask_all(members.collect(), GetHoldings(items)).await.0);
        (network, holdings)
    }
}
