//! Sending a new segment's shards to their holders.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use datacube_codec::online::Encoder;
use datacube_overlay::Signed;
use tokio::time::{Instant, timeout_at};

use crate::Refusal;
use crate::records::{ShardReceipt, graph_of};
use crate::serve::{Context, Serve};
use crate::wire::{Disperse, Item, Round, StoreShards};

/// How long to wait for the remaining holders, once enough have signed. One that is left out finds
/// the record in its catalog and fetches its shards itself.
const GRACE: Duration = Duration::from_secs(1);

/// How long to wait when too few have signed. The writer is then told of the shortfall, and a holder
/// that has used up this time is not waited for again for a while.
const PATIENCE: Duration = Duration::from_secs(30);
const DISGRACE: Duration = Duration::from_secs(600);

impl Serve for Disperse {
    async fn serve(self, context: &mut Context) -> Result<Vec<Signed<ShardReceipt>>, Refusal> {
        let segment = self.0;
        let record = context.record(segment).await?;
        let (node, state) = (context.node.clone(), context.state.clone());
        let mut holders = record.placement(state.view(), state.settings());
        holders.retain(|(holder, _)| node.peers.is_worth_waiting_for(&holder.contact.key));
        let shards: usize = holders.iter().map(|(_, indices)| indices.len()).sum();
        let _memory =
            node.dispersing.take(record.bytes as usize + shards * record.shard_bytes()).await;

        let lists: Vec<Vec<u32>> = holders.iter().map(|(_, indices)| indices.clone()).collect();
        let bundles = context.offload(move |node, _| {
            let (copy, graph) = (node.disk.read_whole(Item::Segment(segment))?, graph_of(&segment));
            let encoder = Encoder::new(&graph, &copy);
            Ok::<Vec<Bytes>, Refusal>(
                lists.iter().map(|indices| encoder.shards(indices).into()).collect(),
            )
        });

        let mut round = Round::new(&node.peers);
        for ((holder, indices), bundle) in holders.into_iter().zip(bundles.await?) {
            round.add(
                &holder.contact,
                node.peers.exchange(&holder.contact, StoreShards { segment, indices }, bundle),
            );
        }
        let (graph, mut receipts, mut signed_for) =
            (graph_of(&segment), Vec::new(), BTreeSet::new());
        let deadline = Instant::now() + PATIENCE;
        while let Some((holder, reply)) =
            timeout_at(deadline, round.next()).await.unwrap_or_else(|_| {
                round.unanswered().for_each(|holder| node.peers.shun(&holder.key, DISGRACE));
                None
            })
        {
            let Some(receipt) = reply.ok().and_then(|reply| reply.result.ok()) else { continue };
            let indices = record.signed_for(&receipt, state.view(), state.settings());
            if *receipt.signer() == holder.key && receipt.unverified().indices == indices {
                signed_for.extend(indices);
                receipts.push(receipt);
            }
            if graph.decodes(signed_for.iter().copied()) {
                round.wind_down(GRACE);
            }
        }
        Ok(receipts)
    }
}
