//! Seeing that all that is live in a former catalog is in the current ones, and only then letting
//! it go. Each entry proves itself, so this takes no one's word and can be repeated by anyone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_client::quorum::{Session, record_segment};
use datacube_overlay::Signed;
use datacube_protocol::catalog::{Effect, Entry, Fact, Former, Operation, State, Tables, parse};
use datacube_protocol::records::{SegmentRecord, Upload};
use datacube_protocol::{Error, Refusal};
use datacube_storage::{Batch, Error as StoreError};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::forgery;
use crate::context::{HeldCatalog, Shared};
use crate::gc;
use crate::metadata::facts;
use crate::replication::wanted;

const KEYS_PER_PAGE: usize = 256;
const OPERATIONS_AT_ONCE: usize = 32;
/// Each has a core fetch a segment.
const SEGMENTS_AT_ONCE: usize = 2;
const MAX_DOUBLINGS: u32 = 7;

pub(super) async fn run(node: Arc<Shared>) {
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
            if node.member().is_some() && has_every_log(&node) {
                is_done &= merge(&node, former)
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

fn has_every_log(node: &Shared) -> bool {
    wanted::wanted(node, &node.views().network())
        .iter()
        .all(|cluster| node.logs.get(&cluster.log_id()).is_some())
}

/// What fails holds up nothing else.
async fn merge(node: &Arc<Shared>, former: Former) -> Result<(), Error> {
    let former = Arc::new(former);
    let mut after = None;
    let mut outcome = Ok(());
    let mut deletions = Vec::new();
    loop {
        let reading = node.clone();
        let old = former.clone();
        let page;
        (page, after) = node.runtime.offload(move || Page::after(&reading, &old, after)).await?;
        // It is sent again after the last page, by when its bucket's names have been deleted.
        let is_deletion = |it: &&Operation| matches!(it, Operation::Claim(signed) if signed.unverified().is_deleted);
        deletions.extend(page.operations.iter().filter(is_deletion).cloned());
        let mut phases = BTreeMap::<_, Vec<_>>::new();
        page.operations.into_iter().for_each(|it| phases.entry(phase(&it)).or_default().push(it));
        for operations in phases.into_values() {
            let submitted = stream::iter(operations)
                .map(|it| submit(node, it))
                .buffer_unordered(OPERATIONS_AT_ONCE);
            outcome = outcome.and(submitted.fold(Ok(()), async |all, one| all.and(one)).await);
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
    node.replication.ask_for_sweep();
    Ok(())
}

/// A name needs its bucket, a part needs its opening, and a release needs the name to have moved on.
fn phase(operation: &Operation) -> u8 {
    match operation {
        Operation::Claim(_) => 0,
        Operation::Part(_) | Operation::Release(_) => 2,
        _ => 1,
    }
}

/// What some entries of a former catalog have that the current ones may lack.
struct Page {
    operations: Vec<Operation>,
    segments: Vec<Signed<SegmentRecord>>,
    /// An error if some could not be judged yet.
    outcome: Result<(), Error>,
}

impl Page {
    /// Also returns the key to go on after.
    fn after(
        node: &Shared,
        former: &Former,
        after: Option<Vec<u8>>,
    ) -> Result<(Self, Option<Vec<u8>>), Error> {
        let old =
            State::new(node.genesis.clone(), former.tip.clone(), node.disk.store().snapshot()?);
        let mut keys = old.keys_after(after.as_deref(), KEYS_PER_PAGE)?;
        let mut page = Self { operations: Vec::new(), segments: Vec::new(), outcome: Ok(()) };
        for key in &keys {
            match page.add(node, former, &old, key) {
                // The other holders of this catalog have what has rotted here.
                Ok(()) | Err(Error::Store(StoreError::Corrupt)) => {}
                Err(error) => page.outcome = Err(error),
            }
        }
        Ok((page, keys.pop()))
    }

    fn add(
        &mut self,
        node: &Shared,
        former: &Former,
        old: &State,
        key: &[u8],
    ) -> Result<(), Error> {
        let ((position, _), value) = parse(key).zip(old.raw(key)?).ok_or(StoreError::Corrupt)?;
        let owner = node.views().cluster_of(&position);
        let current = node.logs.at(&position).filter(|held| held.log.id == owner.log_id());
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

/// Whether `current` lacks what `operation` brings from `old`.
fn is_lacking(node: &Shared, old: &State, current: &HeldCatalog, operation: &Operation) -> bool {
    let verdict = node.dry_run(&current.state, &operation.to_bytes());
    if matches!(operation, Operation::Merge(_))
        && matches!(verdict, Err(Refusal::OutOfStep | Refusal::NoSuchBucket))
    {
        forgery::convict(node, old, &current.state);
    }
    // What these are refused for may be put right by the entries that go before them.
    let is_dependent =
        matches!(operation, Operation::Claim(_) | Operation::Open(_) | Operation::Part(_));
    let may_pass = |refusal| {
        !is_final(&refusal)
            || (is_dependent && matches!(refusal, Refusal::NoLease | Refusal::NotEmpty))
    };
    verdict.map_or_else(may_pass, |effect| effect == Effect::Applied)
}

/// Whether the current catalog has settled the matter the other way.
fn is_final(refusal: &Refusal) -> bool {
    matches!(
        refusal,
        Refusal::NotOwner
            | Refusal::UsedInvitation
            | Refusal::NoLease
            | Refusal::NotEmpty
            | Refusal::Evicted
            | Refusal::Invalid(datacube_overlay::Error::LastNode)
    )
}

async fn submit(node: &Shared, operation: Operation) -> Result<(), Error> {
    match Session(node.peers.clone()).submit(&operation).await {
        Err(Error::Refused(refusal)) if is_final(&refusal) => Ok(()),
        // Its name has been merged and still has the object. Had that failed, all this would be repeated.
        Err(Error::Refused(Refusal::OutOfStep)) if matches!(operation, Operation::Release(_)) => {
            Ok(())
        }
        outcome => outcome.map(drop),
    }
}

async fn merge_segment(node: &Arc<Shared>, record: Signed<SegmentRecord>) -> Result<(), Error> {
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
