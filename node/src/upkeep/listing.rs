//! Finding every segment that a node should hold part of, when its store no longer says.
//!
//! Only a segment's home has its record, so the node reads the catalog of every cluster. It files
//! the records that give it a share, and from then on upkeep treats them like any others.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_overlay::{Signed, Span};
use datacube_storage::Batch;
use tokio::time::Instant;

use crate::agreement::snapshot::{self, Pages};
use crate::catalog::{Generation, Tables, segment_in};
use crate::error::require;
use crate::network::Cluster;
use crate::records::{Item, SegmentRecord, verify_segment};
use crate::shared::{Disk, Held, Shared};
use crate::wire::{Failure, MAX_ITEMS, Ping};
use crate::{Refusal, duty};

/// The parts of the network whose catalogs have been read.
#[derive(Default)]
pub(super) struct Listing {
    done: Vec<Span>,
    /// Whether some record did not fit into the store.
    pub(super) has_run_out_of_room: bool,
}

impl Listing {
    /// Reads the catalogs that are left, and returns whether they have all been read now.
    pub(super) async fn advance(&mut self, node: &Arc<Shared>) -> bool {
        node.peers.survey_all(Instant::now()).await;
        for cluster in node.atlas().network().clusters() {
            if !self.covers(cluster) {
                match self.read(node, cluster).await {
                    Ok(()) => self.done.push(cluster.view().span()),
                    Err(cause) => tracing::debug!("a catalog could not be read yet: {cause}"),
                }
            }
        }
        node.atlas().network().clusters().iter().all(|cluster| self.covers(cluster))
    }

    fn covers(&self, cluster: &Cluster) -> bool {
        let span = cluster.view().span();
        self.done.iter().any(|done| done.intersection(&span) == Some(span))
    }

    async fn read(&mut self, node: &Arc<Shared>, cluster: &Cluster) -> Result<(), Failure> {
        let height = current_height(node, cluster).await?;
        if let Some(held) = node.logs.held().into_iter().find(|it| it.log.id == cluster.log_id()) {
            let is_sound = !held.log.is_damaged.load(SeqCst) || node.is_alone();
            require(is_sound && held.state.height() >= height, Refusal::Behind)?;
            return Ok(self.read_own(node, held).await?);
        }
        let mut outcome = Err(Refusal::Missing.into());
        let sources = snapshot::sources(node, cluster.view().span());
        for peer in sources.iter().filter(|peer| node.peers.may_be_up(peer)) {
            let reading = async {
                // The catalog is not stored, so any generation will do.
                let mut pages =
                    Pages::open(node, cluster, peer, height, Generation::default()).await?;
                while let Some(entries) = pages.next().await? {
                    let records = move || {
                        let records = entries.iter().filter_map(|(key, it)| segment_in(key, it));
                        Ok(records.collect())
                    };
                    self.file(node, records).await?;
                }
                Ok(())
            };
            outcome = reading.await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn read_own(&mut self, node: &Arc<Shared>, held: Held) -> Result<(), Refusal> {
        let mut after = None::<Vec<u8>>;
        loop {
            let state = held.state.clone();
            let keys;
            (keys, after) =
                node.runtime.offload(move || state.segments(after.as_deref(), MAX_ITEMS)).await?;
            let (state, is_alone) = (held.state.clone(), node.is_alone());
            let records = move || {
                let records = keys.iter().filter_map(|key| state.segment(key).transpose());
                // A node that is alone has no better catalog to wait for.
                Ok(records.filter(|it| it.is_ok() || !is_alone).collect::<Result<_, _>>()?)
            };
            self.file(node, records).await?;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// Files those of `records` that give the node a share which it lacks.
    async fn file(
        &mut self,
        node: &Arc<Shared>,
        records: impl FnOnce() -> Result<Vec<Signed<SegmentRecord>>, Refusal> + Send + 'static,
    ) -> Result<(), Refusal> {
        let filing = node.clone();
        let outcome = node.runtime.offload(move || file(&filing, records()?)).await;
        self.has_run_out_of_room |= outcome == Err(Refusal::Full);
        outcome.or_else(|refusal| require(refusal == Refusal::Full, refusal))
    }
}

/// A height that an honest voter of `cluster` has reached. An older catalog is certified too, and a
/// liar could hide segments by giving that.
async fn current_height(node: &Shared, cluster: &Cluster) -> Result<u64, Refusal> {
    let others = Vec::from_iter(cluster.view().voters().filter(|voter| voter.id != node.id));
    if others.is_empty() {
        return Ok(0);
    }
    let (pongs, _) = node.peers.ask_all(others, Ping::default()).await;
    let own = pongs.values().filter_map(|pong| {
        pong.heights.iter().find(|(log, _)| *log == cluster.log_id()).map(|(_, height)| *height)
    });
    let mut heights = Vec::from_iter(own);
    heights.sort_unstable();
    heights.into_iter().rev().nth(cluster.tolerated_liars()).ok_or(Refusal::Behind)
}

/// This may block.
fn file(node: &Shared, records: Vec<Signed<SegmentRecord>>) -> Result<(), Refusal> {
    let (network, mut batch) = (node.atlas().network(), Batch::new());
    for signed in records.iter().filter(|it| it.unverified().is_well_formed()) {
        let record = signed.unverified();
        let due = duty::share(&duty::of_segment(&network, record), &node.key);
        let is_lacking = !due.is_empty()
            && !due.without(&node.disk.holding(&Item::Segment(record.key))?).is_empty();
        if is_lacking
            && node.disk.record(&record.key).as_ref() != Some(signed)
            && verify_segment(signed, &node.network_id).is_ok()
        {
            for (key, value) in Disk::record_entries(signed) {
                batch.put(key, value);
            }
        }
    }
    if batch.is_empty() {
        return Ok(());
    }
    node.disk.require_room(0)?;
    Ok(node.disk.store().write(batch)?)
}
