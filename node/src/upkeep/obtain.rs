//! Fetching what this node should hold and does not.

use bytes::Bytes;
use datacube_codec::online::Encoder;
use datacube_overlay::{Id, Signed};

use crate::fetch::VerifiedShards;
use crate::network::Network;
use crate::records::{SegmentRecord, graph_of};
use crate::shared::Shared;
use crate::wire::Holding;
use crate::{Error, keyspace};

pub(super) async fn body(node: &Shared, network: &Network, key: Id, hash: Id) -> Result<(), Error> {
    let body = node.fetcher.body(network.view(), key, hash).await?;
    Ok(node.disk.keep(vec![(keyspace::body(&key), body)]).await?)
}

pub(super) async fn segment(
    node: &Shared,
    network: &Network,
    signed: &Signed<SegmentRecord>,
    missing: Holding,
) -> Result<(), Error> {
    let (view, record) = (network.view(), signed.unverified());
    let key = record.key;
    // A full node would otherwise download the same bytes at every retry.
    node.disk.require_room(if missing.is_whole {
        record.bytes as usize
    } else {
        missing.shards.len() * record.shard_bytes()
    })?;

    if !missing.is_whole
        && let Some(shards) = node.fetcher.made_shards(view, record, &missing.shards).await
    {
        return Ok(node.disk.keep(shards.into_entries(&key)).await?);
    }
    let (segment, record) =
        (node.fetcher.segment(view, key, signed.signer()).await?, record.clone());
    let entries = node.runtime.offload(move || {
        if missing.is_whole {
            return vec![(keyspace::copy(&key), segment)];
        }
        let shards = Bytes::from(Encoder::new(&graph_of(&key), &segment).shards(&missing.shards));
        VerifiedShards::sift(&record, &missing.shards, &shards).into_entries(&key)
    });
    Ok(node.disk.keep(entries.await).await?)
}
