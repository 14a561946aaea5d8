//! Copying the catalog from one peer, for a node that the log no longer reaches back to.
//!
//! The peer is not trusted. Views lead from ours to the core that signed the snapshot's
//! certificate, and that certificate gives the hash and the size of the catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::Contact;
use datacube_storage::{Batch, Error as StoreError, Store};

use super::ledger::{Ledger, load_state};
use crate::catalog::{Digest, Generation, State};
use crate::error::require;
use crate::network::{Link, Network, Summary};
use crate::serve::{Context, Serve};
use crate::shared::Shared;
use crate::wire::{Failure, GetSnapshot, SnapshotPage};
use crate::{Error, Refusal};

const PAGE_ENTRIES: usize = 1024;
const PAGE_BYTES: usize = 512 << 10;

impl Serve for GetSnapshot {
    async fn serve(self, context: &mut Context) -> Result<SnapshotPage, Refusal> {
        let (height, after) = self.0.unzip();
        context.state = context.node.log.pin(context.peer, height).ok_or(Refusal::Missing)?;
        let tip = context.state.tip.clone().ok_or(Refusal::Missing)?;
        let page = context.consult(move |_, state| {
            Ok(state.page(&[], after.as_deref(), PAGE_ENTRIES, PAGE_BYTES)?)
        });
        let (entries, more) = page.await?;
        Ok(SnapshotPage { tip, entries, more })
    }
}

/// Writes the catalog of `from` into the generation that is not in use, and verifies it.
pub(super) async fn download(
    node: &Arc<Shared>,
    peer: &Contact,
) -> Result<(Certificate, Vec<Link>), Failure> {
    // From the store and not from what was published, which a failure can leave a generation behind.
    let loading = node.clone();
    let current =
        node.runtime.offload(move || load_state(loading.disk.store(), &loading.newest())).await;
    let State { generation, network: known, tip: own_tip, .. } =
        current.map_err(|_| Refusal::Disk)?;
    let generation = generation.other();

    let (anchor, is_first) = (node.newest(), own_tip.is_none());
    let (mut page, _) = node.peers.call(peer, GetSnapshot(None)).await?;
    let (tip, expected, links) = verify_tip(node, peer, known, own_tip, &page.tip).await?;
    // With no catalog, the views start at the founder's. They must lead to the one that is trusted.
    if is_first && !links.iter().any(|link| *link.view == *anchor.view()) {
        return Err(Refusal::Behind.into());
    }
    let clearing = node.clone();
    node.runtime
        .offload(move || clear(clearing.disk.store(), generation))
        .await
        .map_err(Refusal::from)?;

    let (mut digest, mut last) = (Digest::default(), Bytes::new());
    loop {
        // Checked at every page, so that a snapshot which the log has overtaken costs no more disk.
        require(is_useful(node, node.log.state().height(), &tip), Refusal::Behind)?;
        let (writing, more) = (node.clone(), page.more);
        (digest, last) = node
            .runtime
            .offload(move || write_page(&writing, generation, page, digest, last))
            .await?;
        if digest.bytes() > expected.bytes() || (!more && digest != expected) {
            return Err(Failure::Lied);
        }
        if !more {
            return Ok((tip, links));
        }
        (page, _) =
            node.peers.call(peer, GetSnapshot(Some((tip.header().height, last.clone())))).await?;
    }
}

/// A verified certificate for the batch of `tip`, the digest that it certifies, and the views between `known` and it.
async fn verify_tip(
    node: &Shared,
    peer: &Contact,
    mut known: Network,
    own_tip: Option<Certificate>,
    tip: &Certificate,
) -> Result<(Certificate, Digest, Vec<Link>), Failure> {
    let summary = Summary::of(tip).ok_or(Failure::Lied)?;
    let mut links = Vec::new();
    while known.view().epoch() < summary.epoch {
        let (mut more, _) = node.peers.next_views(peer, &known).await?;
        more.retain(|link| link.view.epoch() <= summary.epoch);
        known = known.trusting(more.last().ok_or(Failure::Lied)?);
        links.append(&mut more);
    }
    // The batch that made the view was signed by the core before, as its link has already shown.
    let verified = links.last().map(|link| link.certificate.clone()).or(own_tip);
    let tip = match verified.filter(|verified| verified.header() == tip.header()) {
        Some(verified) => verified,
        None if known.has_certified(tip) => tip.clone(),
        None => return Err(Failure::Lied),
    };
    let digest = Digest::of(&summary).filter(|_| summary.names(known.view()));
    Ok((tip, digest.ok_or(Failure::Lied)?, links))
}

/// Returns the digest so far and the last key.
fn write_page(
    node: &Shared,
    generation: Generation,
    page: SnapshotPage,
    mut digest: Digest,
    mut last: Bytes,
) -> Result<(Digest, Bytes), Failure> {
    let (before, count, mut batch) = (digest.bytes(), page.entries.len(), Batch::new());
    for (key, value) in page.entries {
        if key <= last {
            return Err(Failure::Lied);
        }
        digest.add(&key, &value);
        batch.put(generation.key(&key), value);
        last = key;
    }
    // Short pages would let a peer draw the download out for ever.
    if page.more && count < PAGE_ENTRIES && digest.bytes() - before < PAGE_BYTES as u64 {
        return Err(Failure::Lied);
    }
    node.disk.store().write(batch).map_err(Refusal::from)?;
    Ok((digest, last))
}

/// Puts a downloaded snapshot to use, unless the log has overtaken it. Returns whether it did.
pub(super) fn install(node: &Shared, tip: Certificate, links: &[Link]) -> Result<bool, Error> {
    let store = node.disk.store();
    let current = load_state(store, &node.newest())?;
    let height = tip.header().height;
    let is_useful = is_useful(node, current.height(), &tip);
    if is_useful {
        Ledger::install(node, &current, tip, links)?;
        store.sync()?;
        node.log.is_damaged.store(false, SeqCst);
        tracing::info!(height, "installed a snapshot of the catalog");
    }
    clear(store, if is_useful { current.generation } else { current.generation.other() })?;
    Ok(is_useful)
}

/// Never backwards: the write-ahead log has only the votes of the height after the current one.
fn is_useful(node: &Shared, own_height: u64, tip: &Certificate) -> bool {
    let height = tip.header().height;
    height > own_height || (height == own_height && node.log.is_damaged.load(SeqCst))
}

fn clear(store: &dyn Store, generation: Generation) -> Result<(), StoreError> {
    loop {
        let mut batch = Batch::new();
        for key in store.keys(&generation.key(&[]), None, PAGE_ENTRIES)? {
            batch.delete(key);
        }
        if batch.is_empty() {
            return Ok(());
        }
        store.write(batch)?;
    }
}
