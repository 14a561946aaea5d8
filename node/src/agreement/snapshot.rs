//! Copying the catalog from one peer, for a node that the log no longer reaches back to.
//!
//! The peer is not trusted. Views lead from ours to the core that signed the snapshot's
//! certificate, and that certificate gives the hash and the size of the catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{Contact, PublicKey};
use datacube_storage::{Batch, Error as StoreError, Store};

use super::ledger::{Ledger, load_state};
use crate::catalog::{Digest, Generation, State};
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
    from: PublicKey,
) -> Result<(Certificate, Vec<Link>), Failure> {
    let peer = node.newest().view().member(&from).ok_or(Refusal::OutOfStep)?.contact.clone();
    // From the store and not from what was published, which a failure can leave a generation behind.
    let loading = node.clone();
    let current =
        node.runtime.offload(move || load_state(loading.disk.store(), &loading.newest())).await;
    let State { generation, network: known, tip: own_tip, .. } =
        current.map_err(|_| Refusal::Disk)?;
    let generation = generation.other();

    let (mut page, _) = node.peers.call(&peer, GetSnapshot(None)).await?;
    let (tip, expected, links) = verify_tip(node, &peer, known, own_tip, &page.tip).await?;
    let clearing = node.clone();
    node.runtime
        .offload(move || clear(clearing.disk.store(), generation))
        .await
        .map_err(Refusal::from)?;

    let (mut digest, mut last) = (Digest::default(), Bytes::new());
    loop {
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
            node.peers.call(&peer, GetSnapshot(Some((tip.header().height, last.clone())))).await?;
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
    // Never backwards: the write-ahead log has only the votes of the height after the current one.
    let is_useful = height > current.height()
        || (height == current.height() && node.log.is_damaged.load(SeqCst));
    if is_useful {
        Ledger::install(node, &current, tip, links)?;
        store.sync()?;
        node.log.is_damaged.store(false, SeqCst);
        tracing::info!(height, "installed a snapshot of the catalog");
    }
    clear(store, if is_useful { current.generation } else { current.generation.other() })?;
    Ok(is_useful)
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
