//! Asking nodes what they hold and how they are.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Contact, Id, Label};

use super::cipher::sealed_bytes;
use super::{Client, Object};
use crate::Error;
use crate::catalog::Query;
use crate::duty::{self, Duties};
use crate::network::Network;
use crate::records::Layout;
use crate::wire::{
    Call, GetHoldings, GetReport, Health, Holding, Item, MAX_ITEMS, NodeReport, Round,
};

/// Once one node has answered, how long the others have.
const GRACE: Duration = Duration::from_millis(1500);

/// Where an object is, according to the nodes that answer now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// What its copies and shards add up to.
    pub stored_bytes: u64,
    /// Whether every node that should hold part of it says that it does.
    pub is_healthy: bool,
    /// Its segments in order, and then any that list them. An object of up to 4 KiB has none.
    pub segments: Vec<SegmentStat>,
    /// For such a small object, the nodes that have it.
    pub inline_copies: Vec<Id>,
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

    fn meet(&self, item: usize, duties: &Duties<'_>) -> bool {
        let held = |id| self.0.get(id).and_then(|all| all.get(item));
        duties
            .iter()
            .all(|(member, due)| held(&member.id).is_some_and(|held| due.without(held).is_empty()))
    }
}

impl Client {
    /// Asks every node what it has of `object`. Nodes answer from their indexes, reading no data.
    pub async fn stat(&self, object: &Object) -> Result<Stat, Error> {
        let (network, mut stat) = (self.network(), Stat { is_healthy: true, ..Stat::default() });
        let mut keys = Vec::new();
        match &object.manifest.layout {
            Layout::Inline { .. } => {
                let (key, _) = object.body.as_ref().ok_or(Error::Forged)?;
                let holdings = self.holdings(&network, vec![Item::Body(*key)]).await;
                stat.inline_copies = holdings.holders(0, |held| held.is_whole);
                let body_bytes = sealed_bytes(object.size().min(u32::MAX.into()) as usize);
                stat.stored_bytes = (stat.inline_copies.len() * body_bytes) as u64;
                stat.is_healthy = holdings.meet(0, &duty::of_body(&network, key));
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
            let records = self.0.fetcher.records(network.view(), keys, &object.token.owner).await;
            let records = records
                .ok_or_else(|| Error::Unavailable("no node gave the segments' records".into()))?;
            let holdings =
                self.holdings(&network, keys.iter().copied().map(Item::Segment).collect()).await;
            for (at, record) in records.iter().enumerate() {
                let copies = holdings.holders(at, |held| held.is_whole);
                let holders = |index| holdings.holders(at, |held| held.shards.contains(&index));
                let shards: Vec<Vec<Id>> = (0..record.shards()).map(holders).collect();
                let bytes = copies.len() * record.bytes as usize
                    + shards.iter().flatten().count() * record.shard_bytes();
                stat.stored_bytes += bytes as u64;
                stat.is_healthy &= holdings.meet(at, &duty::of_segment(&network, record));
                stat.segments.push(SegmentStat {
                    key: record.key,
                    home: network.view().label(),
                    copies,
                    shards,
                });
            }
        }
        Ok(stat)
    }

    /// Brings the view up to date, and returns the report of each member that answers, by its id.
    /// This needs no quorum, so it works when little else does.
    pub async fn reports(&self) -> Result<BTreeMap<Id, NodeReport>, Error> {
        let known = self.network();
        let members: Vec<Contact> =
            known.view().members().iter().map(|member| member.contact.clone()).collect();
        self.0.session.refresh(&known, &members, GRACE).await;
        let reports = self.ask_everyone(&self.network(), GetReport).await;
        if reports.is_empty() {
            // Any question to the core finds out why, and says so.
            self.0.session.ask(Query::Buckets { after: None }, false).await?;
            return Ok(self.ask_everyone(&self.network(), GetReport).await);
        }
        Ok(reports)
    }

    async fn holdings(&self, network: &Network, items: Vec<Item>) -> Holdings {
        Holdings(self.ask_everyone(network, GetHoldings(items)).await)
    }

    async fn ask_everyone<C: Call>(&self, network: &Network, request: C) -> BTreeMap<Id, C::Reply> {
        let members = network.view().members().iter().map(|member| &member.contact);
        let mut round =
            Round::each(self.peers(), members, |member| self.peers().call(member, request.clone()));
        let mut replies = BTreeMap::new();
        while let Some((contact, result)) = round.next().await {
            if let (Some(member), Ok((reply, _))) = (network.view().member(&contact.key), result) {
                replies.insert(member.id, reply);
                round.wind_down_for(Health::Down, GRACE);
            }
        }
        replies
    }
}
