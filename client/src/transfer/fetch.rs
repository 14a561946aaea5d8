//! Fetching verified data from whichever nodes have it. Readers and repairing nodes both use this
//! code.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, Id, Member, PublicKey, placement};
use datacube_protocol::Error;
use datacube_protocol::messages::{GetBlocks, GetBody, GetCopy, GetRecord};
use datacube_protocol::records::{BodyKey, Leaves, SegmentRecord, VerifiedRecord};
use datacube_protocol::views::Cluster;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::verified::VerifiedShards;
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::{Failure, Health, Hedge, Peers, race};

pub(super) const GRACE: Duration = Duration::from_millis(500);
/// How long a client waits for its first reply from a node, before it looks elsewhere.
const FIRST_REPLY_TIMEOUT: Duration = Duration::from_millis(500);
/// If neither the home cluster nor a guardian supplies a record, the keepers of this many shards
/// are asked for it.
const KEEPERS_ASKED: usize = 4;
/// The least wait for a holder before parity is asked for, which costs only a few shards.
const PARITY_DELAY: Duration = Duration::from_millis(100);
/// The least time that a relay gets before a second relay is asked in parallel.
const RELAY_HEAD_START: Duration = Duration::from_secs(3);
/// How long all the relays together get.
pub(super) const RELAY_TIMEOUT: Duration = Duration::from_secs(20);

/// How hard to search. A quick attempt skips the nodes that seem to be down, and prefers cached
/// views. A thorough attempt asks those nodes too, and looks in more clusters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    Quick,
    Thorough,
}

/// The passes of a fetch. Data that is being handed over can move between two queries and be missed
/// by both, so a last pass follows the thorough one.
const EFFORTS: [Effort; 3] = [Effort::Quick, Effort::Thorough, Effort::Quick];

/// A segment to fetch, and whatever is known that could help to fetch it.
pub struct FetchTarget {
    pub key: Id,
    pub owner: PublicKey,
    pub content: Id,
    /// The segment's record. Only a `hybrid` segment can be fetched without one.
    pub record: Option<SegmentRecord>,
    /// A node to try first.
    pub preferred: Option<Contact>,
    pub in_hand: VerifiedShards,
}

impl FetchTarget {
    pub fn new(key: Id, owner: PublicKey, content: Id) -> Self {
        Self {
            key,
            owner,
            content,
            record: None,
            preferred: None,
            in_hand: VerifiedShards::default(),
        }
    }

    pub fn recorded(record: &VerifiedRecord, preferred: Option<Contact>) -> Self {
        Self {
            record: Some(SegmentRecord::clone(record)),
            preferred,
            ..Self::new(record.key, *record.owner(), record.content)
        }
    }
}

pub struct Fetcher {
    pub(super) peers: Peers,
    small: Hedge,
    pub(super) large: Hedge,
    pub(super) sharded: Hedge,
    pub(super) relaying: Hedge,
}

impl Fetcher {
    pub fn new(peers: Peers) -> Self {
        Self {
            peers,
            small: Hedge::default(),
            large: Hedge::default(),
            sharded: Hedge::at_least(PARITY_DELAY),
            relaying: Hedge::at_least(RELAY_HEAD_START),
        }
    }

    /// Fetches a segment from a copy, or else decodes it from shards.
    pub fn segment(&self, target: FetchTarget) -> BoxFuture<'_, Result<Bytes, Error>> {
        Box::pin(async move {
            let FetchTarget { key, ref preferred, .. } = target;
            if let Some(record) = target.record.clone().filter(|it| it.kind.is_reed_solomon()) {
                let shards =
                    self.enough_shards(&record, &target).await.ok_or(Error::Unreadable(key))?;
                let bytes = record.bytes as usize;
                let segment = self.peers.runtime().compute(bytes, move || shards.decode(&record));
                return segment.await.ok_or(Error::Unreadable(key));
            }
            if target.record.as_ref().is_some_and(|record| record.kind.has_roster()) {
                if let Some(segment) = self.by_roster(&target).await {
                    return Ok(segment);
                }
                for effort in &EFFORTS[1..] {
                    if let Some(segment) = self.search(&target, *effort, Instant::now()).await {
                        return Ok(segment);
                    }
                }
                return Err(Error::Unreadable(key));
            }
            for effort in EFFORTS {
                let started = Instant::now();
                loop {
                    let home = self.peers.views().cluster_of(&key);
                    let holders = self.home_first(&key, preferred.clone(), effort);
                    let superseded = self.peers.superseded(key, &home);
                    let copy = tokio::select! {
                        biased;
                        copy = self.copy(&holders, &target) => copy,
                        () = superseded => None,
                        found = self.search_if_home_is_silent(&home, &target), if effort == Effort::Quick => Some(found),
                    };
                    if let Some(segment) = copy {
                        return Ok(segment);
                    }
                    // If the home cluster is down, go on to the shards without waiting for a lookup.
                    // The thorough pass makes that lookup.
                    if effort == Effort::Thorough || !self.is_out(&home) {
                        self.peers.survey([key], started, VIEW_TIMEOUT).await;
                    }
                    if self.peers.views().cluster_of(&key).view().term() == home.view().term() {
                        break;
                    }
                }
                if let Some(segment) = self.search(&target, effort, started).await {
                    return Ok(segment);
                }
            }
            Err(Error::Unreadable(key))
        })
    }

    /// Fetches `range` of a segment of size `segment_bytes`, and verifies it against the Merkle
    /// `root`. Returns `None` if no copy, relay or data shard supplies the range. For a segment with a roster,
    /// `listed` gives its record and its last reader.
    pub async fn part(
        &self,
        (key, root, segment_bytes): (Id, &[u8; 32], usize),
        listed: Option<(&VerifiedRecord, Option<Contact>)>,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let record = listed.as_ref().map(|(record, _)| *record);
        if let Some((record, roots)) = record.zip(record.and_then(|it| it.roots())) {
            return self.range_of_shards(record, roots, range).await;
        }
        let leaves =
            Leaves::new(record.is_none_or(|record| record.kind.is_online()), segment_bytes);
        let (first, count) = leaves.covering(&range);
        let blocks = match listed {
            Some((record, reader)) if record.kind.is_relayed() => {
                self.relayed_blocks(record, reader, (first, count)).await?
            }
            _ => {
                self.look_up_members(
                    record
                        .iter()
                        .flat_map(|it| it.roster.holders.iter().take(it.kind.copies()).flatten()),
                )
                .await;
                let holders = record.map_or_else(
                    || self.home_first(&key, None, Effort::Quick),
                    |record| self.copy_holders(record),
                );
                let blocks = race(&self.peers, &self.large, &holders, |holder| async move {
                    let (proof, blocks) =
                        self.peers.call(holder, GetBlocks { segment: key, first, count }).await?;
                    leaves
                        .verify(root, (first, count), &blocks, &proof)
                        .then_some(blocks)
                        .ok_or(Failure::Lied)
                });
                blocks.await.ok()?
            }
        };
        let skipped = first as usize * leaves.block_bytes;
        (range.end - skipped <= blocks.len())
            .then(|| blocks.slice(range.start - skipped..range.end - skipped))
    }

    /// Fetches the inline body that is stored under `key` and has this `hash`.
    pub fn body<'a>(
        &'a self,
        key: &'a BodyKey,
        hash: Id,
        preferred: Option<Contact>,
    ) -> BoxFuture<'a, Result<Bytes, Error>> {
        Box::pin(async move {
            for effort in EFFORTS {
                let started = Instant::now();
                let holders = Vec::from_iter(
                    preferred.clone().into_iter().chain(self.around(&key.position(), effort)),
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
        })
    }

    /// Fetches the record that `owner` signed for a segment, from the segment's home cluster, a
    /// guardian or a keeper.
    pub fn record<'a>(
        &'a self,
        key: Id,
        owner: &'a PublicKey,
    ) -> BoxFuture<'a, Option<VerifiedRecord>> {
        Box::pin(async move {
            let network = *self.peers.views().network().id();
            for effort in [Effort::Quick, Effort::Thorough] {
                let started = Instant::now();
                let mut members = self.around(&key, effort);
                if effort == Effort::Thorough {
                    let links = Vec::from_iter(placement::hash_chain(&key).take(KEEPERS_ASKED));
                    self.peers.survey(links.iter().copied(), started, VIEW_TIMEOUT).await;
                    for keeper in links.iter().map(|link| self.peers.views().cluster_of(link)) {
                        let others =
                            self.candidates(keeper.view().members(), &key, effort).into_iter();
                        members.extend(Vec::from_iter(
                            others.filter(|other| !members.contains(other)),
                        ));
                    }
                }
                members.sort_by_key(|member| self.peers.health(&member.key) == Health::Down);
                let record = race(&self.peers, &self.small, &members, |member| async move {
                    let (signed, _) = self.peers.call(member, GetRecord(key)).await?;
                    let record = VerifiedRecord::new(signed, &network).ok();
                    record.filter(|it| it.key == key && it.owner() == owner).ok_or(Failure::Lied)
                });
                match record.await {
                    Ok(record) => return Some(record),
                    Err(_) => self.survey_around(key, started).await,
                }
            }
            None
        })
    }

    pub(super) async fn copy(&self, holders: &[Contact], target: &FetchTarget) -> Option<Bytes> {
        let FetchTarget { key, content, .. } = *target;
        let copy = race(&self.peers, &self.large, holders, |holder| async move {
            let ((), copy) = self.peers.call(holder, GetCopy(key)).await?;
            let record = target.record.clone();
            let verify = move || {
                let is_genuine =
                    record.map_or_else(|| Id::of(&copy) == content, |it| it.is_segment(&copy));
                is_genuine.then_some(copy).ok_or(Failure::Lied)
            };
            self.peers.runtime().offload(verify).await
        });
        copy.await.ok()
    }

    /// Searches elsewhere if no voter of the `home` cluster answers a client's first calls. The
    /// members are pinged, because a copy can take a long time on a slow link. They may only be far
    /// away, so if the search fails this never returns, and the fetch from them continues.
    async fn search_if_home_is_silent(&self, home: &Cluster, target: &FetchTarget) -> Bytes {
        if self.peers.member().is_none() {
            let started = Instant::now();
            home.view().members().iter().for_each(|member| self.peers.probe(&member.contact));
            tokio::time::sleep(FIRST_REPLY_TIMEOUT + FIRST_REPLY_TIMEOUT / 10).await;
            if self.has_never_answered(home)
                && let Some(segment) = Box::pin(self.search(target, Effort::Quick, started)).await
            {
                return segment;
            }
        }
        std::future::pending().await
    }

    fn has_never_answered(&self, cluster: &Cluster) -> bool {
        cluster
            .view()
            .voters()
            .all(|voter| self.peers.has_never_answered(&voter.contact.key, FIRST_REPLY_TIMEOUT))
    }

    pub(super) fn is_out(&self, cluster: &Cluster) -> bool {
        self.peers.is_out(cluster) || self.has_never_answered(cluster)
    }

    /// `preferred`, and then the voters and core members of the home cluster of `key`.
    pub(super) fn home_first(
        &self,
        key: &Id,
        preferred: Option<Contact>,
        effort: Effort,
    ) -> Vec<Contact> {
        let mut seated =
            self.candidates(self.peers.views().cluster_of(key).view().seated(), key, effort);
        seated.retain(|member| Some(member) != preferred.as_ref());
        preferred.into_iter().chain(seated).collect()
    }

    /// The members of the home cluster of `key`, and then the members of its neighbours. A thorough
    /// search goes up to three clusters away, where several splits in a row may have left a former
    /// holder.
    pub(super) fn around(&self, key: &Id, effort: Effort) -> Vec<Contact> {
        let network = self.peers.views().network();
        let mut clusters = vec![network.cluster_of(key)];
        for _ in 0..if effort == Effort::Quick { 1 } else { 3 } {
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
        self.peers.survey([key], since, VIEW_TIMEOUT).await;
        self.peers
            .survey(
                self.peers.views().cluster_of(&key).view().span().borders(),
                since,
                VIEW_TIMEOUT,
            )
            .await;
    }

    /// The `members` to ask, best first. A node never asks itself, and a quick attempt skips the
    /// members that seem to be down.
    pub(super) fn candidates<'a>(
        &self,
        members: impl IntoIterator<Item = &'a Member>,
        key: &Id,
        effort: Effort,
    ) -> Vec<Contact> {
        let mut contacts = self.peers.nearest_first(members, key);
        contacts.retain(|contact| {
            self.peers.member().is_none_or(|(_, own)| own != contact.key)
                && (effort == Effort::Thorough
                    || (self.peers.may_be_up(contact)
                        && !self.peers.has_never_answered(&contact.key, FIRST_REPLY_TIMEOUT)))
        });
        contacts
    }
}
