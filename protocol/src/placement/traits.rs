//! The sites and the weights of nodes.

use std::collections::BTreeMap;

use datacube_overlay::{Id, NodeLabel, Signed, SiteName};

use crate::records::{DiskSize, Weight};

/// The newest label and weight of each node that one party has verified.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Traits {
    pub labels: BTreeMap<Id, Signed<NodeLabel>>,
    pub weights: BTreeMap<Id, Signed<Weight>>,
}

/// A unit of loss and of trust.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    Named(SiteName),
    /// A node with no site is a site of its own.
    Own(Id),
    /// The node was invited with a site, and its label has not been seen. All such nodes count as one
    /// site.
    Unknown,
}

impl Traits {
    pub fn site_name(&self, node: &Id) -> Option<&SiteName> {
        self.labels.get(node)?.unverified().labels.site.as_ref()
    }

    pub fn site(&self, node: &Id) -> Site {
        match self.site_name(node) {
            Some(name) => Site::Named(name.clone()),
            None if node.needs_label() => Site::Unknown,
            None => Site::Own(*node),
        }
    }

    pub fn disk(&self, node: &Id) -> DiskSize {
        self.weights.get(node).map(|weight| weight.unverified().disk).unwrap_or_default()
    }
}
