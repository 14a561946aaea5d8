//! Reading logs from the store, and starting a replica for each.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_consensus::LogId;
use datacube_protocol::catalog::{State, Tip};
use datacube_protocol::{Error, keyspace};
use datacube_storage::{Batch, Error as StoreError};

use super::state::Replication;
use super::{driver, ledger};
use crate::context::{Context, Log};

/// The logs that a store holds, each with whether its catalog is intact as far as is known.
pub(crate) struct Stored(Vec<(bool, State)>);

/// Reads the logs in the store. If `audits` is set, checks each catalog against its certified hash.
pub(crate) async fn load(
    node: &Arc<Context>,
    is_founding: bool,
    audits: bool,
) -> Result<Stored, Error> {
    let loading = node.clone();
    let load = move || {
        let store = loading.disk.store();
        if is_founding && store.keys(&[keyspace::TIP], None, 1)?.is_empty() {
            let mut batch = Batch::new();
            Tip::founded(&loading.genesis).write(&mut batch);
            store.write(batch)?;
        }
        let mut states = Vec::new();
        for key in store.keys(&[keyspace::TIP], None, usize::MAX)? {
            let state = keyspace::log_of(&key).map(|log| ledger::load_state(&loading, &log));
            if let Some(state) = state.transpose()?.flatten() {
                states.push((passes_audit(&loading, &state, audits)?, state));
            }
        }
        if states.is_empty() && is_founding { Err(StoreError::Corrupt) } else { Ok(Stored(states)) }
    };
    Ok(node.runtime.offload(load).await?)
}

/// Starts following the logs that [`load`] read.
pub(crate) fn resume(replication: &Arc<Replication>, Stored(stored): Stored) {
    start(replication, stored, &[]);
}

/// Checks a catalog against its certified hash, if a check `is_asked_for` or is still due from
/// earlier. Returns false if the check fails.
///
/// A catalog with a missing record reads without errors. So the store records that a check is due
/// until the catalog passes one or is replaced.
pub(super) fn passes_audit(
    node: &Context,
    state: &State,
    is_asked_for: bool,
) -> Result<bool, StoreError> {
    let store = node.disk.store();
    let key = keyspace::of_log(keyspace::AUDIT_DUE, &state.tip.log_id());
    if is_asked_for {
        store.write(Batch::new().put(key.clone(), "").clone())?;
        store.sync()?;
    }
    if !store.contains(&key)? {
        return Ok(true);
    }
    if state.is_intact() {
        return store.write(Batch::new().delete(key).clone()).map(|()| true);
    }
    tracing::warn!("the catalog is damaged, and will be fetched again");
    Ok(false)
}

/// Starts a driver for each of `states`, in place of the logs that were `handed_off`. Each state
/// comes with whether it is intact as far as is known.
pub(super) fn start(
    replication: &Arc<Replication>,
    states: Vec<(bool, State)>,
    handed_off: &[LogId],
) {
    let node = &replication.node;
    let is_alone = node.is_alone();
    let open = |(is_intact, state): (bool, State)| {
        let (log, events) = Log::new(state.into());
        log.is_damaged.store(!is_intact, SeqCst);
        // A network's only node keeps serving a damaged catalog. It has no peer to get a better one
        // from, and the rest of its objects are sound.
        log.is_doubted.store(!is_intact && !is_alone, SeqCst);
        (Arc::new(log), events)
    };
    let (logs, events): (Vec<_>, Vec<_>) = states.into_iter().map(open).unzip();
    node.logs.add(logs.clone(), handed_off);
    for (log, events) in logs.iter().zip(events) {
        node.runtime.spawn_sturdy(driver::run(replication.clone(), log.clone(), events));
    }
    node.views().notify();
}
