//! What one cluster may need to know from another's catalog. A fact that holds goes on holding, so
//! the word of one honest member is enough, however far behind it is.

use datacube_overlay::{Grant, Id, PublicKey, Signed, encoding};
use datacube_storage::Error;
use serde::{Deserialize, Serialize};

use super::state::State;
use super::table::{self, Tables};
use crate::records::{BodyKey, SegmentRecord};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    /// This key may store objects.
    Owner(PublicKey),
    /// This owner has used this invitation.
    Admitted(Grant, PublicKey),
    /// This segment has a record. If these are given, it had this many shards and this hash. It
    /// holds until the segment is collected, or given another roster.
    Recorded(Id, Option<(u32, Id)>),
    /// The name has moved on from the object with this body.
    Replaced(BodyKey),
    /// This owner has been put out.
    Evicted(PublicKey),
}

impl Fact {
    pub fn recorded(record: &Signed<SegmentRecord>) -> Self {
        Self::Recorded(
            record.unverified().key,
            Some((record.unverified().shards(), Id::of(&encoding::encode(record)))),
        )
    }

    /// The position whose cluster knows.
    pub fn position(&self) -> Id {
        match self {
            Self::Owner(key) | Self::Evicted(key) => Id(key.0),
            Self::Admitted(grant, _) => grant.position(),
            Self::Recorded(segment, _) => *segment,
            Self::Replaced(body) => body.position(),
        }
    }
}

impl State {
    /// The hash of the body under `key`, if a name or a variant of one still has it.
    pub fn body_hash(&self, key: &BodyKey) -> Result<Option<Id>, Error> {
        let conflicts =
            self.conflicts(&key.name)?.into_iter().filter(|conflict| !conflict.is_discarded);
        let records =
            self.name(&key.name)?.into_iter().chain(conflicts.map(|conflict| conflict.record));
        Ok(records
            .filter_map(|record| record.unverified().body(record.signer()))
            .find(|(own, _)| own == key)
            .map(|(_, hash)| hash))
    }

    pub fn shows(&self, fact: &Fact) -> Result<bool, Error> {
        Ok(match fact {
            Fact::Owner(key) => self.is_owner(key)? && !self.shows(&Fact::Evicted(*key))?,
            Fact::Evicted(key) => self.get(&table::eviction(Id(key.0)))?.is_some(),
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
                self.body_hash(body)?.is_none()
                    && records.any(|record| {
                        *record.signer() == body.owner
                            && record.unverified().covers(body.era, body.version)
                    })
            }
        })
    }
}
