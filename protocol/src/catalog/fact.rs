//! What one cluster may need to know from another cluster's catalog. A fact that is true stays
//! true, except as noted on each fact, so one honest member's confirmation is enough, however far
//! behind that member is.

use datacube_overlay::{Grant, Id, PublicKey, Signed, encoding};
use datacube_storage::Error;
use serde::{Deserialize, Serialize};

use super::history::Versions;
use super::state::State;
use super::table::{self, Tables};
use crate::records::{BodyKey, SegmentRecord};

/// A statement that a cluster's catalog can confirm.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    /// The owner with this public key may store objects. This is true until the owner is evicted.
    Owner(PublicKey),
    /// This owner has used this invitation.
    Admitted(Grant, PublicKey),
    /// This segment has a record. If a shard count and a hash are given, the record had that hash
    /// when it had that many shards. This is true until the segment is deleted or its roster
    /// changes.
    Recorded(Id, Option<(u32, Id)>),
    /// The inline object with this body has been overwritten, deleted or discarded. A merge can bring back a
    /// version that was locked on the other side of a failover.
    Replaced(BodyKey),
    /// This owner has been evicted.
    Evicted(PublicKey),
    /// The node with this id was admitted with this key. This is true until the node is evicted. Only a
    /// relay asks this, so only at protocol level 2.
    Node(Id, PublicKey),
}

impl Fact {
    pub fn recorded(record: &Signed<SegmentRecord>) -> Self {
        Self::Recorded(
            record.unverified().key,
            Some((record.unverified().shards(), Id::of(&encoding::encode(record)))),
        )
    }

    /// The position whose cluster can confirm the fact.
    pub fn position(&self) -> Id {
        match self {
            Self::Owner(key) | Self::Evicted(key) => Id(key.0),
            Self::Admitted(grant, _) => grant.position(),
            Self::Recorded(id, _) | Self::Node(id, _) => *id,
            Self::Replaced(body) => body.position(),
        }
    }
}

impl State {
    /// The hash of the body under `key`, if a name's current record or one of its conflicts that
    /// has not been discarded, or a version, still refers to that body.
    pub fn body_hash(&self, key: &BodyKey) -> Result<Option<Id>, Error> {
        let conflicts =
            self.conflicts(&key.name)?.into_iter().filter(|conflict| !conflict.is_discarded);
        let records =
            self.name(&key.name)?.into_iter().chain(conflicts.map(|conflict| conflict.record));
        let mut bodies = records.filter_map(|record| record.unverified().body(record.signer()));
        match bodies.find(|(own, _)| own == key) {
            Some((_, hash)) => Ok(Some(hash)),
            None => self.version_body_hash(key),
        }
    }

    /// Whether this catalog confirms `fact`.
    pub fn shows(&self, fact: &Fact) -> Result<bool, Error> {
        Ok(match fact {
            Fact::Owner(key) => self.is_owner(key)? && !self.shows(&Fact::Evicted(*key))?,
            Fact::Evicted(key) => self.get(&table::eviction(Id(key.0)))?.is_some(),
            Fact::Node(id, key) => {
                self.get(&table::node(id))?.is_some_and(|node| node.key == *key && !node.is_evicted)
            }
            Fact::Admitted(grant, owner) => {
                self.get(&table::ticket(grant))?.is_some_and(|used| used.owner() == *owner)
            }
            Fact::Recorded(segment, which) => self.segment(segment)?.is_some_and(|own| {
                which.is_none_or(|(shards, _)| {
                    Fact::recorded(&own.amended(own.unverified().cut_to(shards))) == *fact
                })
            }),
            Fact::Replaced(body) => {
                let conflicts =
                    self.conflicts(&body.name)?.into_iter().map(|conflict| conflict.record);
                let mut records = conflicts.chain(self.name(&body.name)?);
                let is_covered = records.any(|record| {
                    *record.signer() == body.owner
                        && record.unverified().covers(body.era, body.version)
                });
                self.body_hash(body)?.is_none() && (is_covered || self.has_removed_body(body)?)
            }
        })
    }
}
