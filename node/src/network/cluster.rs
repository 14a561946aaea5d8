//! One cluster's view, with the proof of it.

use std::sync::Arc;

use datacube_consensus::{Certificate, LogId, MemberKey, Members};
use datacube_overlay::{Genesis, View, encoding};
use serde::{Deserialize, Serialize};

use super::Summary;

/// A view that has been verified.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cluster {
    view: Arc<View>,
    /// The height at which the view took effect.
    since: u64,
    /// Of the batch that made the view. The first view has none.
    proof: Option<Arc<Certificate>>,
}

impl Cluster {
    pub(crate) fn founded(genesis: &Genesis) -> Self {
        Self { view: Arc::new(genesis.first_view()), since: 0, proof: None }
    }

    /// Its members and its span.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// How many voters may lie without harm.
    pub fn tolerated_liars(&self) -> usize {
        voters(&self.view).faults()
    }

    /// How many voters it takes to read a name or to write.
    pub fn quorum(&self) -> usize {
        voters(&self.view).quorum()
    }

    pub(crate) fn since(&self) -> u64 {
        self.since
    }

    pub(crate) fn proof(&self) -> Option<&Certificate> {
        self.proof.as_deref()
    }

    /// A cluster has one log for as long as it has one span.
    pub(crate) fn log_id(&self) -> LogId {
        let cluster = (self.view.network(), self.view.span(), self.view.incarnation());
        LogId(encoding::digest("datacube log 1", &cluster))
    }

    /// What takes someone from an earlier view of the same term to this one.
    pub(crate) fn link(&self) -> Option<Link> {
        Some(Link { views: vec![self.view().clone()], certificate: self.proof()?.clone() })
    }

    /// Whether this view's voters signed `certificate`, at a height after it took effect.
    pub(crate) fn has_certified(&self, certificate: &Certificate) -> bool {
        certificate.header().height > self.since
            && certificate.verify(&self.log_id(), &voters(&self.view)).is_ok()
    }
}

/// Certificates of one batch can differ, and say nothing more than the view does.
impl PartialEq for Cluster {
    fn eq(&self, other: &Self) -> bool {
        self.view == other.view
    }
}

impl Eq for Cluster {}

/// The view that a batch made, or the two if it was a split, with its certificate.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) views: Vec<View>,
    pub(crate) certificate: Certificate,
}

impl Link {
    /// Its views, if its certificate names them. Who signed that is for the caller to check.
    pub(crate) fn clusters(&self) -> Option<Vec<Cluster>> {
        let (summary, proof) =
            (Summary::of(&self.certificate)?, Arc::new(self.certificate.clone()));
        let cluster = |view: &View| {
            let since = summary.part(view)?.height;
            Some(Cluster { view: Arc::new(view.clone()), since, proof: Some(proof.clone()) })
        };
        self.views.iter().map(cluster).collect()
    }
}

/// The voters of a view that has been verified, as agreement knows them.
pub(crate) fn voters(view: &View) -> Members {
    let keys = view.voters().map(|member| MemberKey(member.contact.key.0));
    Members::new(keys).expect("a verified view has voters")
}
