//! The list of a segment's holders, for the classes whose placement does not follow from the views.

use std::collections::BTreeMap;

use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

use super::item::Holding;

/// The most former holders that a roster remembers.
pub(crate) const MAX_FORMER: usize = 48;

/// The holders of a segment. The owner chooses the first holders, and after that the segment's home
/// cluster keeps the list up to date.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub revision: u32,
    /// One place for each copy, then one for each shard. A place is `None` if no node can take it.
    pub holders: Vec<Option<Id>>,
    /// The nodes that were removed from the roster, most recent last. They may still have data that
    /// they have not handed over.
    pub former: Vec<Id>,
}

impl Roster {
    /// What each holder should hold, given that the first `copies` places are whole copies.
    pub fn shares(&self, copies: usize) -> BTreeMap<Id, Holding> {
        let mut shares = BTreeMap::<Id, Holding>::new();
        for (place, holder) in self.holders.iter().enumerate() {
            match (holder.map(|id| shares.entry(id).or_default()), place.checked_sub(copies)) {
                (Some(share), Some(index)) => share.shards.push(index as u32),
                (Some(share), None) => share.is_whole = true,
                (None, _) => {}
            }
        }
        shares
    }

    /// The revision after this one, with these `holders`.
    pub fn revised(&self, holders: Vec<Option<Id>>) -> Self {
        let mut former = self.former.clone();
        for (old, _) in self.holders.iter().zip(&holders).filter(|(old, new)| old != new) {
            former.retain(|id| Some(*id) != *old);
            former.extend(*old);
        }
        former.drain(..former.len().saturating_sub(MAX_FORMER));
        Self { revision: self.revision.saturating_add(1), holders, former }
    }
}
