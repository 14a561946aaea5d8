//! How a segment is kept, and outside `hybrid` by whom.

use std::collections::BTreeMap;

use datacube_codec::{Scheme, regenerating};
use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

use super::item::Holding;

/// A roster remembers so many who were once on it.
pub(crate) const MAX_FORMER: usize = 48;

/// A class, with its numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Hybrid,
    Lean,
    Replicated {
        copies: u8,
    },
    Archive {
        needed: u8,
    },
    /// The first so many shards are in the owner's cloud.
    Private {
        in_cloud: u8,
    },
}

/// How to encode a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Recipe {
    pub kind: Kind,
    /// Online-coded shards get more, if these would have no margin.
    pub shards: u32,
}

/// The holders of a segment. Its owner names the first, and after that its home keeps this current.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub revision: u32,
    /// One for each copy, and then one for each shard. `None` if no node can take it.
    pub holders: Vec<Option<Id>>,
    /// Those who were taken off it, latest last. They may not have handed over yet.
    pub former: Vec<Id>,
}

impl Kind {
    /// Whether its record has a [`Roster`]. Otherwise the views alone say who holds it.
    pub fn has_roster(self) -> bool {
        self != Self::Hybrid
    }

    /// Whether its owner gives the parts straight to their holders, and its home never sees it.
    pub fn is_written_directly(self) -> bool {
        matches!(self, Self::Replicated { .. } | Self::Private { .. })
    }

    pub fn is_private(self) -> bool {
        matches!(self, Self::Private { .. })
    }

    pub fn is_archive(self) -> bool {
        matches!(self, Self::Archive { .. })
    }

    pub fn is_online(self) -> bool {
        matches!(self, Self::Hybrid | Self::Lean)
    }

    /// How many copies its roster has.
    pub fn copies(self) -> usize {
        match self {
            Self::Lean => 1,
            Self::Replicated { copies } => copies.into(),
            _ => 0,
        }
    }

    pub fn in_cloud(self) -> u32 {
        if let Self::Private { in_cloud } = self { in_cloud.into() } else { 0 }
    }

    /// The code of its shards. It means nothing if it has none, or is not well formed.
    pub fn scheme(self) -> Scheme {
        match (self, self.regenerating()) {
            (_, Some(code)) => Scheme::Regenerating(code),
            (Self::Private { .. }, _) => Scheme::lt(),
            _ => Scheme::online(),
        }
    }

    pub fn regenerating(self) -> Option<regenerating::Code> {
        if let Self::Archive { needed } = self {
            regenerating::Code::new(needed.into()).ok()
        } else {
            None
        }
    }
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
