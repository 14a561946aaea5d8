//! Asking nodes what they hold and how they are.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use datacube_overlay::{Contact, Id, Label};

use super::cipher::sealed_bytes;
use super::quorum::to_error;
use super::{Client, Object};
use crate::Error;
use crate::duty::{self, Duties};
use crate::network::Network;
use crate::records::Layout;
use crate::wire::{
    Call, Failure, GetHoldings, GetReport, Health, Holding, Item, MAX_ITEMS, NodeReport, Round,
};

/// Once one node has answered, how long the others have.
const GRACE: Duration = Duration::from_millis(1500);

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
    /// Asks every node what it has of `object`. Nodes answer from their indexes, reading no data.
    pub async fn stat(&self, object: &Object) -> Result<Stat, Error> {
        let (network, mut stat) = (self.network(), Stat::default());
        let mut keys = Vec::new();
        match &object.manifest.layout {
            Layout::Inline { .. } => {
                let (key, _) = object.body.as_ref().ok_or(Error::Forged)?;
                let holdings = self.holdings(&network, vec![Item::Body(*key)]).await;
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
                stat.short_holders
                    .extend(holdings.short_of(at, &duty::of_segment(&network, record)));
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
        let (reports, failures) = self.ask_everyone(&known, GetReport).await;
        if reports.is_empty() {
            return Err(to_error(&failures));
        }
        let answering =
            known.view().members().iter().filter(|member| reports.contains_key(&member.id));
        self.0
            .session
            .refresh(&known, &Vec::from_iter(answering.map(|member| member.contact.clone())), GRACE)
            .await;
        let network = self.network();
        Ok(if network == known { reports } else { self.ask_everyone(&network, GetReport).await.0 })
    }

    async fn holdings(&self, network: &Network, items: Vec<Item>) -> Holdings {
        Holdings(self.ask_everyone(network, GetHoldings(items)).await.0)
    }

    async fn ask_everyone<C: Call>(
        &self,
        network: &Network,
        request: C,
    ) -> (BTreeMap<Id, C::Reply>, Vec<(Contact, Failure)>) {
        let members = network.view().members().iter().map(|member| &member.contact);
        let mut round =
            Round::each(self.peers(), members, |member| self.peers().call(member, request.clone()));
        let (mut replies, mut failures) = (BTreeMap::new(), Vec::new());
        while let Some((contact, result)) = round.next().await {
            match result {
                Ok((reply, _)) => {
                    replies.extend(
                        network.view().member(&contact.key).map(|member| (member.id, reply)),
                    );
                    round.wind_down_for(Health::Down, GRACE);
                }
                Err(failure) => failures.push((contact, failure)),
            }
        }
        (replies, failures)
    }
}
