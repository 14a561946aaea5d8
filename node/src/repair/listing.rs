//! Finds every segment of which this node should hold a part, when its store has lost that
//! information.
//!
//! Only a segment's home cluster is sure to have its record, so the node reads the catalog of every
//! cluster. It stores each record that assigns data to it. From then on, repair treats those
//! segments like any others.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_client::rpc::Failure;
use datacube_overlay::encoding::encode;
use datacube_overlay::{Contact, Signed, Span};
use datacube_protocol::catalog::{Generation, State, Tables, segment_in};
use datacube_protocol::error::require;
use datacube_protocol::keyspace::{self, STAGED_RECORDS};
use datacube_protocol::messages::MAX_ITEMS;
use datacube_protocol::records::{Item, SegmentRecord, VerifiedRecord};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Refusal, placement};
use datacube_storage::Batch;
use tokio::time::Instant;

use crate::context::Context;
use crate::replication::{Pages, heights, snapshot};
use crate::store::Disk;

/// The progress of reading every catalog.
#[derive(Default)]
pub(super) struct Listing {
    /// The spans whose catalogs have been read.
    done: Vec<Span>,
    /// Whether the last attempt found a record that did not fit into the store.
    pub(super) lacks_room: bool,
}

impl Listing {
    /// Reads the catalogs that are left, and returns whether they have all been read now.
    pub(super) async fn advance(&mut self, node: &Arc<Context>) -> bool {
        node.peers.survey_all(Instant::now()).await;
        self.lacks_room = false;
        for cluster in node.views().network().clusters() {
            if !self.covers(cluster) {
                match read(node, cluster).await {
                    Ok(()) => self.done.push(cluster.view().span()),
                    Err(Failure::Refused(Refusal::Full)) => self.lacks_room = true,
                    Err(cause) => tracing::debug!("a catalog could not be read yet: {cause}"),
                }
            }
        }
        node.views().network().clusters().iter().all(|cluster| self.covers(cluster))
    }

    fn covers(&self, cluster: &Cluster) -> bool {
        let span = cluster.view().span();
        self.done.iter().any(|done| done.intersection(&span) == Some(span))
    }
}

async fn read(node: &Arc<Context>, cluster: &Cluster) -> Result<(), Failure> {
    let height = current_height(node, cluster).await?;
    if let Some(held) = node.logs.held().into_iter().find(|it| it.log.id == cluster.log_id()) {
        let is_sound = !held.log.is_damaged.load(SeqCst) || node.is_alone();
        require(is_sound && held.state.height() >= height, Refusal::Behind)?;
        let storing = node.clone();
        return Ok(in_pages(node, move |after| store_page(&storing, &held.state, after)).await?);
    }
    let mut outcome = Err(Refusal::Missing.into());
    let sources = snapshot::sources(node, cluster.view().span());
    for peer in sources.iter().filter(|peer| node.peers.may_be_up(peer)) {
        unstage(node, false).await?;
        outcome = stage(node, cluster, peer, height).await;
        match &outcome {
            Ok(()) => return Ok(unstage(node, true).await?),
            Err(Failure::Refused(Refusal::Full)) if node.disk.require_room(0).is_err() => break,
            Err(_) => {}
        }
    }
    unstage(node, false).await?;
    outcome
}

/// Calls `page` repeatedly, each time with the key that it last returned, until it returns `None`.
async fn in_pages(
    node: &Context,
    page: impl Fn(Option<Vec<u8>>) -> Result<Option<Vec<u8>>, Refusal> + Clone + Send + 'static,
) -> Result<(), Refusal> {
    let mut after = None;
    loop {
        let page = page.clone();
        after = node.runtime.offload(move || page(after)).await?;
        if after.is_none() {
            return Ok(());
        }
    }
}

/// Stores the needed records from one page of a catalog that this node follows. Returns the key
/// after which the next page starts.
fn store_page(
    node: &Context,
    state: &State,
    after: Option<Vec<u8>>,
) -> Result<Option<Vec<u8>>, Refusal> {
    let (keys, last) = state.segments(after.as_deref(), MAX_ITEMS)?;
    let records = keys.iter().filter_map(|key| state.segment(key).transpose());
    // Skip unreadable entries if this is the network's only node, because it has no other copy of
    // the catalog to wait for.
    let records = records.filter(|it| it.is_ok() || !node.is_alone()).collect::<Result<_, _>>()?;
    store(node, needed(node, records)?.iter().flat_map(Disk::record_entries)).map(|()| last)
}

/// Downloads `peer`'s copy of the catalog, and writes the needed records to a staging area. They
/// cannot be used yet, because a forged catalog is detected only after its last page.
async fn stage(
    node: &Arc<Context>,
    cluster: &Cluster,
    peer: &Contact,
    height: u64,
) -> Result<(), Failure> {
    // The catalog is not stored, so any generation will do.
    let mut pages = Pages::open(node, cluster, peer, height, Generation::default()).await?;
    while let Some(entries) = pages.next().await? {
        let staging = node.clone();
        let stage_page = move || {
            let records = entries.iter().filter_map(|(key, value)| segment_in(key, value));
            let entry = |record: VerifiedRecord| {
                ([&[STAGED_RECORDS], &record.key.0[..]].concat(), encode(record.signed()).into())
            };
            store(&staging, needed(&staging, records.collect())?.into_iter().map(entry))
        };
        node.runtime.offload(stage_page).await?;
    }
    Ok(())
}

/// Empties the staging area. The staged records are stored for use if `are_genuine` is set, and are
/// discarded otherwise.
async fn unstage(node: &Arc<Context>, are_genuine: bool) -> Result<(), Refusal> {
    let storing = node.clone();
    let page = move |_| {
        let store = storing.disk.store();
        let mut keys = store.keys(&[STAGED_RECORDS], None, MAX_ITEMS)?;
        let mut batch = Batch::new();
        for key in &keys {
            if are_genuine && let Some(record) = keyspace::load_record(store, key)? {
                for (key, value) in Disk::record_entries(&record) {
                    batch.put(key, value);
                }
            }
            batch.delete(key.clone());
        }
        store.write(batch)?;
        Ok(keys.pop())
    };
    in_pages(node, page).await
}

/// A height that at least one honest voter of `cluster` has reached. A catalog must be at least
/// this recent: older catalogs have valid certificates too, so a malicious node could hide segments
/// by serving one.
async fn current_height(node: &Context, cluster: &Cluster) -> Result<u64, Refusal> {
    if cluster.view().voters().all(|voter| voter.id == node.id) {
        return Ok(0);
    }
    let voters = heights::of_other_voters(node, cluster, cluster.log_id()).await;
    voters.heights.get(cluster.tolerated_liars()).copied().ok_or(Refusal::Behind)
}

/// The records that assign this node data that it lacks, and that are not in its store already.
fn needed(
    node: &Context,
    records: Vec<Signed<SegmentRecord>>,
) -> Result<Vec<VerifiedRecord>, Refusal> {
    let network = node.views().network();
    let mut needed = Vec::new();
    for signed in records.into_iter().filter(|it| it.unverified().is_well_formed()) {
        let record = signed.unverified();
        let due = placement::share(&placement::of_segment(&network, record), &node.key);
        let is_lacking = !due.is_empty()
            && !due.without(&node.disk.holding(&Item::Segment(record.key))?).is_empty();
        if is_lacking
            && node.disk.record(&record.key).is_none_or(|stored| *stored.signed() != signed)
        {
            needed.extend(VerifiedRecord::new(signed, &node.network_id));
        }
    }
    Ok(needed)
}

fn store(node: &Context, entries: impl Iterator<Item = (Vec<u8>, Bytes)>) -> Result<(), Refusal> {
    let mut batch = Batch::new();
    entries.for_each(|(key, value)| _ = batch.put(key, value));
    if batch.is_empty() {
        return Ok(());
    }
    node.disk.require_room(0)?;
    Ok(node.disk.store().write(batch)?)
}
