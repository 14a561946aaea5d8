//! The requests that placement by site and weight needs. Release 0.1 refuses each as malformed.

use std::collections::BTreeMap;

use datacube_overlay::{NodeLabel, Signed, SiteName};
use serde::{Deserialize, Serialize};

use crate::records::{SettingsRecord, Weight};

/// Asks for the labels and the weights of the members of every cluster whose log a node follows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetTraits;

/// The reply to [`GetTraits`]. Verify each record before using it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedTraits {
    /// These say whether the network is at a level that places by site and weight.
    pub settings: Option<Signed<SettingsRecord>>,
    pub labels: Vec<Signed<NodeLabel>>,
    pub weights: Vec<Signed<Weight>>,
}

/// Asks how full a node is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetLoad;

/// The reply to [`GetLoad`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// What the node stores, without the garbage that it has yet to compact.
    pub live_bytes: u64,
    /// How much more it can store, if there is a limit.
    pub free_bytes: Option<u64>,
}

impl Load {
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.free_bytes.is_none_or(|free| free >= bytes)
    }
}

/// Asks for the part of a node's count of data at risk that concerns sites.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetSiteRisk;

/// The reply to [`GetSiteRisk`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteRisk {
    /// The items that can be read now, and could not after the loss of some one site.
    pub in_one_site: u64,
    /// How many of those each named site could take with it, for up to [`Self::MAX_SITES`].
    pub by_site: BTreeMap<SiteName, u64>,
    /// The segments whose holders are closer together than the sites and clusters allow.
    pub crowded: u64,
}

impl SiteRisk {
    pub const MAX_SITES: usize = 256;
}
