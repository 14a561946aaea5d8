//! Gets the `erasure` shards that this node lacks.
//!
//! A shard that has moved is copied from its former holder. A lost one is made by the segment's
//! *rebuilder*, the holder that ranks first for its key. So the segment is decoded once, however many nodes
//! lack shards, and the work falls on all nodes alike.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::{BackOff, FanOut};
use datacube_client::runtime::waiting_on_peer;
use datacube_client::transfer::VerifiedShards;
use datacube_overlay::Contact;
use datacube_overlay::placement::ranked;
use datacube_protocol::error::require;
use datacube_protocol::messages::RebuildShards;
use datacube_protocol::records::VerifiedRecord;
use datacube_protocol::records::erasure::NEEDED;
use datacube_protocol::{Refusal, placement};
use tokio::time::{Instant, timeout, timeout_at};

use super::decoding;
use super::state::Repair;
use crate::context::{Context, Incoming, SLOW_WORK, Serve};

/// How long the former holders get, and then the rebuilder, before this node does the work itself.
const TIMEOUT: Duration = Duration::from_secs(20);

/// Fails with [`Refusal::Mismatch`] if the shards cannot be made because the writer's encoding is bad.
pub(super) async fn shards(
    repair: &Arc<Repair>,
    record: &VerifiedRecord,
    wanted: &[u32],
) -> Result<VerifiedShards, Refusal> {
    let node = &repair.node;
    let mut shards = from_former_holders(node, record, wanted).await;
    let left = |shards: &VerifiedShards| {
        Vec::from_iter(wanted.iter().copied().filter(|it| !shards.has(*it)))
    };
    if !left(&shards).is_empty() {
        require(!decoding::is_bad(node, record).await, Refusal::Mismatch)?;
        if let Some(rebuilder) = rebuilder(node, record).filter(|it| it.key != node.key) {
            shards.add(from_rebuilder(node, &rebuilder, record, left(&shards)).await);
        }
    }
    let indices = left(&shards);
    if !indices.is_empty() {
        let encoded = repair.decoded.get(node, record).await?;
        let record = record.clone();
        let make = move || {
            VerifiedShards::sift(&record, &indices, &encoded.shards(&indices).unwrap_or_default())
        };
        shards.add(node.runtime.offload(make).await);
    }
    Ok(shards)
}

async fn from_former_holders(
    node: &Context,
    record: &VerifiedRecord,
    wanted: &[u32],
) -> VerifiedShards {
    let network = node.views().network();
    let former = record
        .roster
        .former
        .iter()
        .filter(|id| **id != node.id)
        .filter_map(|id| network.member(id));
    let former =
        former.map(|member| &member.contact).filter(|it| node.peers.is_worth_waiting_for(it));
    let mut calls =
        FanOut::each(&node.peers, former, |it| node.fetcher.shards_from(it, record, wanted.into()));
    let mut shards = VerifiedShards::default();
    let deadline = Instant::now() + TIMEOUT;
    while shards.len() < wanted.len() {
        match timeout_at(deadline, calls.next()).await {
            Ok(Some((_, sent))) => shards.add(sent.unwrap_or_default().only(wanted)),
            Ok(None) => break,
            Err(_) => {
                calls.unanswered().for_each(|it| node.peers.back_off(&it.key, BackOff::Stalled));
                break;
            }
        }
    }
    shards
}

fn rebuilder(node: &Context, record: &VerifiedRecord) -> Option<Contact> {
    let network = node.views().network();
    let holders = placement::of_segment(&network, record).into_iter().map(|(holder, _)| holder);
    let mut holders = ranked(holders, &record.key).into_iter().map(|holder| &holder.contact);
    holders
        .find(|it| node.peers.is_worth_waiting_for(it) && node.suspicions.lasted(&it.key).is_zero())
        .cloned()
}

async fn from_rebuilder(
    node: &Context,
    rebuilder: &Contact,
    record: &VerifiedRecord,
    indices: Vec<u32>,
) -> VerifiedShards {
    let request = RebuildShards { record: record.signed().clone(), indices: indices.clone() };
    let reply = timeout(TIMEOUT, node.peers.call(rebuilder, request)).await;
    let reply = reply.inspect_err(|_| node.peers.back_off(&rebuilder.key, BackOff::Stalled));
    let Ok(Ok(((), body))) = reply else { return VerifiedShards::default() };
    let record = record.clone();
    node.runtime.offload(move || VerifiedShards::sift(&record, &indices, &body)).await
}

impl Serve for RebuildShards {
    type Role = Repair;

    async fn serve(self, repair: &Arc<Repair>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let record = VerifiedRecord::new(self.record, &repair.node.network_id)?;
        require(
            record.kind.is_reed_solomon() && self.indices.len() <= NEEDED as usize,
            Refusal::MALFORMED,
        )?;
        let mut memory = [incoming.allowance.relaying.take(record.bytes as usize).await];
        let decoding = timeout(TIMEOUT, repair.decoded.get(&repair.node, &record));
        let encoded = waiting_on_peer(&mut memory, SLOW_WORK, decoding)
            .await
            .map_err(|_| Refusal::Busy)??;
        let bytes = self.indices.len() * record.shard_bytes();
        incoming.reserve_reply(bytes, bytes).await;
        let shards = incoming.offload(move |_| encoded.shards(&self.indices));
        incoming.reply_body = shards.await.ok_or(Refusal::MALFORMED)?;
        Ok(())
    }
}
