//! What one cluster may need to know from another's catalog. A fact that holds goes on holding, so
//! the word of one honest member is enough, however far behind it is.

use datacube_overlay::{Grant, Id, PublicKey, Signed, encoding};
use datacube_storage::Error;
use serde::{Deserialize, Serialize};

use super::{State, Tables, table};
use crate::records::{BodyKey, SegmentRecord};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fact {
    /// This key may store objects.
    Owner(PublicKey),
    /// This owner has used this invitation.
    Admitted(Grant, PublicKey),
    /// This segment has a record, with this hash if one is given.
    Recorded(Id, Option<Id>),
    /// The name has moved on from the object with this body.
    Replaced(BodyKey),
}

impl Fact {
    pub(crate) fn recorded(record: &Signed<SegmentRecord>) -> Self {
        Self::Recorded(record.unverified().key, Some(Id::of(&encoding::encode(record))))
    }

    /// The position whose cluster knows.
    pub(crate) fn position(&self) -> Id {
        match self {
            Self::Owner(key) => Id(key.0),
            Self::Admitted(grant, _) => grant.position(),
            Self::Recorded(segment, _) => *segment,
            Self::Replaced(body) => body.position(),
        }
    }
}

impl State {
    pub(crate) fn shows(&self, fact: &Fact) -> Result<bool, Error> {
        Ok(match fact {
            Fact::Owner(key) => self.is_owner(key)?,
            Fact::Admitted(grant, owner) => {
                self.get(&table::ticket(grant))?.is_some_and(|(user, _)| user == *owner)
            }
            Fact::Recorded(segment, hash) => self
                .segment(segment)?
                .is_some_and(|own| hash.is_none() || Fact::recorded(&own) == *fact),
            Fact::Replaced(body) => self
                .name(&body.name)?
                .is_some_and(|record| record.unverified().version > body.version),
        })
    }
}
