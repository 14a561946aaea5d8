//! Merges every live entry of a former catalog into the current catalogs, and only then deletes the
//! former catalog. Each entry carries its own signatures, so a merge needs no trust in the node
//! that performs it, and any node can repeat it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_client::quorum::{Session, record_segment};
use datacube_overlay::Signed;
use datacube_protocol::catalog::{Entry, Fact, Former, Operation, State, Tables, parse};
use datacube_protocol::records::{SegmentRecord, Upload};
use datacube_protocol::{Error, Refusal};
use datacube_storage::{Batch, Error as StoreError};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::forgery;
use super::plan::{self, MergeStep, Merged, is_final};
use super::state::Failover;
use crate::context::{Context, HeldCatalog};
use crate::gc;
use crate::metadata::facts;
use crate::replication::wanted;

const KEYS_PER_PAGE: usize = 256;
const OPERATIONS_AT_ONCE: usize = 32;
/// Low, because recording a segment makes a whole core fetch that segment.
const SEGMENTS_AT_ONCE: usize = 2;
const MAX_DOUBLINGS: u32 = 7;

pub(super) async fn run(failover: Arc<Failover>) {
    let node = &failover.node;
    let mut failures = 0;
    loop {
        sleep(node.heartbeat_interval() * (1 << failures.min(MAX_DOUBLINGS))).await;
        let reading = node.clone();
        let formers = node
            .runtime
            .offload(move || Former::all(reading.disk.store()))
            .await
            .unwrap_or_default();
        let mut is_done = true;
        for former in formers {
            if node.member().is_some() && has_every_log(node) {
                is_done &= merge(&failover, former)
                    .await
                    .inspect_err(|error| match error {
                        Error::Forged => tracing::warn!(
                            "a catalog has been forged, and the true one is being kept"
                        ),
                        _ => tracing::debug!("a merge will go on later: {error}"),
                    })
                    .is_ok();
            }
        }
        failures = if is_done { 0 } else { failures + 1 };
    }
}

fn has_every_log(node: &Context) -> bool {
    wanted::wanted(node, &node.views().network())
        .iter()
        .all(|cluster| node.logs.get(&cluster.log_id()).is_some())
}

/// Merges one former catalog, and deletes it if every entry succeeded. An entry that fails does not
/// stop the others from being merged.
async fn merge(failover: &Arc<Failover>, former: Former) -> Result<(), Error> {
    let node = &failover.node;
    let former = Arc::new(former);
    require_same_level(node, &former).await?;
    let mut after = None;
    let mut outcome = Ok(());
    let mut deletions = Vec::new();
    let mut unmerged = BTreeSet::new();
    loop {
        let reading = node.clone();
        let old = former.clone();
        let page;
        (page, after) = node.runtime.offload(move || Page::after(&reading, &old, after)).await?;
        // A bucket can be deleted only when it is empty. So each bucket deletion is submitted again
        // after the last page, when the deletions of the bucket's names have been merged.
        let is_deletion = |it: &&Operation| matches!(it, Operation::Claim(signed) if signed.unverified().is_deleted);
        deletions.extend(page.operations.iter().filter(is_deletion).cloned());
        let mut phases = BTreeMap::<_, Vec<_>>::new();
        page.operations
            .into_iter()
            .for_each(|it| phases.entry(Merged::of(&it).phase()).or_default().push(it));
        for mut operations in phases.into_values() {
            // A version that has yet to be merged may share the data that a removal would end. In a catalog, a
            // bucket's versions come before its removals.
            operations.retain(|it| {
                !(matches!(it, Operation::Remove { .. }) && unmerged.contains(&it.position()))
            });
            let submit = async |it: Operation| {
                let bucket = matches!(it, Operation::MergeVersion { .. }).then(|| it.position());
                (bucket, submit(node, it).await)
            };
            let submitted =
                stream::iter(operations).map(submit).buffer_unordered(OPERATIONS_AT_ONCE);
            for (bucket, one) in submitted.collect::<Vec<_>>().await {
                unmerged.extend(bucket.filter(|_| one.is_err()));
                outcome = outcome.and(one);
            }
        }
        let recorded = stream::iter(page.segments)
            .map(|it| merge_segment(node, it))
            .buffer_unordered(SEGMENTS_AT_ONCE);
        outcome = outcome
            .and(recorded.fold(Ok(()), async |all, one| all.and(one)).await)
            .and(page.outcome);
        if after.is_none() {
            break;
        }
    }
    outcome?;
    for deletion in deletions {
        submit(node, deletion).await?;
    }
    let deleting = node.clone();
    node.runtime
        .offload(move || deleting.disk.store().write(Batch::new().delete(former.key()).clone()))
        .await?;
    failover.replication.ask_for_sweep();
    Ok(())
}

/// Gives the settings of `former` to every cluster that now owns part of its span, and fails while
/// any of those is at a lower protocol level. The rules of a lower level could lose a write.
async fn require_same_level(node: &Arc<Context>, former: &Former) -> Result<(), Error> {
    if !former.was_failed_over {
        return Ok(());
    }
    let reading = node.clone();
    let tip = former.tip.clone();
    let read = move || {
        State::new(reading.genesis.clone(), tip, reading.disk.store().snapshot()?).settings()
    };
    let Ok(Some(record)) = node.runtime.offload(read).await else { return Ok(()) };
    for cluster in node.views().network().overlapping(former.tip.cluster.view().span()) {
        let position = cluster.view().span().first();
        submit(node, Operation::Settings { position, record: record.clone(), votes: Vec::new() })
            .await?;
    }
    Ok(())
}

/// The operations and segment records, from one page of a former catalog, that the current catalogs
/// may lack.
struct Page {
    operations: Vec<Operation>,
    segments: Vec<Signed<SegmentRecord>>,
    /// An error if some entries could not be compared with the current catalogs yet.
    outcome: Result<(), Error>,
}

impl Page {
    /// Reads the page that follows the key `after`. Also returns the key after which the next page
    /// starts.
    fn after(
        node: &Context,
        former: &Former,
        after: Option<Vec<u8>>,
    ) -> Result<(Self, Option<Vec<u8>>), Error> {
        let old =
            State::new(node.genesis.clone(), former.tip.clone(), node.disk.store().snapshot()?);
        let mut keys = old.keys_after(after.as_deref(), KEYS_PER_PAGE)?;
        let mut page = Self { operations: Vec::new(), segments: Vec::new(), outcome: Ok(()) };
        for key in &keys {
            match page.add(node, former, &old, key) {
                // Skip an entry that is corrupt here. The other nodes that have this former catalog
                // will merge it.
                Ok(()) | Err(Error::Store(StoreError::Corrupt)) => {}
                Err(error) => page.outcome = Err(error),
            }
        }
        Ok((page, keys.pop()))
    }

    fn add(
        &mut self,
        node: &Context,
        former: &Former,
        old: &State,
        key: &[u8],
    ) -> Result<(), Error> {
        let ((position, _), value) = parse(key).zip(old.raw(key)?).ok_or(StoreError::Corrupt)?;
        let home_cluster = node.views().cluster_of(&position);
        let current = node.logs.at(&position).filter(|held| held.log.id == home_cluster.log_id());
        let is_shared = match &current {
            None if !former.was_failed_over => return Ok(()),
            None => false,
            Some(held) if held.log.is_damaged.load(SeqCst) => return Err(Refusal::Behind.into()),
            Some(held) => held.state.raw(key).map_err(Refusal::from)?.as_ref() == Some(&value),
        };
        let entry = old.entry(key, &value)?;
        if let Some(held) = current.as_ref().filter(|_| !former.was_failed_over) {
            forgery::require_bound(node, (old, &held.state), &entry, is_shared)?;
        }
        match entry {
            _ if is_shared => {}
            Entry::Bound(_) => {}
            Entry::Segment(record) => self.segments.push(*record),
            Entry::Operations(operations) => {
                for operation in operations {
                    if current.as_ref().is_none_or(|held| is_lacking(node, old, held, &operation)) {
                        self.operations.push(operation);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Whether `operation`, which comes from the former catalog `old`, has to be submitted to
/// `current`. If the answer shows that `current` was forged, also convicts its signers.
fn is_lacking(node: &Context, old: &State, current: &HeldCatalog, operation: &Operation) -> bool {
    let dry_run = node.dry_run(&current.state, &operation.to_bytes());
    let step = plan::merge_step(Merged::of(operation), &dry_run);
    if step == MergeStep::SuspectAndSubmit {
        forgery::convict(node, old, &current.state);
    }
    step != MergeStep::Skip
}

async fn submit(node: &Context, mut operation: Operation) -> Result<(), Error> {
    let session = Session(node.peers.clone());
    let position = operation.position();
    if let Operation::MergeVersion { clock, .. } | Operation::Remove { clock, .. } = &mut operation
    {
        *clock = session.read_clock(position, position).await?;
    }
    match session.submit(&operation).await {
        Err(Error::Refused(refusal)) if is_final(&refusal) => Ok(()),
        // This side has locked the version, or has removed it in some other way.
        Err(Error::Refused(Refusal::Locked | Refusal::Superseded))
            if matches!(operation, Operation::Remove { .. }) =>
        {
            Ok(())
        }
        // The name still refers to the object, so the release does not apply. The name is merged
        // before the release, and if that failed, the whole merge is repeated anyway.
        Err(Error::Refused(Refusal::OutOfStep)) if matches!(operation, Operation::Release(_)) => {
            Ok(())
        }
        outcome => outcome.map(drop),
    }
}

async fn merge_segment(node: &Arc<Context>, record: Signed<SegmentRecord>) -> Result<(), Error> {
    let key = record.unverified().key;
    let upload = Upload::of_segment(&record);
    if facts::holds(node, Fact::Recorded(key, None)).await? || gc::has_ended(node, upload).await {
        return Ok(());
    }
    let first = record.amended(record.unverified().afresh());
    record_segment(&node.peers, &first).await.or_else(|error| match error {
        Error::Refused(refusal) if is_final(&refusal) => Ok(()),
        error => Err(error),
    })
}
