//! Deleting what is left in the store of catalogs and logs that the node no longer has.

use std::sync::Arc;

use datacube_protocol::catalog::{Former, Generation, Tip, parse};
use datacube_protocol::keyspace;
use datacube_storage::{Batch, Error, Reader, Store};
use tokio::time::sleep;

use super::state::Replication;
use super::wanted;

const KEYS_PER_BATCH: usize = 1024;

pub(super) async fn run(replication: Arc<Replication>) {
    let node = &replication.node;
    replication.staging.ask_for_sweep();
    loop {
        replication.staging.until_sweep_is_due().await;
        // Wait until the node has every log that it should. If a log's tip is corrupt, its entries
        // may be needed until a replacement arrives, and its votes certainly are.
        while !wanted::is_settled(node) {
            sleep(node.heartbeat_interval()).await;
        }
        let sweeping = replication.clone();
        if let Err(error) = node.runtime.offload(move || sweep(&sweeping)).await {
            tracing::warn!("old catalogs could not be deleted: {error}");
        }
    }
}

/// Deletes whatever no tip refers to and no download has reserved. Such data can never be referred
/// to again, so it is safe to decide from one snapshot of the store.
fn sweep(replication: &Replication) -> Result<(), Error> {
    let node = &replication.node;
    let store = node.disk.store();
    let (reader, reserved) =
        replication.staging.inspect(|reserved| (store.snapshot(), reserved.clone()));
    let reader = reader?;
    let mut tips = Vec::<Tip>::new();
    for key in reader.keys(&[keyspace::TIP], None, usize::MAX)? {
        match keyspace::load(&*reader, &key) {
            // The tip of a running log is corrupt. Its ledger will write the tip again, so skip
            // this sweep.
            Err(Error::Corrupt)
                if keyspace::log_of(&key).is_some_and(|log| node.logs.get(&log).is_some()) =>
            {
                return Ok(());
            }
            Err(Error::Corrupt) => store.write(Batch::new().delete(key).clone())?,
            tip => tips.extend(tip?),
        }
    }
    let formers = Former::all(&*reader)?;
    delete_unless(store, &*reader, keyspace::CATALOG, |key| {
        let (generation, entry) = Generation::split(key)?;
        let (position, _) = parse(entry)?;
        let mut locations = tips
            .iter()
            .chain(formers.iter().map(|former| &former.tip))
            .flat_map(|tip| &tip.locations);
        let location =
            locations.find(|(span, named)| *named == generation && span.contains(&position));
        let last = location.map(|(span, _)| span.last().0);
        last.or(reserved.contains(&generation).then_some([u8::MAX; 32]))
            .map(|last| generation.key(&last))
    })?;
    [keyspace::DECISIONS, keyspace::WRITE_AHEAD_LOG, keyspace::AUDIT_DUE].into_iter().try_for_each(
        |kind| {
            delete_unless(store, &*reader, kind, |key| {
                let log = keyspace::log_of(key)?;
                let is_kept =
                    node.logs.get(&log).is_some() || tips.iter().any(|tip| tip.log_id() == log);
                is_kept.then(|| keyspace::of_log(kind, &log))
            })
        },
    )
}

/// Deletes the keys of `kind` for which `kept` returns `None`. For a key that must stay, `kept`
/// returns a prefix of the last key in the same run of kept keys. The scan jumps past that run, so
/// it spends no time on data in use.
fn delete_unless(
    store: &dyn Store,
    reader: &dyn Reader,
    kind: u8,
    kept: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Result<(), Error> {
    let mut after: Option<Vec<u8>> = None;
    loop {
        let keys = reader.keys(&[kind], after.as_deref(), KEYS_PER_BATCH)?;
        let mut batch = Batch::new();
        if keys.is_empty() {
            return Ok(());
        }
        for key in keys {
            if let Some(last) = kept(&key) {
                after = Some([&last[..], &[u8::MAX; 16]].concat().max(key));
                break;
            }
            batch.delete(key.clone());
            after = Some(key);
        }
        if !batch.is_empty() {
            store.write(batch)?;
        }
    }
}
