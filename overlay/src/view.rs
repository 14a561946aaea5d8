//! A cluster's members, and the rules by which they change.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Address, Contact, Error, Id, Label, NetworkId, PublicKey, Settings};

/// The most members of one cluster.
pub const MAX_CLUSTER_MEMBERS: usize = 256;

/// What a member does in its cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    /// Admitted, and still fetching the catalog. Nothing depends on it yet.
    Joining,
    /// Follows the core's decisions and holds shards.
    Spare,
    /// Runs agreement and holds copies.
    Core,
}

/// A node of a cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its position, which its invitation fixed.
    pub id: Id,
    /// Its key and address.
    pub contact: Contact,
    /// What it does.
    pub role: Role,
}

/// A cluster at one moment. Each change gives a new view, with the next epoch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    network: NetworkId,
    label: Label,
    incarnation: u64,
    epoch: u64,
    roles_epoch: u64,
    /// The digest of the view before, so that knowing one view settles every earlier one.
    previous: [u8; 32],
    /// In order of id.
    members: Vec<Member>,
}

impl View {
    pub(crate) fn founded(network: NetworkId, id: Id, contact: Contact) -> Self {
        let members = vec![Member { id, contact, role: Role::Core }];
        Self {
            network,
            label: Label::ROOT,
            incarnation: 0,
            epoch: 0,
            roles_epoch: 0,
            previous: network.0,
            members,
        }
    }

    /// The network that the cluster is part of.
    pub fn network(&self) -> &NetworkId {
        &self.network
    }

    /// The prefix of the ids that the cluster owns.
    pub fn label(&self) -> Label {
        self.label
    }

    /// Tells apart the clusters that have had this label.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// How many changes led to this view.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The epoch at which the core or the spares last changed. Quorums and placement depend on
    /// nothing else, and unlike the epoch, no member can advance it at will.
    pub fn roles_epoch(&self) -> u64 {
        self.roles_epoch
    }

    /// A hash of this view, and through it of all before.
    pub fn digest(&self) -> [u8; 32] {
        crate::encoding::digest("datacube view 1", self)
    }

    /// Whether this view comes straight after `earlier`.
    pub fn follows(&self, earlier: &Self) -> bool {
        (self.network, self.epoch, self.previous)
            == (earlier.network, earlier.epoch + 1, earlier.digest())
    }

    /// Every member, in order of id.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member with this key.
    pub fn member(&self, key: &PublicKey) -> Option<&Member> {
        self.members.iter().find(|member| member.contact.key == *key)
    }

    /// The members that run agreement.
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

    /// Whether the next member to be ready gets a seat in the core.
    pub fn has_vacant_seat(&self, settings: &Settings) -> bool {
        self.core().count() < settings.core_size.into()
    }

    /// How many core members are among `keys`, counting each once.
    pub fn count_core<'a>(&self, keys: impl IntoIterator<Item = &'a PublicKey>) -> usize {
        let keys = BTreeSet::from_iter(keys);
        self.core().filter(|member| keys.contains(&member.contact.key)).count()
    }

    /// The view after admitting a node.
    pub fn admit(&self, id: Id, contact: Contact) -> Result<Self, Error> {
        if self.members.iter().any(|member| member.id == id || member.contact.key == contact.key) {
            return Err(Error::AlreadyMember);
        }
        if self.members.len() >= MAX_CLUSTER_MEMBERS {
            return Err(Error::ClusterFull);
        }
        let mut next = self.next();
        let place = next.members.partition_point(|member| member.id < id);
        next.members.insert(place, Member { id, contact, role: Role::Joining });
        Ok(next)
    }

    /// The view after a joining node has the catalog. Only then may it be given a seat, for a voter
    /// that cannot yet vote counts against the quorum.
    pub fn ready(&self, key: &PublicKey, settings: &Settings) -> Result<Self, Error> {
        let role = if self.has_vacant_seat(settings) { Role::Core } else { Role::Spare };
        if self.member(key).is_some_and(|member| member.role != Role::Joining) {
            return Err(Error::AlreadyMember);
        }
        self.edited(key, |member| member.role = role)
            .map(|next| Self { roles_epoch: next.epoch, ..next })
    }

    /// The view after a member has moved to `address`.
    pub fn moved(&self, key: &PublicKey, address: Address) -> Result<Self, Error> {
        self.edited(key, |member| member.contact.address = address)
    }

    fn edited(&self, key: &PublicKey, edit: impl FnOnce(&mut Member)) -> Result<Self, Error> {
        let mut next = self.next();
        let member = next.members.iter_mut().find(|member| member.contact.key == *key);
        edit(member.ok_or(Error::NotMember)?);
        Ok(next)
    }

    fn next(&self) -> Self {
        Self { epoch: self.epoch + 1, previous: self.digest(), ..self.clone() }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::Identity;

    fn contact(n: u8) -> Contact {
        Contact {
            key: Identity::from_secret([n; 32]).public_key(),
            address: "a:1".parse().unwrap(),
        }
    }

    pub(crate) fn view_of(nodes: u8) -> View {
        (1..nodes).fold(View::founded(NetworkId([0; 32]), Id::of(&[0]), contact(0)), |view, n| {
            let admitted = view.admit(Id::of(&[n]), contact(n)).unwrap();
            admitted.ready(&contact(n).key, &Settings::default()).unwrap()
        })
    }

    #[test]
    fn the_core_fills_first_and_only_with_nodes_that_are_ready() {
        let admitted = view_of(1).admit(Id::of(&[1]), contact(1)).unwrap();
        assert_eq!((admitted.core().count(), admitted.spares().count()), (1, 0));
        let view = view_of(7);
        assert_eq!((view.core().count(), view.spares().count(), view.epoch()), (4, 3, 12));
        assert_eq!(view.admit(Id::of(&[1]), contact(9)), Err(Error::AlreadyMember));
        assert_eq!(view.admit(Id::of(&[9]), contact(1)), Err(Error::AlreadyMember));
        assert_eq!(view.ready(&contact(0).key, &Settings::default()), Err(Error::AlreadyMember));
        assert_eq!(view.ready(&contact(9).key, &Settings::default()), Err(Error::NotMember));
    }

    #[test]
    fn only_distinct_core_members_are_counted() {
        let keys = [0, 1, 1, 4, 9].map(|n| contact(n).key);
        assert_eq!(view_of(5).count_core(&keys), 2);
    }
}
