//! A cluster's members at one moment.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Contact, Genesis, Id, Label, NetworkId, PublicKey, Settings, Span, encoding};

/// The most members that a cluster admits. A merge may take it to twice as many.
pub(crate) const MAX_CLUSTER_MEMBERS: usize = 256;

/// What a member holds for its cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    /// Admitted, and still fetching the catalog. Nothing depends on it yet.
    Joining,
    /// Holds shards.
    Spare,
    /// Holds copies, and votes unless a spare is standing in for it.
    Core,
    /// Is handing over what it has.
    Leaving,
}

/// Why a member is on its way out. One in the core keeps its seat until another can take it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Exit {
    /// It asked to go.
    Asked,
    /// It was silent for the membership timeout, or has been put out.
    Silent,
}

/// A node of a cluster.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its position, which its invitation fixed.
    pub id: Id,
    /// Its key and address.
    pub contact: Contact,
    /// When it was first admitted, in seconds since 1970.
    pub joined: u64,
    /// What it holds.
    pub role: Role,
    /// Whether it runs agreement.
    pub votes: bool,
    /// Set if it is on its way out.
    pub exit: Option<Exit>,
}

impl Member {
    /// Whether it has its place and means to keep it.
    pub fn is_staying(&self) -> bool {
        matches!(self.role, Role::Core | Role::Spare) && self.exit.is_none()
    }

    /// Whether it votes or is in the core. Such members also watch over the neighbours.
    pub fn is_seated(&self) -> bool {
        self.votes || self.role == Role::Core
    }
}

/// Names the time for which one set of voters owns one span. It is a hash of those and of the
/// terms before, so knowing one term settles every earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Term(pub [u8; 32]);

impl fmt::Debug for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Id(self.0).fmt(f)
    }
}

/// In a merge, the side whose core goes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Side {
    /// The one with the lower ids.
    Left,
    /// The other.
    Right,
}

/// A cluster at one moment. Each change gives a new view, with a higher epoch. Epochs run on
/// through splits and merges, so of two views that share a key, the higher is the later.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct View {
    pub(crate) network: NetworkId,
    pub(crate) span: Span,
    pub(crate) incarnation: u64,
    pub(crate) epoch: u64,
    pub(crate) roles_epoch: u64,
    pub(crate) term: Term,
    pub(crate) yielded: Option<Side>,
    /// In order of id.
    pub(crate) members: Vec<Member>,
}

impl View {
    pub(crate) fn founded(genesis: &Genesis) -> Self {
        let ((id, contact), network) = (genesis.founder.clone(), genesis.id());
        let joined = genesis.founded;
        Self {
            network,
            span: Span::WHOLE,
            incarnation: 0,
            epoch: 0,
            roles_epoch: 0,
            term: Term(network.0),
            yielded: None,
            members: vec![Member {
                id,
                contact,
                joined,
                role: Role::Core,
                votes: true,
                exit: None,
            }],
        }
    }

    /// The network that the cluster is part of.
    pub fn network(&self) -> &NetworkId {
        &self.network
    }

    /// The ids that the cluster owns.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The prefix of those ids. If the cluster has adopted others, the one with the most members.
    pub fn label(&self) -> Label {
        let size = |label: &Label| {
            self.members.iter().filter(|m| m.is_staying() && label.contains(&m.id)).count()
        };
        self.span.labels().into_iter().rev().max_by_key(size).unwrap_or(Label::ROOT)
    }

    /// The epoch at which the cluster got its span or its era. It tells apart those that have had
    /// the same span.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// Its place in the order of views.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The epoch at which the core or the spares last changed. Placement depends on nothing else.
    pub fn roles_epoch(&self) -> u64 {
        self.roles_epoch
    }

    /// Changes with the voters, the span and the era.
    pub fn term(&self) -> Term {
        self.term
    }

    /// Whether the cluster has stopped for good, for its neighbour before to absorb it.
    pub fn has_yielded(&self) -> bool {
        self.yielded.is_some()
    }

    /// A hash of this view.
    pub fn digest(&self) -> [u8; 32] {
        encoding::digest("datacube view 1", self)
    }

    /// Every member, in order of id.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member with this key.
    pub fn member(&self, key: &PublicKey) -> Option<&Member> {
        self.members.iter().find(|member| member.contact.key == *key)
    }

    /// The members that hold copies.
    pub fn core(&self) -> impl Iterator<Item = &Member> + Clone {
        self.with_role(Role::Core)
    }

    /// The members that hold shards.
    pub fn spares(&self) -> impl Iterator<Item = &Member> + Clone {
        self.with_role(Role::Spare)
    }

    /// The members that have `role`.
    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(move |member| member.role == role)
    }

    /// The members that run agreement: the core, with spares standing in for any who are away.
    pub fn voters(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| member.votes)
    }

    /// The core and its stand-ins.
    pub fn seated(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| member.is_seated())
    }

    /// Whether the next member to be ready goes straight into the core.
    pub fn has_vacant_seat(&self, settings: &Settings) -> bool {
        self.core().count() < settings.core_size.into()
    }

    /// Whether the member with this key votes.
    pub fn is_voter(&self, key: &PublicKey) -> bool {
        self.member(key).is_some_and(|member| member.votes)
    }

    /// How many voters are among `keys`, counting each once.
    pub fn count_voters<'a>(&self, keys: impl IntoIterator<Item = &'a PublicKey>) -> usize {
        let keys = BTreeSet::from_iter(keys);
        self.voters().filter(|member| keys.contains(&member.contact.key)).count()
    }
}
