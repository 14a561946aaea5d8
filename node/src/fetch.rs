//! Getting verified bytes from whoever has them. Readers and repairing nodes do it the same way.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use datacube_codec::merkle;
use datacube_codec::online::{Code, Decoder, Strategy};
use datacube_overlay::{Contact, Id, Member, PublicKey, View};

use crate::records::{SegmentRecord, graph_of, segment_key};
use crate::wire::{
    Failure, GetBlocks, GetBody, GetCopy, GetHoldings, GetRecords, GetShards, Health, Hedge, Item,
    Peers, Round, race,
};
use crate::{Error, Refusal, keyspace};

const GRACE: Duration = Duration::from_millis(500);

/// A first attempt leaves out the nodes that seem down or slow. Only if it fails are they waited for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    Hasty,
    Patient,
}

/// Shards that match their fingerprints, by index.
pub(crate) struct VerifiedShards(BTreeMap<u32, Bytes>);

impl VerifiedShards {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Each shard with its key in a store.
    pub(crate) fn into_entries(self, segment: &Id) -> Vec<(Vec<u8>, Bytes)> {
        self.0.into_iter().map(|(index, shard)| (keyspace::shard(segment, index), shard)).collect()
    }

    /// Those among `indices`, laid end to end in `body`, that are genuine.
    pub(crate) fn sift(record: &SegmentRecord, indices: &[u32], body: &Bytes) -> Self {
        let shards = indices.iter().zip(body.chunks(record.shard_bytes()));
        let genuine = shards.filter(|(index, shard)| record.is_shard(**index, shard));
        Self(genuine.map(|(&index, shard)| (index, body.slice_ref(shard))).collect())
    }
}

pub(crate) struct Fetcher {
    peers: Peers,
    /// A node does not ask itself.
    me: Option<PublicKey>,
    small: Hedge,
    large: Hedge,
}

impl Fetcher {
    pub(crate) fn new(peers: Peers, me: Option<PublicKey>) -> Self {
        Self { peers, me, small: Hedge::default(), large: Hedge::default() }
    }

    /// The segment with this key, which `owner` wrote: from a copy, or else from shards.
    pub(crate) async fn segment(
        &self,
        view: &View,
        key: Id,
        owner: &PublicKey,
    ) -> Result<Bytes, Error> {
        for effort in [Effort::Hasty, Effort::Patient] {
            if let Some(segment) = self.copy(view, key, *owner, effort).await {
                return Ok(segment);
            }
            if let Some(segment) = self.decode(view, key, owner, effort).await {
                return Ok(segment);
            }
        }
        Err(Error::Unreadable(key))
    }

    /// Part of a segment of `segment_bytes`, proved against its Merkle `root`, if a copy can be had.
    pub(crate) async fn part(
        &self,
        view: &View,
        key: Id,
        root: &[u8; 32],
        segment_bytes: usize,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let code = &Code::standard();
        let block_bytes = code.block_bytes(segment_bytes);
        let first = range.start / block_bytes;
        let count = range.end.div_ceil(block_bytes) - first;
        let holders = self.candidates(view.core(), &key, Effort::Hasty);
        let blocks = race(&self.peers, &self.large, &holders, |holder| async move {
            let request = GetBlocks { segment: key, first: first as u32, count: count as u32 };
            let (proof, blocks) = self.peers.call(holder, request).await?;
            let is_genuine = blocks.len() == count * block_bytes
                && merkle::verify(
                    root,
                    code.composite_blocks(),
                    first,
                    blocks.chunks(block_bytes),
                    &proof,
                );
            is_genuine.then_some(blocks).ok_or(Failure::Lied)
        });
        let skipped = first * block_bytes;
        Some(blocks.await.ok()?.slice(range.start - skipped..range.end - skipped))
    }

    /// The inline body that is held under `key` and has this `hash`.
    pub(crate) async fn body(&self, view: &View, key: Id, hash: Id) -> Result<Bytes, Error> {
        let holders = self.candidates(view.members(), &key, Effort::Patient);
        let body = race(&self.peers, &self.small, &holders, |holder| async move {
            let ((), body) = self.peers.call(holder, GetBody(key)).await?;
            (Id::of(&body) == hash).then_some(body).ok_or(Failure::Lied)
        });
        body.await.map_err(|_| Error::Unreadable(key))
    }

    /// The records that `owner` signed for these segments, in order.
    pub(crate) async fn records(
        &self,
        view: &View,
        keys: &[Id],
        owner: &PublicKey,
    ) -> Option<Vec<SegmentRecord>> {
        let members = self.candidates(view.members(), keys.first()?, Effort::Patient);
        let records = race(&self.peers, &self.small, &members, |member| async move {
            let (signed, _) = self.peers.call(member, GetRecords(keys.to_vec())).await?;
            let genuine = keys.iter().zip(&signed).map_while(|(key, signed)| {
                let record = signed.verify(view.network()).ok()?;
                (record.key == *key && signed.signer() == owner && record.is_well_formed())
                    .then(|| record.clone())
            });
            Some(genuine.collect::<Vec<_>>())
                .filter(|all| all.len() == keys.len())
                .ok_or(Failure::Lied)
        });
        records.await.ok()
    }

    /// All of these shards, made by a node that has a copy.
    pub(crate) async fn made_shards(
        &self,
        view: &View,
        record: &SegmentRecord,
        indices: &[u32],
    ) -> Option<VerifiedShards> {
        let makers = self.candidates(view.core(), &record.key, Effort::Hasty);
        let shards = race(&self.peers, &self.large, &makers, |maker| async move {
            let shards = self.shards_from(maker, record, indices.to_vec()).await?;
            let is_all = indices.iter().all(|index| shards.0.contains_key(index));
            is_all.then_some(shards).ok_or(Refusal::Missing.into())
        });
        shards.await.ok()
    }

    async fn copy(&self, view: &View, key: Id, owner: PublicKey, effort: Effort) -> Option<Bytes> {
        let holders = self.candidates(view.core(), &key, effort);
        let copy = race(&self.peers, &self.large, &holders, |holder| async move {
            let ((), copy) = self.peers.call(holder, GetCopy(key)).await?;
            let verify =
                move || (segment_key(&owner, &copy) == key).then_some(copy).ok_or(Failure::Lied);
            self.peers.runtime().offload(verify).await
        });
        copy.await.ok()
    }

    async fn decode(
        &self,
        view: &View,
        key: Id,
        owner: &PublicKey,
        effort: Effort,
    ) -> Option<Bytes> {
        let record = self.records(view, &[key], owner).await?.pop()?;
        let graph = graph_of(&key);
        let mut offers = self.offers(view, &record, effort).await;
        let mut shards = BTreeMap::new();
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
        let owner = *owner;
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

    /// Who says that they have each shard. Asking, where the view could tell, also finds shards
    /// that have not moved to their new holders yet.
    async fn offers(
        &self,
        view: &View,
        record: &SegmentRecord,
        effort: Effort,
    ) -> BTreeMap<u32, Vec<Contact>> {
        let (members, graph) =
            (self.candidates(view.members(), &record.key, effort), graph_of(&record.key));
        let request = GetHoldings(vec![Item::Segment(record.key)]);
        let mut round =
            Round::each(&self.peers, &members, |member| self.peers.call(member, request.clone()));
        let mut offers: BTreeMap<u32, Vec<Contact>> = BTreeMap::new();
        while let Some((member, result)) = round.next().await {
            let Some(holding) = result.ok().and_then(|(mut holdings, _)| holdings.pop()) else {
                continue;
            };
            for index in (0..record.shards()).filter(|index| holding.shards.contains(index)) {
                offers.entry(index).or_default().push(member.clone());
            }
            if effort == Effort::Hasty && graph.decodes(offers.keys().copied()) {
                round.wind_down(GRACE);
            }
        }
        offers
    }

    async fn shards_from(
        &self,
        holder: &Contact,
        record: &SegmentRecord,
        indices: Vec<u32>,
    ) -> Result<VerifiedShards, Failure> {
        let (sent, body) =
            self.peers.call(holder, GetShards { segment: record.key, indices }).await?;
        let (record, count) = (record.clone(), sent.len());
        let shards =
            self.peers.runtime().offload(move || VerifiedShards::sift(&record, &sent, &body)).await;
        if shards.0.len() < count {
            tracing::warn!(node = %holder.address, "a node sent shards that do not verify");
            self.peers.demote(&holder.key);
        }
        Ok(shards)
    }

    fn candidates<'a>(
        &self,
        members: impl IntoIterator<Item = &'a Member>,
        key: &Id,
        effort: Effort,
    ) -> Vec<Contact> {
        let mut contacts = self.peers.nearest_first(members, key);
        contacts.retain(|contact| {
            let is_skipped =
                effort == Effort::Hasty && self.peers.health(&contact.key) == Health::Down;
            if is_skipped {
                self.peers.probe(contact);
            }
            Some(contact.key) != self.me && !is_skipped
        });
        contacts
    }
}
