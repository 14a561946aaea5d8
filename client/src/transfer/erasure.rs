//! Fetching a segment of the `erasure` class, or a range of one, from the holders on its roster.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, PublicKey};
use datacube_protocol::messages::GetShardBlocks;
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::records::erasure::{BLOCK_BYTES, NEEDED, Roots};
use futures_util::future::{BoxFuture, try_join_all};
use tokio::time::{Instant, timeout};

use super::fetch::{Effort, FetchTarget, Fetcher};
use super::verified::VerifiedShards;
use crate::rpc::{Failure, FanOut, Health};

/// Shards that are being handed over can move between two queries, and be missed by one search.
const LEAST_SEARCHES: u32 = 2;
const MAX_DOUBLINGS: u32 = 6;
/// The least wait for a holder before a search, which asks every node.
const LAST_DELAY: Duration = Duration::from_millis(300);

/// Calls for shards. Each gives the indices that it asked for, and the shards that verified.
type Calls<'a> = FanOut<'a, (Vec<u32>, Result<VerifiedShards, Failure>)>;

impl Fetcher {
    /// Fetches enough shards to decode the segment of `target`, from wherever they are. While it waits for
    /// a slow holder, it keeps searching for others.
    pub fn enough_shards<'a>(
        &'a self,
        record: &'a SegmentRecord,
        target: &'a FetchTarget,
    ) -> BoxFuture<'a, Option<VerifiedShards>> {
        Box::pin(async move {
            let mut shards = target.in_hand.clone();
            self.look_up_members(record.roster.holders.iter().flatten()).await;
            let mut calls = FanOut::new(&self.peers);
            let mut offers = Vec::from_iter(self.listed_holders(record));
            for searches in 0.. {
                self.gather(record, offers, &mut calls, searches, &mut shards).await;
                let is_waiting = calls.unanswered().next().is_some();
                if shards.len() >= NEEDED as usize || (searches >= LEAST_SEARCHES && !is_waiting) {
                    break;
                }
                let effort = if searches == 0 { Effort::Thorough } else { Effort::Quick };
                let found = tokio::select! {
                    biased;
                    () = until_enough(&mut calls, &mut shards) => break,
                    found = self.offers(record, target, effort, Instant::now()) => found.shards,
                };
                offers = Vec::from_iter(found.into_iter().flat_map(|(index, holders)| {
                    holders.into_iter().map(move |holder| (index, holder))
                }));
                offers.retain(|(_, holder)| calls.unanswered().all(|it| it.key != holder.key));
            }
            (shards.len() >= NEEDED as usize).then_some(shards)
        })
    }

    /// The holder of each shard on the roster, if it seems to be up and is not this node.
    fn listed_holders(&self, record: &SegmentRecord) -> BTreeMap<u32, Contact> {
        let network = self.peers.views().network();
        let shares = record.shares().into_iter().filter_map(|(id, share)| {
            let holder = self.candidates(network.member(&id), &record.key, Effort::Quick).pop()?;
            Some(share.shards.into_iter().map(move |index| (index, holder.clone())))
        });
        shares.flatten().collect()
    }

    /// Adds to `shards` until they decode, or the `offers` run out and the remaining `calls` are overdue.
    /// It asks for data shards first, since those need no decoding, and for others as soon as a holder fails
    /// or is slow. The more `searches` there have been, the longer it waits.
    async fn gather<'a>(
        &'a self,
        record: &'a SegmentRecord,
        mut offers: Vec<(u32, Contact)>,
        calls: &mut Calls<'a>,
        searches: u32,
        shards: &mut VerifiedShards,
    ) {
        offers.sort_by_cached_key(|(index, holder)| {
            (self.peers.health(&holder.key) >= Health::Slow, *index)
        });
        let mut awaited = BTreeSet::new();
        let mut has_raced = searches > 0;
        while shards.len() < NEEDED as usize {
            let mut wanted = BTreeMap::<PublicKey, (Contact, Vec<u32>)>::new();
            let is_wanted = |(index, _): &mut (u32, Contact)| {
                shards.len() + awaited.len() < NEEDED as usize
                    && !shards.has(*index)
                    && awaited.insert(*index)
            };
            for (index, holder) in offers.extract_if(.., is_wanted) {
                wanted.entry(holder.key).or_insert((holder, Vec::new())).1.push(index);
            }
            for (holder, indices) in wanted.into_values() {
                let started = Instant::now();
                calls.add(&holder.clone(), async move {
                    let sent = self.shards_from(&holder, record, indices.clone()).await;
                    (indices, sent.inspect(|_| self.sharded.record(started.elapsed())))
                });
            }
            let is_last = offers.iter().all(|(index, _)| shards.has(*index));
            let delay = match is_last {
                true => self.sharded.delay().max(LAST_DELAY) * (1 << searches.min(MAX_DOUBLINGS)),
                false => self.sharded.delay(),
            };
            match timeout(delay, calls.next()).await {
                Ok(Some((_, (asked, sent)))) => {
                    shards.add(sent.unwrap_or_default());
                    awaited.retain(|index| !asked.contains(index) && !shards.has(*index));
                }
                Ok(None) => return,
                // A second call would only take bandwidth from the first.
                Err(_) if self.peers.transport().is_saturated() => {}
                Err(_) if is_last => return,
                Err(_) => {
                    (awaited, has_raced) = (BTreeSet::new(), true);
                    // The holders that have been heard from come first, or parity might wait as long again.
                    calls.unanswered().for_each(|holder| self.peers.demote(&holder.key));
                    offers.sort_by_cached_key(|(_, holder)| self.peers.health(&holder.key));
                }
            }
        }
        calls.unanswered().filter(|_| has_raced).for_each(|holder| self.peers.demote(&holder.key));
    }

    /// Fetches the blocks of the data shards that cover `range` of a segment, and returns that range.
    /// Returns `None` if one of their holders fails or is slow.
    pub(super) async fn range_of_shards(
        &self,
        record: &SegmentRecord,
        roots: Roots,
        range: Range<usize>,
    ) -> Option<Bytes> {
        self.look_up_members(record.roster.holders.iter().flatten()).await;
        let holders = &self.listed_holders(record);
        let length = roots.coded_bytes();
        let Range { start, end } = range;
        let piece = async |index: usize| {
            let within = start.saturating_sub(index * length)..length.min(end - index * length);
            let blocks = within.start / BLOCK_BYTES..within.end.div_ceil(BLOCK_BYTES);
            let index = index as u32;
            let request = GetShardBlocks {
                segment: record.key,
                index,
                first: blocks.start as u32,
                count: blocks.len() as u32,
            };
            let (proof, bytes) =
                self.peers.call(holders.get(&index).ok_or(())?, request).await.map_err(drop)?;
            let skipped = blocks.start * BLOCK_BYTES;
            let length = bytes.len();
            let verify = move || {
                let is_genuine = roots.are_blocks(index, blocks, &bytes, &proof);
                is_genuine
                    .then(|| bytes.slice(within.start - skipped..within.end - skipped))
                    .ok_or(())
            };
            self.peers.runtime().compute(length, verify).await
        };
        let mut pieces = Box::pin(try_join_all((start / length..end.div_ceil(length)).map(piece)));
        loop {
            match timeout(self.sharded.delay().max(LAST_DELAY), &mut pieces).await {
                Ok(pieces) => return Some(pieces.ok()?.concat().into()),
                Err(_) if self.peers.transport().is_saturated() => {}
                Err(_) => return None,
            }
        }
    }
}

/// Adds what the `calls` bring to `shards`, and returns only if those then decode.
async fn until_enough(calls: &mut Calls<'_>, shards: &mut VerifiedShards) {
    while shards.len() < NEEDED as usize {
        let Some((_, (_, sent))) = calls.next().await else { return std::future::pending().await };
        shards.add(sent.unwrap_or_default());
    }
}
