//! Copying a catalog from one peer, for a node that cannot catch up from the decisions that its
//! peers still keep.
//!
//! The peer is not trusted. The voters of a verified view have signed the snapshot's certificate,
//! which gives the hash and the size of the catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_client::rpc::{Failure, Health, Reply};
use datacube_consensus::{Certificate, LogId};
use datacube_overlay::{Contact, Span};
use datacube_protocol::catalog::{Digest, Former, Generation, State, Tables, Tip, parse};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetSnapshot, SnapshotPage};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Refusal, keyspace};
use datacube_storage::{Batch, Error as StoreError, Store};

use super::ledger::load_state;
use super::state::Replication;
use crate::context::{Context, HeldCatalog, Incoming, Log, Serve, Snapshot};

const PAGE_ENTRIES: usize = 1024;
const PAGE_BYTES: usize = 512 << 10;

impl Serve for GetSnapshot {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<SnapshotPage, Refusal> {
        let (height, after) = self.1.unzip();
        let mut held = node.logs.held().into_iter();
        let log = held.find(|held| held.log.id == self.0).ok_or(Refusal::Missing)?.log;
        let state = log
            .pin(incoming.peer, height)
            .filter(|state| state.tip.ending.is_none())
            .ok_or(Refusal::Missing)?;
        let certificate = state.tip.certificate.clone();
        // Stamp the reply with this catalog's position, so that the caller can then ask this node
        // for the matching view.
        (incoming.position, incoming.held) =
            (state.view().span().first(), Some(HeldCatalog { log: log.clone(), state }));
        let caller_level = incoming.level;
        let page = incoming.consult(move |_, state| {
            let level = state.level()?;
            require(level <= caller_level, Refusal::needs(level))?;
            Ok(state.page(&[], after.as_deref(), PAGE_ENTRIES, PAGE_BYTES)?)
        });
        let (entries, more) = page.await?;
        if !more {
            log.unpin(&incoming.peer);
        }
        Ok(SnapshotPage { certificate, entries, more })
    }
}

/// The nodes that should have the catalog for `span`, best source first.
pub(crate) fn sources(node: &Context, span: Span) -> Vec<Contact> {
    let network = node.views().network();
    let position = span.first();
    let members = network.cluster_of(&position).view().members();
    let guardians =
        network.guardians(span).into_iter().flat_map(|cluster| cluster.view().members());
    // A guardian's member with no seat has the catalog only by chance, but after a split it may be
    // the only node that does.
    let (guardians, bystanders): (Vec<_>, Vec<_>) =
        guardians.partition(|member| member.is_seated());
    let (seated, others): (Vec<_>, Vec<_>) = members.iter().partition(|member| member.is_seated());
    let groups = [seated, others.into_iter().chain(guardians).collect(), bystanders];
    let mut sources = groups.map(|group| node.peers.nearest_first(group, &node.id)).concat();
    sources.sort_by_key(|peer| node.peers.health(&peer.key) == Health::Down);
    sources.retain(|peer| peer.key != node.key);
    sources
}

/// Reads one peer's copy of a catalog, a page at a time. The catalog's hash can be checked only
/// after the last page, so no page can be trusted until then.
pub(crate) struct Pages<'a> {
    node: &'a Context,
    peer: &'a Contact,
    /// What the voters have certified.
    tip: Tip,
    first: Option<SnapshotPage>,
    digest: Digest,
    last_key: Bytes,
    has_more: bool,
}

impl<'a> Pages<'a> {
    /// Begins to read the catalog of `cluster` from `peer`. Fails unless the peer's copy has
    /// reached `least_height`.
    pub(crate) async fn open(
        node: &'a Context,
        cluster: &Cluster,
        peer: &'a Contact,
        least_height: u64,
        generation: Generation,
    ) -> Result<Self, Failure> {
        let log = cluster.log_id();
        let span = cluster.view().span();
        let Reply { stamp, result, .. } =
            node.peers.exchange(peer, GetSnapshot(log, None), Bytes::new()).await?;
        let mut page = result?;
        let cluster = node.views().cluster_of(&span.first());
        // Otherwise the peer's catalog would be checked against a view that the peer has yet to
        // reach.
        require(stamp.epoch >= cluster.view().epoch(), Refusal::Behind)?;
        let tip = offered(cluster, page.certificate.take(), (span, generation));
        let tip = tip.filter(|tip| tip.log_id() == log).ok_or(Refusal::OutOfStep)?;
        require(tip.height >= least_height, Refusal::Behind)?;
        Ok(Self {
            node,
            peer,
            tip,
            first: Some(page),
            digest: Digest::default(),
            last_key: Bytes::new(),
            has_more: true,
        })
    }

    /// The next keys and values, or `None` once the whole catalog has been read and is genuine.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<(Bytes, Bytes)>>, Failure> {
        let page = match self.first.take() {
            Some(page) => page,
            None if !self.has_more => return Ok(None),
            None => {
                let after = Some((self.tip.height, self.last_key.clone()));
                self.node.peers.call(self.peer, GetSnapshot(self.tip.log_id(), after)).await?.0
            }
        };
        let span = self.tip.cluster.view().span();
        let digest = self.digest;
        let last_key = self.last_key.clone();
        let check = move || check_page(span, &page, digest, last_key).map(|sums| (page, sums));
        let page;
        (page, (self.digest, self.last_key)) = self.node.runtime.offload(check).await?;
        self.has_more = page.more;
        let is_too_long = self.digest.bytes() > self.tip.digest.bytes();
        if is_too_long || (!page.more && self.digest != self.tip.digest) {
            return Err(Failure::Lied);
        }
        Ok(Some(page.entries))
    }
}

/// Downloads the catalog of `cluster` from `peer` into a new generation, and verifies it. The
/// catalog must have reached `least_height`. The download is abandoned if the log that it is to
/// `replace` overtakes it.
pub(super) async fn download(
    replication: &Arc<Replication>,
    cluster: &Cluster,
    peer: &Contact,
    least_height: u64,
    replace: Option<&Log>,
) -> Result<Box<Snapshot>, Failure> {
    let node = &replication.node;
    let reservation = replication.staging.reserve(Generation(node.runtime.environment.random()));
    let generation = reservation.generation;
    let reading = node.clone();
    let log = cluster.log_id();
    let reached = node.runtime.offload(move || height_reached(reading.disk.store(), &log)).await;
    let least_height = least_height.max(reached.map_err(Refusal::from)?);
    let mut pages = Pages::open(node, cluster, peer, least_height, generation).await?;

    while let Some(entries) = pages.next().await? {
        // Checked at every page, so that a snapshot which the log has overtaken costs no more disk.
        let is_wanted = replace.is_none_or(|log| is_useful(log, &log.state(), &pages.tip));
        require(is_wanted, Refusal::Behind)?;
        let writing = node.clone();
        let mut batch = Batch::new();
        for (key, value) in entries {
            batch.put(generation.key(&key), value);
        }
        let written = node.runtime.offload(move || writing.disk.store().write(batch)).await;
        written.map_err(Refusal::from)?;
    }
    let marking = node.clone();
    let tip = pages.tip.clone();
    let mark = move || {
        let state = State::new(marking.genesis.clone(), tip, marking.disk.store().snapshot()?);
        marking.raise_format(state.level()?)
    };
    node.runtime.offload(mark).await.map_err(Refusal::from)?;
    Ok(Box::new(Snapshot { tip: pages.tip, _reservation: Box::new(reservation) }))
}

/// The tip of the catalog that a peer offers under `certificate`, or `None` if the view of
/// `cluster` does not confirm that certificate.
fn offered(
    cluster: Cluster,
    certificate: Option<Certificate>,
    location: (Span, Generation),
) -> Option<Tip> {
    // Ignore a certificate that only repeats what this node learned with the view. The sender
    // cannot know when that is so. A node can learn a view from any certificate that names the
    // view, so two honest nodes may differ on the height at which it took effect.
    let news = certificate.filter(|signed| !cluster.began_with(signed));
    let is_genuine = news.iter().all(|signed| cluster.has_certified(signed));
    Tip::certified(cluster, news, [location]).filter(|_| is_genuine)
}

/// The height that this node is known to have reached in `log`, even if its tip is corrupt. If the
/// node restarted from a lower height, it would vote again at heights for which it has deleted its
/// votes.
fn height_reached(store: &dyn Store, log: &LogId) -> Result<u64, StoreError> {
    let highest = |kind| {
        let prefix = keyspace::of_log(kind, log);
        let last = store.keys(&prefix, None, usize::MAX)?.pop();
        Ok::<_, StoreError>(
            last.and_then(|key| key[prefix.len()..].first_chunk().copied())
                .map_or(0, u64::from_be_bytes),
        )
    };
    Ok(highest(keyspace::DECISIONS)?.max(highest(keyspace::WRITE_AHEAD_LOG)?.saturating_sub(1)))
}

/// Checks that a page's keys are in order and inside `span`, and adds its entries to `digest`.
/// Returns the digest so far and the last key.
fn check_page(
    span: Span,
    page: &SnapshotPage,
    mut digest: Digest,
    mut last: Bytes,
) -> Result<(Digest, Bytes), Failure> {
    let before = digest.bytes();
    for (key, value) in &page.entries {
        if *key <= last || !parse(key).is_some_and(|(position, _)| span.contains(&position)) {
            return Err(Failure::Lied);
        }
        digest.add(key, value);
        last = key.clone();
    }
    // Every page but the last must be full. Otherwise a peer could draw the download out for ever.
    let is_short = page.entries.len() < PAGE_ENTRIES && digest.bytes() - before < PAGE_BYTES as u64;
    if page.more && is_short { Err(Failure::Lied) } else { Ok((digest, last)) }
}

/// Installs a downloaded snapshot, unless the log has overtaken it. Returns whether the snapshot
/// was installed.
pub(super) fn install(node: &Context, log: &Log, snapshot: &Snapshot) -> Result<bool, Error> {
    // Read the state from the store, because after an error the published state can be one batch
    // behind.
    let current = load_state(node, &log.id)?;
    let Some(current) = current.filter(|current| is_useful(log, current, &snapshot.tip)) else {
        return Ok(false);
    };
    let mut batch = Batch::new();
    // Keep the old catalog as a former one, because a malicious core can certify a snapshot that
    // leaves records out.
    if snapshot.tip.height > current.height() {
        Former { tip: current.tip, was_failed_over: false }.write(&mut batch);
    }
    snapshot.tip.write(&mut batch);
    batch.delete(keyspace::of_log(keyspace::AUDIT_DUE, &log.id));
    node.disk.store().write(batch)?;
    node.disk.store().sync()?;

    tracing::info!(height = snapshot.tip.height, "installed a snapshot of the catalog");
    Ok(true)
}

/// Whether `snapshot` should replace the node's `own` state. A log never moves to a lower height,
/// because the write-ahead log has only the votes for the height after the current one.
fn is_useful(log: &Log, own: &State, snapshot: &Tip) -> bool {
    snapshot.height > own.height()
        || (snapshot.height == own.height() && log.is_damaged.load(SeqCst))
}

#[cfg(test)]
mod tests {
    use datacube_protocol::fixtures::{network, unsigned};
    use datacube_protocol::views::{Link, Part, Seal, Summary};

    use super::*;

    /// The result of offering an unsigned snapshot to a node that learned its view from the
    /// certificate of an empty catalog at height 9.
    fn offer(height: u64, catalog_bytes: u64) -> Option<Tip> {
        let view = network().clusters()[0].view().clone();
        let certify = |part: Part| unsigned(part.height, &Summary(vec![part]), &view);
        let known = Digest::default().part(&view, 9);
        let offer = certify(Part { height, catalog_bytes, ..known });
        let link = Link { views: vec![view.clone()], seal: Seal::Consent(certify(known)) };
        offered(
            link.clusters().unwrap().remove(0),
            Some(offer),
            (Span::WHOLE, Generation(Default::default())),
        )
    }

    #[test]
    fn a_node_that_had_its_view_with_the_latest_certificate_takes_a_snapshot_at_that_height() {
        assert_eq!(offer(9, 0).map(|tip| tip.height), Some(9));
    }

    #[test]
    fn any_other_snapshot_needs_the_voters_signatures() {
        assert!(offer(8, 0).is_none() && offer(10, 0).is_none() && offer(9, 1).is_none());
    }
}
