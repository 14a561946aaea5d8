//! Sends a new segment's shards to their holders, and collects the holders' signed receipts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::rpc::{BackOff, FanOut};
use datacube_client::runtime::waiting_on_peer;
use datacube_client::transfer::delivery;
use datacube_codec::online::{Encoder, Graph};
use datacube_overlay::{Contact, Signed};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::Vote;
use datacube_protocol::messages::Disperse;
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::{Holding, Item, SegmentRecord, ShareReceipt};
use tokio::time::{Instant, sleep, timeout_at};

use super::disperse_roster;
use super::state::Data;
use crate::context::{Context, Incoming, SLOW_WORK, Serve};

/// How long to wait for the remaining holders, once the shards with receipts are enough to decode.
/// A holder that is left out gets its shards later, by repair.
const GRACE: Duration = Duration::from_secs(1);
/// How long to wait for a keeper to confirm its view.
const VIEW_TIMEOUT: Duration = Duration::from_secs(1);
/// How long to wait for the holders of each [`Choice`]. If there are too few receipts at the end,
/// the writer is told of the shortfall, and writes back off for a while from each holder that has
/// not answered.
const TIMEOUT: Duration = Duration::from_secs(8);

/// The pause before the second attempt. A holder that was skipped as down was sent a probe instead,
/// and this gives it time to answer.
const PROBE_TIMEOUT: Duration = Duration::from_millis(200);

/// A holder, and the shards for it.
type Parcel = (Contact, Vec<u32>);

struct Dispersal<'a> {
    node: &'a Arc<Context>,
    record: Signed<SegmentRecord>,
    votes: Vec<Vote>,
    graph: Graph,
    calls: FanOut<'a, (Option<Signed<ShareReceipt>>, Parcel)>,
    awaited: Vec<Parcel>,
    receipts: Vec<Signed<ShareReceipt>>,
    signed_for: BTreeSet<u32>,
}

impl Serve for Disperse {
    type Role = Data;

    async fn serve(
        self,
        data: &Arc<Data>,
        incoming: &mut Incoming,
    ) -> Result<Vec<Signed<ShareReceipt>>, Refusal> {
        let node = &data.node;
        let record = incoming.record(self.segment).await?;
        let described = record.unverified();
        let holders_per_shard = usize::from(node.genesis.settings.holders_per_shard);
        let shard_bytes = holders_per_shard * described.shards() as usize * described.shard_bytes();
        let mut memory = [data.dispersing.take(described.bytes as usize + shard_bytes).await];
        let dispersal = async {
            match record.unverified().kind.has_roster() {
                true => disperse_roster::disperse(data, record, &self.receipts).await,
                false => disperse(node, record, self.receipts).await,
            }
        };
        waiting_on_peer(&mut memory, SLOW_WORK, dispersal).await
    }
}

async fn disperse(
    node: &Arc<Context>,
    record: Signed<SegmentRecord>,
    votes: Vec<Vote>,
) -> Result<Vec<Signed<ShareReceipt>>, Refusal> {
    let mut dispersal = Dispersal {
        node,
        graph: record.unverified().graph(),
        record,
        votes,
        calls: FanOut::new(&node.peers),
        awaited: Vec::new(),
        receipts: Vec::new(),
        signed_for: BTreeSet::new(),
    };
    let is_done = dispersal.try_both().await? || {
        sleep(PROBE_TIMEOUT).await;
        dispersal.try_both().await?
    };
    if !is_done {
        dispersal
            .calls
            .unanswered()
            .for_each(|holder| node.peers.back_off(&holder.key, BackOff::SlowToWrite));
    }
    Ok(dispersal.receipts)
}

impl Dispersal<'_> {
    /// Sends to the usual holders, and then if necessary to the fallback holders. Returns whether
    /// the shards with receipts are enough to decode.
    async fn try_both(&mut self) -> Result<bool, Refusal> {
        Ok(self.send(Choice::First).await? || self.send(Choice::Second).await?)
    }

    /// Sends the shards that have no receipt yet to the holders of this `choice`, and waits for as
    /// long as the outstanding calls could still bring enough receipts. Returns whether the shards
    /// with receipts are enough to decode.
    async fn send(&mut self, choice: Choice) -> Result<bool, Refusal> {
        let node = self.node;
        let parcels = self.parcels(choice).await;
        let reading = node.clone();
        let segment = self.record.unverified().key;
        let lists = parcels.clone();
        let graph = self.graph.clone();
        let is_first = self.awaited.is_empty() && self.receipts.is_empty();
        let encode = move || {
            let copy = reading.disk.read_whole(&Item::Segment(segment))?;
            let indices = Vec::from_iter(lists.iter().flat_map(|(_, indices)| indices).copied());
            let mut shards = Bytes::from(Encoder::new(&graph, &copy).shards(&indices));
            let shard_bytes = graph.code().shard_bytes(copy.len());
            let bundles =
                lists.iter().map(|(_, indices)| shards.split_to(indices.len() * shard_bytes));
            // The bundles are slices of one buffer, so one stalled holder keeps the whole buffer
            // alive. The memory budget covers only one such buffer, so later sends copy each bundle
            // into its own allocation.
            let own =
                |bundle: Bytes| if is_first { bundle } else { Bytes::copy_from_slice(&bundle) };
            Ok::<Vec<Bytes>, Refusal>(bundles.map(own).collect())
        };
        let bundles =
            if parcels.is_empty() { Vec::new() } else { node.runtime.offload(encode).await? };
        for (parcel, bundle) in parcels.into_iter().zip(bundles) {
            let record = self.record.clone();
            let votes = self.votes.clone();
            self.awaited.push(parcel.clone());
            self.calls.add(&parcel.0.clone(), async move {
                let holding = Holding { is_whole: false, shards: parcel.1.clone() };
                (
                    delivery::hand(&node.peers, &parcel.0, (&record, &votes), &holding, bundle)
                        .await
                        .ok(),
                    parcel,
                )
            });
        }
        self.collect().await;
        Ok(self.decodes())
    }

    async fn collect(&mut self) {
        let deadline = Instant::now() + TIMEOUT;
        while self.may_decode()
            && let Ok(Some((_, (receipt, parcel)))) = timeout_at(deadline, self.calls.next()).await
        {
            self.awaited.retain(|other| *other != parcel);
            if let Some(receipt) = receipt {
                self.receipts.push(receipt);
                self.signed_for.extend(parcel.1);
            }
            if self.decodes() {
                self.calls.wind_down(GRACE);
            }
        }
    }

    /// Whether the shards would decode if every outstanding call returned a receipt.
    fn may_decode(&self) -> bool {
        let awaited = self.awaited.iter().flat_map(|(_, indices)| indices);
        self.graph.decodes(BTreeSet::from_iter(self.signed_for.iter().chain(awaited).copied()))
    }

    fn decodes(&self) -> bool {
        self.graph.decodes(self.signed_for.iter().copied())
    }

    /// The shards without a receipt, grouped by their holder under `choice`. Leaves out the holders
    /// that are not worth waiting for, and those that are already being sent the same shards.
    async fn parcels(&mut self, choice: Choice) -> Vec<Parcel> {
        let node = self.node;
        let record = self.record.unverified();
        let places = placement::places(&node.views().network(), record, choice);
        node.peers.survey(places, node.lately(), VIEW_TIMEOUT).await;
        let network = node.views().network();
        let parcels =
            placement::of_shards(&network, record, choice).into_iter().map(|(holder, mut due)| {
                due.shards.retain(|index| !self.signed_for.contains(index));
                (holder.contact.clone(), due.shards)
            });

        let is_wanted = |parcel: &Parcel| {
            !parcel.1.is_empty()
                && !self.is_awaited(parcel)
                && node.peers.is_worth_a_writers_wait(&parcel.0)
        };
        parcels.filter(is_wanted).collect()
    }

    fn is_awaited(&self, (holder, shards): &Parcel) -> bool {
        self.awaited.iter().any(|(other, theirs)| {
            other == holder && shards.iter().all(|index| theirs.contains(index))
        })
    }
}
