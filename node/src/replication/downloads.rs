//! Decides when to replace a running log's catalog with a snapshot, and from which peer. The
//! sources are tried in rotation, so a faulty node cannot keep the honest ones from being asked.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_overlay::PublicKey;
use tokio::time::Instant;

use super::snapshot;
use super::state::Replication;
use crate::context::{Event, Log};

/// The pause after every source has failed.
const PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Downloads {
    replication: Arc<Replication>,
    log: Arc<Log>,
    /// Peers that have said that they no longer keep the decisions that this node needs next.
    offered: BTreeSet<PublicKey>,
    tried: BTreeSet<PublicKey>,
    is_running: bool,
    not_before: Instant,
}

impl Downloads {
    pub(super) fn new(replication: Arc<Replication>, log: Arc<Log>) -> Self {
        let (offered, tried) = Default::default();
        Self { replication, log, offered, tried, is_running: false, not_before: Instant::now() }
    }

    pub(super) fn offer(&mut self, from: PublicKey) {
        self.offered.insert(from);
    }

    pub(super) fn finished(&mut self, has_succeeded: bool) {
        self.is_running = false;
        if has_succeeded {
            self.offered.clear();
        }
    }

    /// Starts a download if one is needed. The replica keeps running meanwhile. Otherwise a peer
    /// could stall the replica by sending a snapshot slowly.
    pub(super) fn advance(&mut self) {
        let is_damaged = self.log.is_damaged.load(SeqCst);
        if self.is_running
            || (self.offered.is_empty() && !is_damaged)
            || Instant::now() < self.not_before
        {
            return;
        }
        let cluster = self.log.state().cluster().clone();
        let sources = snapshot::sources(&self.replication.node, cluster.view().span()).into_iter();
        let mut sources = sources.filter(|peer| is_damaged || self.offered.contains(&peer.key));
        let Some(peer) = sources.find(|peer| !self.tried.contains(&peer.key)) else {
            self.tried.clear();
            self.not_before = Instant::now() + PAUSE;
            return;
        };
        self.tried.insert(peer.key);
        self.offered.remove(&peer.key);
        self.is_running = true;
        let replication = self.replication.clone();
        let log = self.log.clone();
        self.replication.node.runtime.spawn(async move {
            let downloaded = snapshot::download(&replication, &cluster, &peer, 0, Some(&log)).await;
            let downloaded = downloaded
                .inspect_err(|cause| tracing::info!("no snapshot from {}: {cause}", peer.address));
            log.send(Event::Downloaded(downloaded.ok())).await;
        });
    }
}
