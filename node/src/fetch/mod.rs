//! Getting verified bytes from whoever has them. Readers and repairing nodes do it the same way.

mod search;
mod shards;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use datacube_codec::merkle;
use datacube_codec::online::Code;
use datacube_overlay::{Contact, Id, Member, PublicKey};
use tokio::time::Instant;

pub(crate) use self::shards::VerifiedShards;
use crate::records::{BodyKey, SegmentRecord, segment_key};
use crate::wire::{Failure, GetBlocks, GetBody, GetCopy, GetRecord, Hedge, Peers, race};
use crate::{Error, Refusal};

const GRACE: Duration = Duration::from_millis(500);
const VIEW_PATIENCE: Duration = Duration::from_secs(3);

/// A first attempt leaves out the nodes that seem down or slow, and goes by the views in hand.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    Hasty,
    Patient,
}

/// Data that is being handed over can slip between two questions, so the search is made twice.
const EFFORTS: [Effort; 3] = [Effort::Hasty, Effort::Patient, Effort::Hasty];

pub(crate) struct Fetcher {
    peers: Peers,
    small: Hedge,
    large: Hedge,
}

impl Fetcher {
    pub(crate) fn new(peers: Peers) -> Self {
        Self { peers, small: Hedge::default(), large: Hedge::default() }
    }

    /// The segment with this key, which `owner` wrote: from a copy, or else from shards.
    pub(crate) async fn segment(
        &self,
        key: Id,
        owner: &PublicKey,
        giver: Option<Contact>,
    ) -> Result<Bytes, Error> {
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
                self.peers.survey([key], started, VIEW_PATIENCE).await;
                if self.peers.atlas().owner(&key).view().term() == home.view().term() {
                    break;
                }
            }
            if let Some(segment) = self.search(key, owner, effort, started).await {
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

    /// The record that `owner` signed for a segment, from its home or a guardian.
    pub(crate) async fn record(&self, key: Id, owner: &PublicKey) -> Option<SegmentRecord> {
        let network = *self.peers.atlas().network().id();
        for effort in [Effort::Hasty, Effort::Patient] {
            let (started, members) = (Instant::now(), self.around(&key, effort));
            let record = race(&self.peers, &self.small, &members, |member| async move {
                let (signed, _) = self.peers.call(member, GetRecord(key)).await?;
                let record = signed
                    .verify(&network)
                    .ok()
                    .filter(|record| record.key == key && record.is_well_formed());
                record.filter(|_| signed.signer() == owner).cloned().ok_or(Failure::Lied)
            });
            match record.await {
                Ok(record) => return Some(record),
                Err(_) => self.survey_around(key, started).await,
            }
        }
        None
    }

    /// All of these shards, from `giver` or made by a node that has a copy.
    pub(crate) async fn shards(
        &self,
        record: &SegmentRecord,
        indices: &[u32],
        giver: Option<Contact>,
    ) -> Option<VerifiedShards> {
        let makers = self.home_first(&record.key, giver, Effort::Hasty);
        let shards = race(&self.peers, &self.large, &makers, |maker| async move {
            let shards = self.shards_from(maker, record, indices.to_vec()).await?;
            let is_all = indices.iter().all(|index| shards.0.contains_key(index));
            is_all.then_some(shards).ok_or(Refusal::Missing.into())
        });
        shards.await.ok()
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
