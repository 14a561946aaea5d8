//! The storage classes, and the one description of how each is placed, coded, written, read and
//! repaired.
//!
//! Code elsewhere does not ask which class a segment has. It matches on the part of the [`Profile`]
//! that concerns it. To add a class, add a variant to [`Class`] and to [`Kind`], and the compiler
//! lists what else it needs.

use std::fmt;
use std::str::FromStr;

use datacube_codec::{Scheme, regenerating};
use datacube_overlay::Era;
use serde::{Deserialize, Serialize};

use super::erasure;
use crate::error::Error;
use crate::levels::Level;

/// How an object is kept.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Class {
    /// A copy on each core member of the segment's home cluster, and Online-coded shards on spares.
    /// The spares are in other clusters, if there are any.
    #[default]
    Hybrid,
    /// One copy, and Online-coded shards with one holder each.
    Lean,
    /// Whole copies, in different clusters.
    Replicated,
    /// Shards of a regenerating code, and no copy.
    Archive,
    /// LT-coded shards on peers and in the owner's cloud. No single holder has enough to decode,
    /// and only the owner can repair the object.
    Private,
    /// The cheapest of the other classes, except `private`, that meets the target availability. It is
    /// resolved at the time of writing, so no stored object has this class.
    Auto,
    /// Reed-Solomon shards, of which any 24 decode, and no copy. Their number follows the fleet, and is
    /// 36 on six or more equal nodes.
    Erasure,
}

impl Class {
    /// The protocol level that introduced the class.
    #[doc(hidden)]
    pub fn level(self) -> Level {
        match self {
            Self::Hybrid
            | Self::Lean
            | Self::Replicated
            | Self::Archive
            | Self::Private
            | Self::Auto => Level::ONE,
            Self::Erasure => Level::TWO,
        }
    }
}

/// Every class, in the order of the enum.
const CLASSES: [Class; 7] = [
    Class::Hybrid,
    Class::Lean,
    Class::Replicated,
    Class::Archive,
    Class::Private,
    Class::Auto,
    Class::Erasure,
];

/// How a class works.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Profile {
    pub placement: Placement,
    pub coding: Coding,
    pub write_path: WritePath,
    pub read_path: ReadPath,
    pub repairer: Repairer,
    /// Whether a small object is kept whole beside its name, and not in segments.
    pub inlines_small_objects: bool,
}

/// What determines which nodes hold a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// The views alone: copies on the home cluster's core, and shards where their keys fall.
    Views,
    /// A roster in the record, which the home cluster keeps full and evenly spread.
    Roster,
    /// A roster that the owner has planned. The home cluster only replaces holders that depart.
    OwnersPlan,
    /// A roster with a place for every shard that could be made. The fleet decides how many are filled.
    Shaped,
}

/// The code of a segment's shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    /// There are only whole copies.
    None,
    Online,
    Regenerating,
    Lt,
    /// Each shard carries the proof that it is genuine. See [`erasure`].
    ReedSolomon,
}

/// How a new segment reaches its holders.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WritePath {
    /// The owner sends it to the home cluster's voters, who check its encoding and pass it on.
    ThroughHome,
    /// The owner sends each holder its share, and the home cluster gets only the record.
    Direct,
    /// The owner sends each holder its share. The record goes to the bucket's home cluster, in the
    /// operation that binds the name.
    WithName,
}

/// Where a reader goes for a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadPath {
    /// To the home cluster's core, without fetching the record first.
    Home,
    /// To the holders on its roster.
    Roster,
    /// To a node that decodes it and caches it for the next reader.
    Relay,
    /// To the holders on its roster, and to the owner's cloud if they have too little.
    RosterThenCloud,
    /// To the holders of its data shards, and to others only if those are slow or fail.
    DataShards,
}

/// Who rebuilds a lost copy or shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Repairer {
    Nodes,
    /// No node may decode the segment, so nodes only move shards and report losses.
    Owner,
}

/// How a writer chooses the numbers in a segment's [`Recipe`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sizing {
    /// The bucket's shard count, which follows from its stretch factor.
    Stretch,
    /// The bucket's shard count, or more if the segment would not otherwise survive losing a node.
    StretchWithMargin,
    /// As many copies as the bucket asks for.
    Copies,
    /// The regenerating code that reaches the target availability most cheaply.
    CodeForTarget,
    /// A plan over the cloud and some nodes that reaches the target availability.
    UploadPlan,
    /// Whichever other class reaches the target availability most cheaply.
    CheapestClass,
    /// There is nothing to choose. The roster says how many shards there are.
    Fleet,
}

impl Profile {
    const HYBRID: Self = Self {
        placement: Placement::Views,
        coding: Coding::Online,
        write_path: WritePath::ThroughHome,
        read_path: ReadPath::Home,
        repairer: Repairer::Nodes,
        inlines_small_objects: true,
    };
    const LEAN: Self = Self {
        placement: Placement::Roster,
        coding: Coding::Online,
        write_path: WritePath::ThroughHome,
        read_path: ReadPath::Roster,
        repairer: Repairer::Nodes,
        inlines_small_objects: true,
    };
    const REPLICATED: Self = Self {
        placement: Placement::Roster,
        coding: Coding::None,
        write_path: WritePath::Direct,
        read_path: ReadPath::Roster,
        repairer: Repairer::Nodes,
        inlines_small_objects: true,
    };
    const ARCHIVE: Self = Self {
        placement: Placement::Roster,
        coding: Coding::Regenerating,
        write_path: WritePath::ThroughHome,
        read_path: ReadPath::Relay,
        repairer: Repairer::Nodes,
        inlines_small_objects: true,
    };
    const PRIVATE: Self = Self {
        placement: Placement::OwnersPlan,
        coding: Coding::Lt,
        write_path: WritePath::Direct,
        read_path: ReadPath::RosterThenCloud,
        repairer: Repairer::Owner,
        inlines_small_objects: false,
    };
    const ERASURE: Self = Self {
        placement: Placement::Shaped,
        coding: Coding::ReedSolomon,
        write_path: WritePath::WithName,
        read_path: ReadPath::DataShards,
        repairer: Repairer::Nodes,
        inlines_small_objects: true,
    };

    /// The profile of `class`. `auto` has none, because it stands for one of the others.
    pub const fn of(class: Class) -> Option<Self> {
        match class {
            Class::Hybrid => Some(Self::HYBRID),
            Class::Lean => Some(Self::LEAN),
            Class::Replicated => Some(Self::REPLICATED),
            Class::Archive => Some(Self::ARCHIVE),
            Class::Private => Some(Self::PRIVATE),
            Class::Erasure => Some(Self::ERASURE),
            Class::Auto => None,
        }
    }

    /// Whether some of its shards are in the owner's cloud.
    pub fn uses_cloud(self) -> bool {
        match self.read_path {
            ReadPath::RosterThenCloud => true,
            ReadPath::Home | ReadPath::Roster | ReadPath::Relay | ReadPath::DataShards => false,
        }
    }
}

impl Sizing {
    pub fn of(class: Class) -> Self {
        match class {
            Class::Hybrid => Self::Stretch,
            Class::Lean => Self::StretchWithMargin,
            Class::Replicated => Self::Copies,
            Class::Archive => Self::CodeForTarget,
            Class::Private => Self::UploadPlan,
            Class::Auto => Self::CheapestClass,
            Class::Erasure => Self::Fleet,
        }
    }
}

fn name_of(class: Class) -> &'static str {
    match class {
        Class::Hybrid => "hybrid",
        Class::Lean => "lean",
        Class::Replicated => "replicated",
        Class::Archive => "archive",
        Class::Private => "private",
        Class::Auto => "auto",
        Class::Erasure => "erasure",
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(name_of(*self))
    }
}

impl FromStr for Class {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let class = CLASSES.into_iter().find(|it| name_of(*it).eq_ignore_ascii_case(name.trim()));
        let names = || CLASSES.map(name_of).join(", ");
        class.ok_or_else(|| Error::Invalid(format!("the classes are {}", names())))
    }
}

/// A class with its parameters, as stored in a segment record.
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
    /// The first `in_cloud` shards are in the owner's cloud.
    Private {
        in_cloud: u8,
    },
    /// The upload needs no lease to begin, since its segments say what a lease would.
    Erasure {
        /// The era of the bucket's home cluster. In any other, the upload cannot be bound or aborted.
        era: Era,
        /// The time after which the upload may be aborted unless it has a lease, in seconds since 1970.
        deadline: u64,
    },
}

/// How to encode a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Recipe {
    pub kind: Kind,
    /// The number of shards. An Online-coded segment gets more if this many would not survive the
    /// loss of any one shard.
    pub shards: u32,
}

impl Kind {
    pub fn class(self) -> Class {
        match self {
            Self::Hybrid => Class::Hybrid,
            Self::Lean => Class::Lean,
            Self::Replicated { .. } => Class::Replicated,
            Self::Archive { .. } => Class::Archive,
            Self::Private { .. } => Class::Private,
            Self::Erasure { .. } => Class::Erasure,
        }
    }

    pub fn profile(self) -> Profile {
        Profile::of(self.class()).expect("no kind has the class `auto`")
    }

    /// Whether the segment's record has a [`Roster`](super::Roster).
    pub fn has_roster(self) -> bool {
        match self.profile().placement {
            Placement::Views => false,
            Placement::Roster | Placement::OwnersPlan | Placement::Shaped => true,
        }
    }

    /// Whether the home cluster keeps the segment's holders complete and evenly spread.
    pub fn is_balanced_by_home(self) -> bool {
        match self.profile().placement {
            Placement::Views | Placement::Roster | Placement::Shaped => true,
            Placement::OwnersPlan => false,
        }
    }

    pub fn is_written_directly(self) -> bool {
        match self.profile().write_path {
            WritePath::ThroughHome => false,
            WritePath::Direct | WritePath::WithName => true,
        }
    }

    /// Whether clients read the segment through a node, which decodes and caches it.
    pub fn is_relayed(self) -> bool {
        match self.profile().read_path {
            ReadPath::Relay => true,
            ReadPath::Home
            | ReadPath::Roster
            | ReadPath::RosterThenCloud
            | ReadPath::DataShards => false,
        }
    }

    pub fn is_repaired_by_owner(self) -> bool {
        match self.profile().repairer {
            Repairer::Nodes => false,
            Repairer::Owner => true,
        }
    }

    /// Whether its shards are those of the Online code.
    pub fn is_online(self) -> bool {
        self.profile().coding == Coding::Online
    }

    /// Whether its shards are those of the Reed-Solomon code.
    pub fn is_reed_solomon(self) -> bool {
        self.profile().coding == Coding::ReedSolomon
    }

    /// Whether the number of its shards follows the fleet.
    pub fn is_shaped(self) -> bool {
        self.profile().placement == Placement::Shaped
    }

    /// The era and the deadline that stand in for a lease, in a class that is recorded with its name.
    pub fn lease(self) -> Option<(Era, u64)> {
        match self {
            Self::Erasure { era, deadline } => Some((era, deadline)),
            Self::Hybrid
            | Self::Lean
            | Self::Replicated { .. }
            | Self::Archive { .. }
            | Self::Private { .. } => None,
        }
    }

    /// How many whole copies its roster has.
    pub fn copies(self) -> usize {
        match self {
            Self::Lean => 1,
            Self::Replicated { copies } => copies.into(),
            Self::Hybrid | Self::Archive { .. } | Self::Private { .. } | Self::Erasure { .. } => 0,
        }
    }

    /// How many of its shards, from the first, are in the owner's cloud.
    pub fn in_cloud(self) -> u32 {
        match self {
            Self::Private { in_cloud } => in_cloud.into(),
            Self::Hybrid
            | Self::Lean
            | Self::Replicated { .. }
            | Self::Archive { .. }
            | Self::Erasure { .. } => 0,
        }
    }

    /// The erasure code of the shards. The result is meaningless if this kind has no shards, or if
    /// its parameters are invalid.
    pub fn scheme(self) -> Scheme {
        match self.profile().coding {
            Coding::None | Coding::Online => Scheme::online(),
            Coding::Regenerating => {
                self.regenerating().map_or_else(Scheme::online, Scheme::Regenerating)
            }
            Coding::Lt => Scheme::lt(),
            Coding::ReedSolomon => Scheme::ReedSolomon(erasure::CODE),
        }
    }

    /// The regenerating code, if this kind has one and its parameters are valid.
    pub fn regenerating(self) -> Option<regenerating::Code> {
        match self {
            Self::Archive { needed } => regenerating::Code::new(needed.into()).ok(),
            Self::Hybrid
            | Self::Lean
            | Self::Replicated { .. }
            | Self::Private { .. }
            | Self::Erasure { .. } => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use datacube_overlay::encoding::{decode, encode};

    use super::*;

    #[test]
    fn every_class_can_be_typed_and_keeps_its_stored_number() {
        let stored = (0u32..).map_while(|number| decode::<Class>(&encode(&number)).ok());
        assert_eq!(Vec::from_iter(stored), CLASSES);
        for class in CLASSES {
            assert_eq!(class.to_string().to_uppercase().parse::<Class>().unwrap(), class);
        }
    }
}
