//! The scrub: reads the whole store back at a bounded rate, and has corrupt values replaced.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_client::routing::History;
use datacube_overlay::{encoding, routing};
use datacube_protocol::catalog::{Generation, Tables};
use datacube_protocol::keyspace::{self, CATALOG, DECISIONS, LINKS, TIP, UPLOADS, WRITE_AHEAD_LOG};
use datacube_storage::{Batch, Error};
use tokio::time::{Instant, sleep, timeout};

use super::state::Auditor;
use crate::context::Context;
use crate::store::SCRUB_BYTES_PER_SECOND;

/// The cost of finding and opening a value, however small, as a number of bytes read.
const BYTES_PER_VALUE: usize = 4 << 10;
const PAGE_BYTES: usize = 4 << 20;
const SAVE_PERIOD: Duration = Duration::from_secs(60);
const SOURCES_TRIED: usize = 3;
/// Damage starts the next scrub early, but only after a pause of this many times as long as the
/// last scrub took.
const LEAST_REST_PER_PASS: u32 = 4;

struct Page {
    bytes: usize,
    damaged: Vec<Vec<u8>>,
    last: Option<Vec<u8>>,
}

pub(super) async fn run(auditor: Arc<Auditor>) {
    let node = &auditor.node;
    node.runtime.spawn_essential(watch_store(auditor.clone()));
    sleep(node.audit_interval()).await;
    loop {
        let started = Instant::now();
        match pass(node).await {
            Ok(()) => _ = auditor.scrubs.fetch_add(1, SeqCst),
            Err(error) => note_failure(&auditor, &error),
        }
        rest(node, started.elapsed()).await;
    }
}

/// Waits until the next scrub is due. Damage seldom comes alone, so the wait ends early if a read
/// finds any.
async fn rest(node: &Context, last_pass: Duration) {
    let damage_found = node.disk.damage_found();
    let suspicion = async {
        sleep(last_pass * LEAST_REST_PER_PASS).await;
        while node.disk.damage_found() == damage_found {
            sleep(node.audit_interval()).await;
        }
    };
    let _ = timeout(node.timers().scrub_pause(), suspicion).await;
}

async fn watch_store(auditor: Arc<Auditor>) {
    let node = &auditor.node;
    loop {
        sleep(node.audit_interval()).await;
        let writing = node.clone();
        if let Err(error) =
            node.runtime.offload(move || writing.disk.store().write(Batch::new())).await
        {
            note_failure(&auditor, &error);
        }
    }
}

fn note_failure(auditor: &Auditor, error: &Error) {
    tracing::warn!("the store could not be read back: {error}");
    if matches!(error, Error::Index(_) | Error::Stopped) {
        auditor.is_store_broken.update(|is_broken| *is_broken = true);
    }
}

/// Scrubs the whole store once. If the previous scrub was interrupted, resumes from its saved
/// position.
async fn pass(node: &Arc<Context>) -> Result<(), Error> {
    let reading = node.clone();
    let saved = node.runtime.offload(move || reading.disk.store().get(keyspace::SCRUB)).await;
    let mut after = saved.ok().flatten().map(Vec::from);
    let mut saved_at = Instant::now();
    let mut has_saved = after.is_some();
    loop {
        let reading = node.clone();
        let page = node.runtime.offload(move || read_page(&reading, after)).await?;
        for key in page.damaged {
            replace(node, key).await?;
        }
        let Some(last) = page.last else { break };
        if saved_at.elapsed() >= SAVE_PERIOD {
            (saved_at, has_saved) = (Instant::now(), true);
            write(node, keyspace::SCRUB.into(), Some(last.clone())).await?;
        }
        after = Some(last);
        node.disk.throttle().take(page.bytes).await;
        sleep(Duration::from_secs_f64(page.bytes as f64 / SCRUB_BYTES_PER_SECOND)).await;
    }
    // Also check each catalog against its certified hash, because an entry that the index has lost
    // fails no checksum.
    for held in node.logs.held().into_iter().filter(|held| held.state.tip.is_open()) {
        let state = held.state.clone();
        let is_alone = node.is_alone();
        if !node.runtime.offload(move || state.is_intact()).await {
            tracing::warn!("the catalog is damaged, and will be fetched again");
            held.log.is_doubted.fetch_or(!is_alone && !held.log.is_damaged.load(SeqCst), SeqCst);
            held.log.is_damaged.store(true, SeqCst);
        }
    }
    if has_saved { write(node, keyspace::SCRUB.into(), None).await } else { Ok(()) }
}

fn read_page(node: &Context, after: Option<Vec<u8>>) -> Result<Page, Error> {
    let store = node.disk.store();
    let mut page = Page { bytes: 0, damaged: Vec::new(), last: None };
    for key in store.keys(&[], after.as_deref(), PAGE_BYTES / BYTES_PER_VALUE)? {
        match store.get(&key) {
            Ok(value) => page.bytes += BYTES_PER_VALUE + value.map_or(0, |value| value.len()),
            Err(Error::Corrupt) => page.damaged.push(key.clone()),
            Err(error) => return Err(error),
        }
        page.last = Some(key);
        if page.bytes >= PAGE_BYTES {
            break;
        }
    }
    Ok(page)
}

/// Repairs, rewrites or deletes the corrupt value under `key`, depending on its kind.
async fn replace(node: &Arc<Context>, key: Vec<u8>) -> Result<(), Error> {
    if node.disk.note_damage(&key) {
        tracing::warn!("stored data is damaged, and will be fetched again");
    }
    if let Some(item) = keyspace::item_of(&key) {
        node.repair_queue.add(item, Duration::ZERO);
        return Ok(());
    }
    node.disk.note_sound(&key);
    match key.first().copied() {
        Some(CATALOG) => {
            let logs = node.logs.held();
            let entry = Generation::split(&key).map(|(_, entry)| entry.to_vec());
            let mark = move || {
                let corrupt = logs.iter().filter(|held| {
                    entry.as_ref().is_some_and(|entry| held.state.raw(entry).is_err())
                });
                corrupt.for_each(|held| held.log.is_damaged.store(true, SeqCst));
            };
            node.runtime.offload(mark).await;
            Ok(())
        }
        // The log that these values belong to overwrites them.
        Some(TIP | WRITE_AHEAD_LOG) => Ok(()),
        // For these, it is enough that the key exists, so write an empty value. A delayed deletion
        // with no deadline is due at once.
        Some(DECISIONS | UPLOADS | keyspace::DELAYED_DELETES) => {
            write(node, key, Some(Vec::new())).await
        }
        Some(LINKS) => fetch_link(node, key).await,
        _ if key == keyspace::REFILL => write(node, key, Some(Vec::new())).await,
        _ if key == keyspace::NETWORK => {
            write(node, key, Some(keyspace::mark(node.level(), &node.network_id))).await
        }
        _ => write(node, key, None).await,
    }
}

/// Replaces the corrupt link under `key`. The new link comes from another member whose history of
/// views leads to the same term as this node's.
async fn fetch_link(node: &Arc<Context>, key: Vec<u8>) -> Result<(), Error> {
    let own = node.cluster();
    let others =
        routing::nearest(own.view().members(), &node.id).into_iter().map(|member| &member.contact);
    for peer in
        others.filter(|peer| peer.key != node.key && node.peers.may_be_up(peer)).take(SOURCES_TRIED)
    {
        if let Ok(history) = History::whole(&node.peers, peer).await
            && history.network.cluster_of(&node.id).view().term() == own.view().term()
            && let Some((_, link)) =
                history.links.iter().find(|(term, _)| keyspace::link(term) == key)
        {
            return write(node, key, Some(encoding::encode(link))).await;
        }
    }
    Ok(())
}

async fn write(node: &Arc<Context>, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<(), Error> {
    let writing = node.clone();
    let mut batch = Batch::new();
    match value {
        Some(value) => batch.put(key, value),
        None => batch.delete(key),
    };
    node.runtime.offload(move || writing.disk.store().write(batch)).await
}
