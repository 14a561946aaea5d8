//! Finding a segment that its home's core does not serve: a copy elsewhere, or shards that decode.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datacube_codec::online::{Decoder, Strategy};
use datacube_overlay::{Contact, Id, PublicKey, placement};
use tokio::time::Instant;

use super::{Effort, Fetcher, GRACE, VIEW_PATIENCE};
use crate::duty::{self, Choice};
use crate::records::{Item, SegmentRecord, graph_of, segment_key};
use crate::wire::{GetHoldings, Round};

/// Who says that they have what.
#[derive(Default)]
struct Offers {
    copies: Vec<Contact>,
    shards: BTreeMap<u32, Vec<Contact>>,
}

impl Fetcher {
    /// It goes by views that are no older than `since`.
    pub(super) async fn search(
        &self,
        key: Id,
        owner: &PublicKey,
        effort: Effort,
        since: Instant,
    ) -> Option<Bytes> {
        let record = self.record(key, owner).await?;
        let Offers { copies, shards } = self.offers(&record, effort, since).await;
        match self.copy(&copies, key, *owner).await {
            None => self.decode(record, *owner, shards, effort).await,
            copy => copy,
        }
    }

    /// Asking, where the views could tell, also finds what has not reached its new holders yet.
    async fn offers(&self, record: &SegmentRecord, effort: Effort, since: Instant) -> Offers {
        let (network, key) = (self.peers.atlas().network(), record.key);
        let mut places = Vec::from_iter(
            duty::places(&network, record, Choice::First).into_iter().map(|(.., at)| at),
        );
        if effort == Effort::Patient {
            // Where shards wait for a keeper, or were put while the home had another span.
            places.extend(
                duty::places(&network, record, Choice::Second).into_iter().map(|(.., at)| at),
            );
            let links = placement::hash_chain(&key).take(record.shards() as usize);
            places.extend(links.flat_map(|link| placement::probes(link).take(3)));
        }
        self.peers.survey(places.iter().copied(), since, VIEW_PATIENCE).await;
        let (network, mut members) = (self.peers.atlas().network(), self.around(&key, effort));
        let keepers = BTreeSet::from_iter(places.iter().map(|at| network.owner(at).view().span()));
        let keepers = keepers.iter().flat_map(|span| network.owner(&span.first()).view().members());
        members.extend(self.candidates(keepers, &key, effort));
        members.sort_by_key(|member| member.key);
        members.dedup();

        let (request, graph) = (GetHoldings(vec![Item::Segment(key)]), graph_of(&key));
        let mut round =
            Round::each(&self.peers, &members, |member| self.peers.call(member, request.clone()));
        let (mut offers, home) = (Offers::default(), network.owner(&key).view());
        while let Some((member, result)) = round.next().await {
            let Some(holding) = result.ok().and_then(|(mut holdings, _)| holdings.pop()) else {
                continue;
            };
            // Those with a seat have just been tried.
            if holding.is_whole && home.member(&member.key).is_none_or(|member| !member.is_seated())
            {
                offers.copies.push(member.clone());
            }
            for index in (0..record.shards()).filter(|index| holding.shards.contains(index)) {
                offers.shards.entry(index).or_default().push(member.clone());
            }
            if effort == Effort::Hasty
                && (!offers.copies.is_empty() || graph.decodes(offers.shards.keys().copied()))
            {
                round.wind_down(GRACE);
            }
        }
        offers
    }

    async fn decode(
        &self,
        record: SegmentRecord,
        owner: PublicKey,
        mut offers: BTreeMap<u32, Vec<Contact>>,
        effort: Effort,
    ) -> Option<Bytes> {
        let (key, graph, mut shards) = (record.key, graph_of(&record.key), BTreeMap::new());
        while !graph.decodes(shards.keys().copied()) {
            // Those in hand come first, so that the choice builds on them.
            let offered = offers.keys().filter(|index| !shards.contains_key(*index));
            let available: Vec<u32> = shards.keys().chain(offered).copied().collect();
            let chosen = Strategy::Minimal.collect(&graph, &available, 0).ok()?;
            let mut wanted: BTreeMap<PublicKey, (Contact, Vec<u32>)> = BTreeMap::new();
            for index in chosen.into_iter().filter(|index| !shards.contains_key(index)) {
                // Each offer is taken up once, so this loop ends.
                let holders = offers.get_mut(&index)?;
                let load = |holder: &Contact| {
                    (self.peers.health(&holder.key), wanted.get(&holder.key).map(|(_, i)| i.len()))
                };
                let holder =
                    holders.swap_remove((0..holders.len()).min_by_key(|&at| load(&holders[at]))?);
                wanted.entry(holder.key).or_insert((holder, Vec::new())).1.push(index);
            }
            offers.retain(|_, holders| !holders.is_empty());

            let mut round = Round::new(&self.peers);
            for (holder, indices) in wanted.values() {
                round.add(holder, self.shards_from(holder, &record, indices.clone()));
            }
            while let Some((_, result)) = round.next().await {
                shards.extend(result.into_iter().flat_map(|verified| verified.0));
                if effort == Effort::Hasty {
                    round.wind_down(GRACE);
                }
            }
        }
        let decode = move || {
            let mut decoder = Decoder::new(&graph, record.bytes as usize);
            shards.iter().try_for_each(|(&index, shard)| decoder.add_shard(index, shard)).ok()?;
            decoder
                .finish()
                .ok()
                .filter(|segment| segment_key(&owner, segment) == key)
                .map(Bytes::from)
        };
        self.peers.runtime().offload(decode).await
    }
}
