//! The state of audits and of the scrub.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use datacube_client::runtime::Signal;
use datacube_overlay::Id;

use crate::context::Context;

/// The role that checks that data is still there.
pub(crate) struct Auditor {
    pub(super) node: Arc<Context>,
    /// The members that are being challenged. Each gets one challenge at a time.
    pub(super) in_progress: Mutex<BTreeSet<Id>>,
    pub(super) scrubs: AtomicU64,
    pub(super) is_store_broken: Signal<bool>,
}

impl Auditor {
    pub(crate) fn new(node: Arc<Context>) -> Self {
        Self {
            node,
            in_progress: Mutex::default(),
            scrubs: AtomicU64::new(0),
            is_store_broken: Signal::default(),
        }
    }

    /// How many complete scrubs this node has finished since it started.
    pub(crate) fn scrubs(&self) -> u64 {
        self.scrubs.load(SeqCst)
    }

    /// Whether the store has failed in a way that opening it again may cure.
    pub(crate) fn is_store_broken(&self) -> bool {
        self.is_store_broken.read(|is_broken| *is_broken)
    }

    pub(crate) async fn until_store_is_broken(&self) {
        self.is_store_broken.wait_for(|is_broken| is_broken.then_some(())).await;
    }
}
