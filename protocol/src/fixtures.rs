//! Keys and a network of one node, for the unit tests of this crate and those above it.

use std::sync::Arc;

use datacube_consensus::{Batch as Decided, BatchId, Certificate, MemberKey};
use datacube_overlay::{
    Contact, Genesis, Id, Identity, Settings, Signable, Signed, View, encoding,
};

use crate::views::{Cluster, Network, Summary, voters};

pub(crate) const NODE: u8 = 0;
pub const ADMISSION: u8 = 1;
pub const ALICE: u8 = 2;

pub fn identity(who: u8) -> Identity {
    Identity::from_secret([who; 32])
}

pub fn network() -> Network {
    let founder = Contact {
        key: identity(NODE).public_key(),
        address: "a:1".parse().expect("the address is well formed"),
    };
    let admission = identity(ADMISSION).public_key();
    let owner = identity(ALICE).public_key();
    // Set explicitly, so that the golden-bytes tests do not change when the default does.
    let mut settings = Settings::default();
    settings.membership_timeout = std::time::Duration::from_secs(24 * 3600);
    Network::new(Genesis::new(admission, (Id([0; 32]), founder), owner, settings, 0))
}

pub fn signed<T: Signable>(who: u8, value: T) -> Signed<T> {
    Signed::new(value, &identity(who), network().id())
}

/// A certificate that none of the voters of `view` has signed.
pub fn unsigned(height: u64, summary: &Summary, view: &View) -> Certificate {
    let parent = BatchId([0; 32]);
    let proposer = MemberKey([0; 32]);
    let batch =
        Decided::new(height, parent, proposer, Vec::new(), summary.to_bytes(), voters(view));
    encoding::decode(&encoding::encode(&(batch.header, 0u32, 0u64))).expect("a certificate decodes")
}

impl Network {
    /// The same network with its views replaced by `views`, which are not verified.
    pub fn assuming(&self, views: &[&datacube_overlay::View]) -> Self {
        let part = self.clusters()[0].part();
        let clusters = views.iter().map(|view| Cluster::new((*view).clone(), part.clone(), None));
        Self::try_from((self.genesis().clone(), Arc::new(clusters.collect())))
            .expect("the views cover the id space with no gap or overlap")
    }
}
