//! Spreads the network's settings record, which also carries the protocol level.
//!
//! A node adopts the newest record that it sees, whether an operator pushed it or it is in a
//! catalog that the node follows, and gets its own cluster to commit that record. Each cluster
//! follows its neighbours' logs, so a record that reaches one node reaches them all.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::AdminCache;
use datacube_overlay::{Signed, encoding};
use datacube_protocol::catalog::{Operation, Tables};
use datacube_protocol::messages::{GetSettings, PushSettings};
use datacube_protocol::records::SettingsRecord;
use datacube_protocol::{Refusal, keyspace};
use datacube_storage::{Batch, Reader};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{traits, upgrade};
use crate::context::{Context, Event, Incoming, Serve};

/// What is saved under [`keyspace::SETTINGS`].
#[derive(Serialize, Deserialize)]
struct Saved {
    record: Signed<SettingsRecord>,
    /// A longer timeout that is still in force, and until when, as the time since 1970.
    held_over: Option<(Duration, Duration)>,
}

/// Restores what was saved in `store`. If that is lost, the catalogs have the record again. This
/// may block.
pub(crate) fn restore(store: &dyn Reader, admin: &AdminCache, now: Duration) {
    if let Ok(Some(Saved { record, held_over })) = keyspace::load(store, keyspace::SETTINGS)
        && admin.learn_settings(&record).is_ok()
    {
        admin.set_held_over(held_over.map(|(timeout, until)| (timeout, until.saturating_sub(now))));
    }
}

/// Saves the newest record durably, unless it is saved already.
async fn save(node: &Arc<Context>) -> Result<(), Refusal> {
    let saving = node.clone();
    let write = move || {
        let store = saving.disk.store();
        let admin = saving.peers.admin();
        let Some(record) = admin.signed_settings() else { return Ok(false) };
        if matches!(keyspace::load::<Saved>(store, keyspace::SETTINGS), Ok(Some(it)) if it.record == record)
        {
            return Ok(false);
        }
        let now = saving.runtime.environment.wall_clock();
        let held_over = admin.held_over().map(|(timeout, left)| (timeout, now + left));
        let value = encoding::encode(&Saved { record, held_over });
        store.write(Batch::new().put(keyspace::SETTINGS, value).clone()).map(|()| true)
    };
    if node.runtime.offload(write).await? {
        node.disk.sync().await?;
    }
    Ok(())
}

pub(crate) async fn run(node: Arc<Context>) {
    loop {
        let seen = node.views().version();
        if let Err(refusal) = spread(&node).await {
            tracing::debug!("the settings could not be spread yet: {refusal}");
        }
        traits::spread(&node).await;
        let _ = timeout(node.heartbeat_interval(), node.views().changed_since(seen)).await;
    }
}

async fn spread(node: &Arc<Context>) -> Result<(), Refusal> {
    let reading = node.clone();
    let uncommitted = node.runtime.offload(move || {
        let admin = reading.peers.admin();
        let held = reading.logs.held().into_iter();
        held.filter_map(|held| held.state.settings().ok()?)
            .for_each(|it| _ = admin.learn_settings(&it));
        let own = reading.logs.at(&reading.id)?;
        let record = admin.signed_settings()?;
        (!own.state.has_settings(&record).ok()?).then_some((own, record))
    });
    let uncommitted = uncommitted.await;
    // A full disk must not keep the record from the log, which has a reserve of its own.
    let saved = save(node).await;
    if let Some((own, record)) = uncommitted {
        let votes = match record.unverified().level > own.log.level() {
            true => upgrade::collect_votes(node, &own, &record).await.ok_or(Refusal::OutOfStep)?,
            false => Vec::new(),
        };
        let operation = Operation::Settings { position: node.id, record, votes };
        own.log.send(Event::Submit(operation.to_bytes())).await;
    }
    saved
}

impl Serve for GetSettings {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        _: &mut Incoming,
    ) -> Result<Option<Signed<SettingsRecord>>, Refusal> {
        Ok(node.peers.admin().signed_settings())
    }
}

impl Serve for PushSettings {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<(), Refusal> {
        let before = node.peers.admin().signed_settings();
        node.peers.admin().learn_settings(&self.0)?;
        if node.peers.admin().signed_settings() != before {
            node.views().notify();
        }
        save(node).await
    }
}
