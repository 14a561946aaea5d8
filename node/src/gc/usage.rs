//! Counts the bytes that each owner has on this node, for the [quota](crate::store::Disk::quota).

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::PublicKey;
use datacube_protocol::catalog::{Entry, Operation, State, Tables};
use datacube_protocol::keyspace::{RECORDS, delayed_delete};
use datacube_protocol::records::{Holding, Item, Manifest};
use datacube_storage::Error;
use tokio::time::{Instant, sleep};

use crate::context::Context;
use crate::store::{REST_PER_COUNT, Usage};

const PAGE_ENTRIES: usize = 1024;
const LEAST_REST: Duration = Duration::from_millis(250);

pub(super) async fn run(node: Arc<Context>) {
    loop {
        node.disk.quota().begin_count().await;
        let started = Instant::now();
        match count(&node).await {
            Ok(usage) => node.disk.quota().end_count(usage),
            Err(error) => tracing::warn!(%error, "owners' usage could not be counted"),
        }
        sleep(LEAST_REST.max(started.elapsed() * REST_PER_COUNT)).await;
    }
}

pub(super) async fn count(node: &Arc<Context>) -> Result<Usage, Error> {
    let mut usage = Usage::new();
    let catalogs = node.logs.held().into_iter().map(|held| Some(held.state));
    for catalog in catalogs.chain([None]) {
        let mut after = None;
        loop {
            let reading = node.clone();
            let catalog = catalog.clone();
            let page = move || match catalog {
                Some(catalog) => add_entries(&catalog, after, &mut usage).map(|last| (usage, last)),
                None => add_segments(&reading, after, &mut usage).map(|last| (usage, last)),
            };
            (usage, after) = node.runtime.offload(page).await?;
            if after.is_none() {
                break;
            }
        }
    }
    Ok(usage)
}

/// Adds one page of `catalog` to `usage`, and returns the key after which the next page starts.
fn add_entries(
    catalog: &State,
    after: Option<Vec<u8>>,
    usage: &mut Usage,
) -> Result<Option<Vec<u8>>, Error> {
    let mut keys = catalog.keys_after(after.as_deref(), PAGE_ENTRIES)?;
    for (owner, bytes) in keys.iter().filter_map(|key| weigh(catalog, key)) {
        *usage.entry(owner).or_default() += bytes as u64;
    }
    Ok(keys.pop())
}

/// The owner of a catalog entry, and the entry's size including any inline body. A corrupt entry is
/// charged to no one. Nor are the entries that a deletion leaves behind, because their owner could
/// never remove them.
fn weigh(catalog: &State, key: &[u8]) -> Option<(PublicKey, usize)> {
    let value = catalog.raw(key).ok()??;
    let (owner, body_bytes) = match catalog.entry(key, &value).ok()? {
        Entry::Segment(record) => (*record.signer(), 0),
        Entry::Bound(_) => return None,
        Entry::Operations(operations) => match operations.first()? {
            Operation::Merge(record) => {
                (*record.signer(), record.unverified().manifest.as_ref()?.body_bytes())
            }
            Operation::MergeVersion { version, .. } => {
                (*version.writer()?.0, version.manifest().map_or(0, Manifest::body_bytes))
            }
            Operation::Release(_) | Operation::Remove { .. } => return None,
            other => (*other.owner()?, 0),
        },
    };
    Some((owner, key.len() + value.len() + body_bytes))
}

/// Adds one page of the stored segments to `usage`, and returns the key after which the next page
/// starts. Segments that are only being kept for their grace period do not count.
fn add_segments(
    node: &Context,
    after: Option<Vec<u8>>,
    usage: &mut Usage,
) -> Result<Option<Vec<u8>>, Error> {
    let mut rows = node.disk.items(RECORDS, after.as_deref(), PAGE_ENTRIES)?;
    for item in rows.iter().flat_map(|(_, items)| items) {
        let Item::Segment(key) = item else { continue };
        let (Some(record), held) = (node.disk.record(key), node.disk.holding(item)?) else {
            continue;
        };
        if node.disk.store().contains(&delayed_delete(&record.upload()))? {
            continue;
        }
        let parts = [held.within(&Holding::WHOLE), held.without(&Holding::WHOLE)];
        let bytes: usize = parts.iter().map(|part| record.bytes_of(part)).sum();
        *usage.entry(*record.owner()).or_default() += bytes as u64;
    }
    Ok(rows.pop().map(|(key, _)| key))
}
