//! Finding a segment that the core of its home cluster does not serve: either a copy on another
//! node, or enough shards to decode.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datacube_overlay::placement::{hash_chain, probes};
use datacube_overlay::{Contact, Id, Member, PublicKey};
use datacube_protocol::messages::GetHoldings;
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::{Item, SegmentRecord};
use tokio::time::Instant;

use super::fetch::{Effort, FetchTarget, Fetcher, GRACE};
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::FanOut;
use crate::runtime::ago;

/// The nodes that say that they have a copy, and the nodes that say that they have each shard.
#[derive(Default)]
pub(super) struct Offers {
    copies: Vec<Contact>,
    pub(super) shards: BTreeMap<u32, Vec<Contact>>,
}

impl Fetcher {
    /// Searches for the segment, after refreshing the views that were last checked before `since`.
    pub(super) async fn search(
        &self,
        target: &FetchTarget,
        effort: Effort,
        since: Instant,
    ) -> Option<Bytes> {
        let record = match &target.record {
            Some(record) => record.clone(),
            None => SegmentRecord::clone(&*self.record(target.key, &target.owner).await?),
        };
        let Offers { copies, shards } = self.offers(&record, target, effort, since).await;
        if let Some(copy) = self.copy(&copies, target).await {
            return Some(copy);
        }
        // Try the shards that the owner signed for first. The node that supplied the record could
        // have forged the fingerprints of shards that were added later.
        let mut signed = shards.clone();
        let has_added = !signed.split_off(&record.first_shards()).is_empty();
        match self.decode(record.clone(), target, signed, effort).await {
            None if has_added => self.decode(record, target, shards, effort).await,
            decoded => decoded,
        }
    }

    /// Asks the nodes what they hold. The views say where the data should be, but asking also finds
    /// data that has not reached its new holders yet.
    pub(super) async fn offers(
        &self,
        record: &SegmentRecord,
        target: &FetchTarget,
        effort: Effort,
        since: Instant,
    ) -> Offers {
        let network = self.peers.views().network();
        let key = record.key;
        let mut places = placement::places(&network, record, Choice::First);
        if record.kind.has_roster() {
            places.extend(self.ever_listed(key).await);
        } else if effort == Effort::Thorough {
            // Also look where shards are stored while their keeper is silent, and where they were
            // placed while the home cluster had a different span.
            places.extend(placement::places(&network, record, Choice::Second));
            let links = hash_chain(&key).take(record.shards() as usize);
            places.extend(links.flat_map(|link| probes(link).take(3)));
        }
        let since = if effort == Effort::Quick {
            since.min(ago(self.peers.timers().heartbeat_interval()))
        } else {
            since
        };
        let is_worth_it =
            |at: &Id| effort == Effort::Thorough || !self.is_out(network.cluster_of(at));
        self.peers.survey(places.iter().copied().filter(is_worth_it), since, VIEW_TIMEOUT).await;
        let network = self.peers.views().network();
        let mut members = self.around(&key, effort);
        let keepers =
            BTreeSet::from_iter(places.iter().map(|at| network.cluster_of(at).view().span()));
        let keepers =
            keepers.iter().flat_map(|span| network.cluster_of(&span.first()).view().members());
        members.extend(self.candidates(keepers, &key, effort));
        members.sort_by_key(|member| member.key);
        members.dedup();

        let request = GetHoldings(vec![Item::Segment(key)]);
        let mut calls =
            FanOut::each(&self.peers, &members, |member| self.peers.call(member, request.clone()));
        let mut offers = Offers::default();
        let home = network.cluster_of(&key).view();
        while let Some((member, result)) = calls.next().await {
            let Some(holding) = result.ok().and_then(|(mut holdings, _)| holdings.pop()) else {
                continue;
            };
            let was_tried = !record.kind.has_roster()
                && home.member(&member.key).is_some_and(Member::is_seated);
            if holding.is_whole && !was_tried {
                offers.copies.push(member.clone());
            }
            for index in (0..record.shards()).filter(|index| holding.shards.contains(index)) {
                offers.shards.entry(index).or_default().push(member.clone());
            }
            if effort == Effort::Quick
                && (!offers.copies.is_empty()
                    || record.decodes(BTreeSet::from_iter(
                        offers.shards.keys().chain(target.in_hand.0.keys()).copied(),
                    )))
            {
                calls.wind_down(GRACE);
            }
        }
        offers
    }

    pub(super) async fn decode(
        &self,
        record: SegmentRecord,
        target: &FetchTarget,
        mut offers: BTreeMap<u32, Vec<Contact>>,
        effort: Effort,
    ) -> Option<Bytes> {
        let mut shards = target.in_hand.0.clone();
        while !record.decodes(shards.keys().copied()) {
            // List the shards that are already fetched first, so that the choice prefers them.
            let offered = offers.keys().filter(|index| !shards.contains_key(*index));
            let available: Vec<u32> = shards.keys().chain(offered).copied().collect();
            let chosen = record.choose(&available)?;
            let mut wanted: BTreeMap<PublicKey, (Contact, Vec<u32>)> = BTreeMap::new();
            for index in chosen.into_iter().filter(|index| !shards.contains_key(index)) {
                // Each offer is used at most once, so this loop ends.
                let holders = offers.get_mut(&index)?;
                let load = |holder: &Contact| {
                    (self.peers.health(&holder.key), wanted.get(&holder.key).map(|(_, i)| i.len()))
                };
                let holder =
                    holders.swap_remove((0..holders.len()).min_by_key(|&at| load(&holders[at]))?);
                wanted.entry(holder.key).or_insert((holder, Vec::new())).1.push(index);
            }
            offers.retain(|_, holders| !holders.is_empty());

            let mut calls = FanOut::new(&self.peers);
            for (holder, indices) in wanted.values() {
                calls.add(holder, self.shards_from(holder, &record, indices.clone()));
            }
            while let Some((_, result)) = calls.next().await {
                shards.extend(result.into_iter().flat_map(|verified| verified.0));
                if effort == Effort::Quick {
                    calls.wind_down(GRACE);
                }
            }
        }
        self.peers.runtime().offload(move || record.decode(&shards)).await
    }
}
