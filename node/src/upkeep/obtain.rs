//! Fetching what this node should hold and does not.

use std::sync::Arc;

use bytes::Bytes;
use datacube_codec::online::Encoder;
use datacube_overlay::{Contact, Signed};

use super::tend::Subject;
use crate::fetch::VerifiedShards;
use crate::records::{Holding, Item, SegmentRecord, graph_of};
use crate::shared::Shared;
use crate::{Error, keyspace};

/// Stores whatever of `due` the node lacks, trying `giver` first.
pub(super) async fn missing(
    node: &Arc<Shared>,
    subject: &Subject,
    due: &Holding,
    giver: Option<Contact>,
) -> Result<(), Error> {
    if due.without(&subject.held).is_empty() {
        return Ok(());
    }
    // Several may be offering the same thing, and only the first is taken up.
    let turn = node.turns.of(&subject.item);
    let _turn = turn.lock().await;
    let (reading, item) = (node.clone(), subject.item.clone());
    let missing = due.without(&node.runtime.offload(move || reading.disk.holding(&item)).await?);
    let entries = match (&subject.item, &subject.record, subject.hash) {
        _ if missing.is_empty() => return Ok(()),
        (Item::Segment(_), Some(record), _) => segment(node, record, missing, giver).await?,
        (Item::Body(key), _, Some(hash)) => {
            vec![(keyspace::body(key), node.fetcher.body(key, hash, giver).await?)]
        }
        _ => return Ok(()),
    };
    Ok(node.disk.keep(entries).await?)
}

async fn segment(
    node: &Arc<Shared>,
    signed: &Signed<SegmentRecord>,
    missing: Holding,
    giver: Option<Contact>,
) -> Result<Vec<(Vec<u8>, Bytes)>, Error> {
    let (record, key) = (signed.unverified(), signed.unverified().key);
    // A full node would otherwise download the same bytes at every retry.
    node.disk.require_room(match missing.is_whole {
        true => record.bytes as usize,
        false => missing.shards.len() * record.shard_bytes(),
    })?;

    let reading = node.clone();
    let own = node.runtime.offload(move || reading.disk.read_whole(&Item::Segment(key))).await.ok();
    if own.is_none()
        && !missing.is_whole
        && let Some(shards) = node.fetcher.shards(record, &missing.shards, giver.clone()).await
    {
        return Ok(shards.into_entries(signed));
    }
    let segment = match own {
        Some(copy) => copy,
        None => node.fetcher.segment(key, signed.signer(), giver).await?,
    };
    let signed = signed.clone();
    let entries = node.runtime.offload(move || {
        if missing.is_whole {
            return vec![(keyspace::copy(&key), segment)];
        }
        let shards = Bytes::from(Encoder::new(&graph_of(&key), &segment).shards(&missing.shards));
        VerifiedShards::sift(signed.unverified(), &missing.shards, &shards).into_entries(&signed)
    });
    Ok(entries.await)
}
