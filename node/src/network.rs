//! Verifying a cluster's view, back to the network's genesis.
//!
//! Every batch's certificate carries a [`Summary`] that names the view after it. The certificates
//! of the batches that changed the view form a chain, each signed by the core of the view before.

use std::sync::Arc;

use bytes::Bytes;
use datacube_consensus::{Certificate, LogId, MemberKey, Members};
use datacube_overlay::{Genesis, NetworkId, View, encoding};
use serde::{Deserialize, Serialize};

const SUMMARY_VERSION: u16 = 1;

/// What is known of a network: its genesis, and the latest view that has been verified.
///
/// Whoever holds one trusts it, so keep it where you keep your keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    genesis: Arc<Genesis>,
    view: Arc<View>,
    /// The height of the batch that made the view.
    since: u64,
}

impl Network {
    /// The network as it was founded.
    pub fn new(genesis: Genesis) -> Self {
        Self { view: Arc::new(genesis.first_view()), genesis: Arc::new(genesis), since: 0 }
    }

    /// Its id.
    pub fn id(&self) -> &NetworkId {
        self.view.network()
    }

    /// What it started from.
    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// Its cluster.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// How many core members may lie without harm.
    pub fn tolerated_liars(&self) -> usize {
        voters(&self.view).faults()
    }

    /// How many core members it takes to read a name or to write.
    pub fn quorum(&self) -> usize {
        voters(&self.view).quorum()
    }

    pub(crate) fn since(&self) -> u64 {
        self.since
    }

    pub(crate) fn log_id(&self) -> LogId {
        let cluster = (self.id(), self.view.label(), self.view.incarnation());
        LogId(encoding::digest("datacube log 1", &cluster))
    }

    /// The network after `link`, if this view's core certified that as the very next view.
    pub(crate) fn follow(&self, link: &Link) -> Option<Self> {
        let is_next = link.view.follows(&self.view)
            && Summary::of(&link.certificate)?.names(&link.view)
            && voters_if_any(&link.view).is_some()
            && self.has_certified(&link.certificate);
        is_next.then(|| self.trusting(link))
    }

    /// The network after a link that was verified earlier.
    pub(crate) fn trusting(&self, link: &Link) -> Self {
        let since = link.certificate.header().height;
        Self { genesis: self.genesis.clone(), view: link.view.clone(), since }
    }

    /// Whether this view's core signed `certificate`, at a height after it took office.
    pub(crate) fn has_certified(&self, certificate: &Certificate) -> bool {
        certificate.header().height > self.since
            && certificate.verify(&self.log_id(), &voters(&self.view)).is_ok()
    }
}

/// A view, with the certificate of the batch that made it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) view: Arc<View>,
    pub(crate) certificate: Certificate,
}

/// What a certificate says of the cluster's state.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) epoch: u64,
    view_hash: [u8; 32],
    pub(crate) catalog_hash: [u8; 32],
    /// Of keys and values together. It bounds what a snapshot can make a node download.
    pub(crate) catalog_bytes: u64,
}

impl Summary {
    pub(crate) fn new(view: &View, catalog_hash: [u8; 32], catalog_bytes: u64) -> Self {
        Self { epoch: view.epoch(), view_hash: view.digest(), catalog_hash, catalog_bytes }
    }

    pub(crate) fn of(certificate: &Certificate) -> Option<Self> {
        encoding::decode_versioned(SUMMARY_VERSION, &certificate.header().summary).ok()
    }

    pub(crate) fn names(&self, view: &View) -> bool {
        self.view_hash == view.digest()
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        encoding::encode_versioned(SUMMARY_VERSION, self).into()
    }
}

/// The core of a view that has been verified, as agreement knows it.
pub(crate) fn voters(view: &View) -> Members {
    voters_if_any(view).expect("a verified view has a core")
}

fn voters_if_any(view: &View) -> Option<Members> {
    Members::new(view.core().map(|member| MemberKey(member.contact.key.0))).ok()
}
