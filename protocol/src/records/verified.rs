//! A segment record whose owner's signature has been verified.

use std::ops::Deref;

use datacube_overlay::{Identity, NetworkId, PublicKey, Signed};

use super::roster::Roster;
use super::segment::SegmentRecord;
use super::upload::Upload;
use crate::error::{Refusal, require};

/// A segment record that is well formed, is signed by its owner, and has the segment key derived
/// from that owner. Storing, fetching and deleting a segment all take this type, so none of them
/// can be given an unchecked record from a peer.
///
/// The owner's signature leaves out the roster and any added shards. Only the segment's home
/// cluster can vouch for those.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerifiedRecord(Signed<SegmentRecord>);

impl VerifiedRecord {
    /// Checks the signature, the form and the segment key of `signed`.
    pub fn new(signed: Signed<SegmentRecord>, network: &NetworkId) -> Result<Self, Refusal> {
        let record = signed.verify(network)?;
        let is_sound = record.is_well_formed() && record.key == record.key_for(signed.signer());
        require(is_sound, Refusal::MALFORMED).map(|()| Self(signed))
    }

    /// Signs a record that `owner` has just made.
    pub fn sign(record: SegmentRecord, owner: &Identity, network: &NetworkId) -> Self {
        Self(Signed::new(record, owner, network))
    }

    /// For a record that was verified before it was written to this node's own store.
    pub(crate) fn from_own_store(signed: Signed<SegmentRecord>) -> Self {
        Self(signed)
    }

    /// The record as it is sent and stored.
    pub fn signed(&self) -> &Signed<SegmentRecord> {
        &self.0
    }

    pub fn into_signed(self) -> Signed<SegmentRecord> {
        self.0
    }

    pub fn owner(&self) -> &PublicKey {
        self.0.signer()
    }

    /// The upload that the segment is part of.
    pub fn upload(&self) -> Upload {
        Upload::of_segment(&self.0)
    }

    /// The same record with other holders.
    pub fn with_roster(&self, roster: Roster) -> Self {
        Self(self.0.amended(self.0.unverified().with_roster(roster)))
    }
}

impl Deref for VerifiedRecord {
    type Target = SegmentRecord;

    fn deref(&self) -> &SegmentRecord {
        self.0.unverified()
    }
}
