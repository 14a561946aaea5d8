//! The list of a segment's holders, for the classes whose placement does not follow from the views.

use std::collections::BTreeMap;

use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

use super::item::Holding;

/// A roster remembers so many who were once on it.
pub(crate) const MAX_FORMER: usize = 48;

/// The holders of a segment. Its owner names the first, and after that its home keeps this current.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub revision: u32,
    /// One for each copy, and then one for each shard. `None` if no node can take it.
    pub holders: Vec<Option<Id>>,
    /// Those who were taken off it, latest last. They may not have handed over yet.
    pub former: Vec<Id>,
}

impl Roster {
    /// What falls to each holder, if the first so many places are `copies`.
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
