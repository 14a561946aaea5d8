//! One cluster's view, with the proof of it.

use std::sync::Arc;

use datacube_consensus::{Certificate, LogId, MemberKey, Members};
use datacube_overlay::{Genesis, View, encoding};
use serde::{Deserialize, Serialize};

use super::summary::{MAX_HEIGHT, Part, Summary};

/// A view that has been verified.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cluster {
    view: Arc<View>,
    /// The height and hash of the catalog when the view took effect.
    part: Arc<Part>,
    /// The certificate of the batch that made the view, if a batch did.
    proof: Option<Arc<Certificate>>,
}

impl Cluster {
    /// The network's first cluster, as the genesis describes it.
    #[doc(hidden)]
    pub fn founded(genesis: &Genesis) -> Self {
        let view = genesis.first_view();
        let part =
            Part { view_hash: view.digest(), height: 0, catalog_hash: [0; 32], catalog_bytes: 0 };
        Self::new(view, part, None)
    }

    pub(crate) fn new(view: View, part: Part, proof: Option<Arc<Certificate>>) -> Self {
        Self { view: Arc::new(view), part: Arc::new(part), proof }
    }

    /// Its members and its span.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// How many voters may be faulty or malicious without harm.
    pub fn tolerated_liars(&self) -> usize {
        voters(&self.view).faults()
    }

    /// How many voters it takes to read a name or to write.
    pub fn quorum(&self) -> usize {
        voters(&self.view).quorum()
    }

    /// The height at which the view took effect.
    #[doc(hidden)]
    pub fn since(&self) -> u64 {
        self.part.height
    }

    #[doc(hidden)]
    pub fn part(&self) -> &Part {
        &self.part
    }

    #[doc(hidden)]
    pub fn proof(&self) -> Option<&Certificate> {
        self.proof.as_deref()
    }

    /// The id of the cluster's log. A cluster starts a new log whenever its span or era changes.
    #[doc(hidden)]
    pub fn log_id(&self) -> LogId {
        let cluster = (self.view.network(), self.view.span(), self.view.incarnation());
        LogId(encoding::digest("datacube log 1", &cluster))
    }

    /// Whether `certificate` describes the catalog as it was when this view took effect. The
    /// signatures are not checked.
    #[doc(hidden)]
    pub fn began_with(&self, certificate: &Certificate) -> bool {
        Summary::of(certificate).is_some_and(|it| it.part(&self.view) == Some(self.part()))
    }

    /// Whether this view's voters signed `certificate`, at a height after the view took effect.
    #[doc(hidden)]
    pub fn has_certified(&self, certificate: &Certificate) -> bool {
        (self.since() + 1..=MAX_HEIGHT).contains(&certificate.header().height)
            && certificate.verify(&self.log_id(), &voters(&self.view)).is_ok()
    }
}

/// Compares only the views. Two certificates of one batch can have different signatures, and they
/// add nothing to what the view says.
impl PartialEq for Cluster {
    fn eq(&self, other: &Self) -> bool {
        self.view == other.view
    }
}

impl Eq for Cluster {}

/// The voters of a verified view, in the form that the consensus crate uses.
pub fn voters(view: &View) -> Members {
    let keys = view.voters().map(|member| MemberKey(member.contact.key.0));
    Members::new(keys).expect("a verified view has voters")
}
