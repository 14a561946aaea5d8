//! Getting verified bytes from whoever has them. Readers and repairing nodes do it the same way.

mod search;
mod shards;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use datacube_codec::merkle;
use datacube_codec::online::Code;
use datacube_overlay::{Contact, Id, Member, PublicKey, Signed, placement};
use tokio::time::Instant;

pub(crate) use self::shards::VerifiedShards;
use crate::Error;
use crate::records::{BodyKey, SegmentRecord, segment_key};
use crate::wire::{
    Failure, GetBlocks, GetBody, GetCopy, GetRecord, Health, Hedge, Peers, VIEW_PATIENCE, race,
};

const GRACE: Duration = Duration::from_millis(500);
/// So many shards' keepers are asked for a record that no home or guardian gives.
const KEEPERS_ASKED: usize = 4;

/// A first attempt leaves out the nodes that seem down or slow, and goes by the views in hand.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    Hasty,
    Patient,
}

/// Data that is being handed over can slip between two questions, so the search is made twice.
const EFFORTS: [Effort; 3] = [Effort::Hasty, Effort::Patient, Effort::Hasty];

/// A segment, and whatever is known that could help to get it.
pub(crate) struct Sought {
    pub(crate) key: Id,
    pub(crate) owner: PublicKey,
    pub(crate) record: Option<SegmentRecord>,
    /// A node to try first.
    pub(crate) giver: Option<Contact>,
    pub(crate) in_hand: VerifiedShards,
}

impl Sought {
    pub(crate) fn new(key: Id, owner: PublicKey) -> Self {
        Self { key, owner, record: None, giver: None, in_hand: VerifiedShards::default() }
    }

    pub(crate) fn recorded(signed: &Signed<SegmentRecord>, giver: Option<Contact>) -> Self {
        let record = signed.unverified();
        Self { record: Some(record.clone()), giver, ..Self::new(record.key, *signed.signer()) }
    }
}

pub(crate) struct Fetcher {
    peers: Peers,
    small: Hedge,
    large: Hedge,
}

impl Fetcher {
    pub(crate) fn new(peers: Peers) -> Self {
        Self { peers, small: Hedge::default(), large: Hedge::default() }
    }

    /// A segment: from a copy, or else from shards.
    pub(crate) async fn segment(&self, sought: Sought) -> Result<Bytes, Error> {
        let Sought { key, ref owner, ref giver, .. } = sought;
        for effort in EFFORTS {
            let started = Instant::now();
            loop {
                let (home, holders) =
                    (self.peers.atlas().owner(&key), self.home_first(&key, giver.clone(), effort));
                let superseded = self.peers.superseded(key, &home);
                let copy = tokio::select! {
                biased;
                copy = self.copy(&holders, key, *owner) => copy,
                () = superseded => None,
                };
                if let Some(segment) = copy {
                    return Ok(segment);
                }
                // A home that is down is being looked up already, and shards do not have to wait for it.
                if effort == Effort::Patient || !self.peers.is_out(&home) {
                    self.peers.survey([key], started, VIEW_PATIENCE).await;
                }
                if self.peers.atlas().owner(&key).view().term() == home.view().term() {
                    break;
                }
            }
            if let Some(segment) = self.search(&sought, effort, started).await {
                return Ok(segment);
            }
        }
        Err(Error::Unreadable(key))
    }

    /// Part of a segment of `segment_bytes`, proved against its Merkle `root`, if a copy can be
    /// had.
    pub(crate) async fn part(
        &self,
        key: Id,
        root: &[u8; 32],
        segment_bytes: usize,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let code = &Code::standard();
        let block_bytes = code.block_bytes(segment_bytes);
        let first = range.start / block_bytes;
        let count = range.end.div_ceil(block_bytes) - first;
        let holders = self.home_first(&key, None, Effort::Hasty);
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
    pub(crate) async fn body(
        &self,
        key: &BodyKey,
        hash: Id,
        giver: Option<Contact>,
    ) -> Result<Bytes, Error> {
        for effort in EFFORTS {
            let started = Instant::now();
            let holders = Vec::from_iter(
                giver.clone().into_iter().chain(self.around(&key.position(), effort)),
            );
            let body = race(&self.peers, &self.small, &holders, |holder| async move {
                let ((), body) = self.peers.call(holder, GetBody(key.clone())).await?;
                (Id::of(&body) == hash).then_some(body).ok_or(Failure::Lied)
            });
            match body.await {
                Ok(body) => return Ok(body),
                Err(_) => self.survey_around(key.position(), started).await,
            }
        }
        Err(Error::Unreadable(key.seed()))
    }

    /// The record that `owner` signed for a segment, from its home, a guardian or a keeper.
    pub(crate) async fn record(&self, key: Id, owner: &PublicKey) -> Option<Signed<SegmentRecord>> {
        let network = *self.peers.atlas().network().id();
        for effort in [Effort::Hasty, Effort::Patient] {
            let (started, mut members) = (Instant::now(), self.around(&key, effort));
            if effort == Effort::Patient {
                let links = Vec::from_iter(placement::hash_chain(&key).take(KEEPERS_ASKED));
                self.peers.survey(links.iter().copied(), started, VIEW_PATIENCE).await;
                for keeper in links.iter().map(|link| self.peers.atlas().owner(link)) {
                    let others = self.candidates(keeper.view().members(), &key, effort).into_iter();
                    members.extend(Vec::from_iter(others.filter(|other| !members.contains(other))));
                }
            }
            members.sort_by_key(|member| self.peers.health(&member.key) == Health::Down);
            let record = race(&self.peers, &self.small, &members, |member| async move {
                let (signed, _) = self.peers.call(member, GetRecord(key)).await?;
                let record = signed
                    .verify(&network)
                    .ok()
                    .filter(|record| record.key == key && record.is_well_formed());
                (record.is_some() && signed.signer() == owner)
                    .then_some(signed)
                    .ok_or(Failure::Lied)
            });
            match record.await {
                Ok(record) => return Some(record),
                Err(_) => self.survey_around(key, started).await,
            }
        }
        None
    }

    async fn copy(&self, holders: &[Contact], key: Id, owner: PublicKey) -> Option<Bytes> {
        let copy = race(&self.peers, &self.large, holders, |holder| async move {
            let ((), copy) = self.peers.call(holder, GetCopy(key)).await?;
            let verify =
                move || (segment_key(&owner, &copy) == key).then_some(copy).ok_or(Failure::Lied);
            self.peers.runtime().offload(verify).await
        });
        copy.await.ok()
    }

    /// `giver`, and then those with a seat in the home of `key`.
    fn home_first(&self, key: &Id, giver: Option<Contact>, effort: Effort) -> Vec<Contact> {
        let mut seated =
            self.candidates(self.peers.atlas().owner(key).view().seated(), key, effort);
        seated.retain(|member| Some(member) != giver.as_ref());
        giver.into_iter().chain(seated).collect()
    }

    /// The members of the home of `key`, and then those of its neighbours. With patience, also
    /// those of the next nearest, where a few splits in a row may have left a former holder.
    fn around(&self, key: &Id, effort: Effort) -> Vec<Contact> {
        let network = self.peers.atlas().network();
        let mut clusters = vec![network.owner(key)];
        for _ in 0..if effort == Effort::Hasty { 1 } else { 3 } {
            for neighbour in
                clusters.clone().into_iter().flat_map(|c| network.guardians(c.view().span()))
            {
                clusters.extend(Some(neighbour).filter(|neighbour| !clusters.contains(neighbour)));
            }
        }
        let groups = clusters.iter().flat_map(|cluster| {
            let (seated, others): (Vec<_>, Vec<_>) =
                cluster.view().members().iter().partition(|m| m.is_seated());
            [seated, others]
        });
        groups.flat_map(|group| self.candidates(group, key, effort)).collect()
    }

    async fn survey_around(&self, key: Id, since: Instant) {
        self.peers.survey([key], since, VIEW_PATIENCE).await;
        self.peers
            .survey(self.peers.atlas().owner(&key).view().span().borders(), since, VIEW_PATIENCE)
            .await;
    }

    /// A node does not ask itself.
    fn candidates<'a>(
        &self,
        members: impl IntoIterator<Item = &'a Member>,
        key: &Id,
        effort: Effort,
    ) -> Vec<Contact> {
        let mut contacts = self.peers.nearest_first(members, key);
        contacts.retain(|contact| {
            self.peers.member().is_none_or(|(_, own)| own != contact.key)
                && (effort == Effort::Patient || self.peers.may_be_up(contact))
        });
        contacts
    }
}
