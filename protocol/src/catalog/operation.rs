//! What goes into the log, and the checks that need no state.
//!
//! An operation carries its own authority, so it makes no difference who submits it.

use std::collections::BTreeSet;
use std::sync::Mutex;

use bytes::Bytes;
use datacube_overlay::{
    Address, Application, Change, Genesis, Id, NetworkId, PublicKey, Settings, Signable, Signature,
    Signed, Term, View, encoding,
};
use serde::{Deserialize, Serialize};

use super::eviction::Eviction;
use super::resolution::Resolved;
use crate::error::{Refusal, require};
use crate::records::{
    BucketRecord, CopyReceipt, Enrolment, INLINE_BYTES, Lease, MAX_REGION_BYTES, MAX_SHARDS,
    MultipartUpload, NameRecord, PartRecord, Release, SegmentRecord, VerifiedRecord,
};
use crate::sync::lock;
use crate::views::Part;

const OPERATION_VERSION: u16 = 1;
/// An inline object and its cipher's tag.
const MAX_BODY_BYTES: usize = INLINE_BYTES + 64;
const REMEMBERED_OPERATIONS: usize = 8192;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// One stage of letting in an owner, and perhaps a node. A batch's validity cannot depend on a
    /// clock or on another cluster, so it rests on the word of voters who have checked those.
    Admit {
        application: Application,
        stage: Stage,
        vouches: Vec<Vouching>,
    },
    /// Makes a change that a quorum of the voters want.
    Reconfigure {
        reconfiguration: Reconfiguration,
        votes: Vec<Vote>,
    },
    Announce(Signed<Announcement>),
    Enrol(Signed<Enrolment>),
    Claim(Signed<BucketRecord>),
    Lease(Signed<Lease>),
    Record {
        record: Signed<SegmentRecord>,
        receipts: Vec<Vote>,
    },
    /// `body` is empty unless the object is inline. `release` is for the object that it replaces,
    /// if that has segments.
    Bind {
        record: Signed<NameRecord>,
        body: Bytes,
        release: Option<Signed<Release>>,
    },
    /// Gives up an object that its name is not bound to.
    Release(Signed<Release>),
    /// Does what a quorum of the voters have each found to be due.
    Resolve {
        resolved: Resolved,
        votes: Vec<Vote>,
    },
    Evict(Signed<Eviction>),
    /// Takes in a name from the other side of a succession.
    Merge(Signed<NameRecord>),
    /// Takes in an admission from there, which was made at this many seconds since 1970.
    Readmit {
        application: Application,
        stage: Stage,
        joined: u64,
    },
    Open(Signed<MultipartUpload>),
    Part(Signed<PartRecord>),
}

pub type Vote = (PublicKey, Signature);

/// An invitation and its owner are usually at home in different clusters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Uses the invitation up, and admits its node.
    Ticket,
    /// Then records the owner where anyone who meets its key will ask.
    Owner,
}

impl Stage {
    pub fn position(self, application: &Application) -> Id {
        match self {
            Self::Ticket => application.grant().position(),
            Self::Owner => Id(application.owner().0),
        }
    }
}

/// "This stage is in order, and my clock shows this many seconds since 1970."
#[derive(Serialize)]
pub struct Vouched<'a>(pub &'a Application, pub Stage, pub u64);

impl Signable for Vouched<'_> {
    const PURPOSE: &'static str = "vouch";
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vouching {
    pub voter: PublicKey,
    pub time: u64,
    /// Over [`Vouched`].
    pub signature: Signature,
}

/// A change, and the view that it was found necessary in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reconfiguration {
    pub position: Id,
    pub term: Term,
    pub epoch: u64,
    pub change: Change,
    /// The state of the neighbour, if the change is to absorb it or to succeed it.
    pub absorbed: Option<Part>,
}

impl Reconfiguration {
    /// Nodes that join or move meanwhile make no difference, or any one could hold every motion up.
    pub fn is_in_step(&self, view: &View) -> bool {
        self.term == view.term() && (view.roles_epoch()..=view.epoch()).contains(&self.epoch)
    }

    /// The views that it would lead to from `view`, if it is in step and would change anything.
    pub fn outcome(&self, view: &View) -> Option<Vec<View>> {
        let is_news = |next: &View| next.term() != view.term() || next.members() != view.members();
        view.apply(&self.change)
            .ok()
            .filter(|next| self.is_in_step(view) && next.iter().any(is_news))
    }
}

impl Signable for Reconfiguration {
    const PURPOSE: &'static str = "motion";
}

/// What a node says about itself, as of a view.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub id: Id,
    pub epoch: u64,
    pub news: News,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum News {
    /// It has the catalog.
    Ready,
    /// It has moved to this address, or is back after the membership timeout.
    Here(Address),
    /// It wants to go for good.
    Leave,
    /// It has handed everything over.
    Gone,
}

impl Signable for Announcement {
    const PURPOSE: &'static str = "announcement";
}

/// An operation whose every signature holds, and whose sizes are within their limits.
pub struct Verified(Operation);

impl Verified {
    pub fn operation(&self) -> &Operation {
        &self.0
    }
}

impl Operation {
    pub fn to_bytes(&self) -> Bytes {
        encoding::encode_versioned(OPERATION_VERSION, self).into()
    }

    /// The position whose cluster it is for.
    pub fn position(&self) -> Id {
        match self {
            Self::Admit { application, stage, .. } | Self::Readmit { application, stage, .. } => {
                stage.position(application)
            }
            Self::Reconfigure { reconfiguration, .. } => reconfiguration.position,
            Self::Announce(signed) => signed.unverified().id,
            Self::Enrol(signed) => Id(signed.signer().0),
            Self::Claim(signed) => signed.unverified().name.position(),
            Self::Lease(signed) => signed.unverified().bucket.position(),
            Self::Record { record, .. } => record.unverified().key,
            Self::Bind { record, .. } | Self::Merge(record) => {
                record.unverified().name.bucket().position()
            }
            Self::Release(signed) => signed.unverified().name.bucket().position(),
            Self::Open(signed) => signed.unverified().name.bucket().position(),
            Self::Part(signed) => signed.unverified().name.bucket().position(),
            Self::Resolve { resolved, .. } => resolved.position,
            Self::Evict(signed) => signed.unverified().position(),
        }
    }

    /// Its signer, if that must be an owner. Only an owner's home knows, so the rules cannot check
    /// it.
    pub fn owner(&self) -> Option<&PublicKey> {
        match self {
            Self::Admit { .. }
            | Self::Reconfigure { .. }
            | Self::Announce(_)
            | Self::Resolve { .. }
            | Self::Evict(_)
            | Self::Readmit { .. } => None,
            Self::Release(signed) => Some(signed.signer()),
            Self::Open(signed) => Some(signed.signer()),
            Self::Part(signed) => Some(signed.signer()),
            Self::Enrol(signed) => Some(signed.signer()),
            Self::Claim(signed) => Some(signed.signer()),
            Self::Lease(signed) => Some(signed.signer()),
            Self::Record { record, .. } => Some(record.signer()),
            Self::Bind { record, .. } | Self::Merge(record) => Some(record.signer()),
        }
    }

    fn verify(&self, genesis: &Genesis) -> Result<(), Refusal> {
        let id = &genesis.id();
        match self {
            Self::Admit { application, stage, vouches } => {
                application.verify(genesis)?;
                let voters = BTreeSet::from_iter(vouches.iter().map(|vouch| vouch.voter));
                require(
                    voters.len() == vouches.len() && voters.len() <= Settings::MAX_CORE_SIZE,
                    Refusal::MALFORMED,
                )?;
                Ok(vouches.iter().try_for_each(|vouch| {
                    vouch.voter.verify(
                        id,
                        &Vouched(application, *stage, vouch.time),
                        &vouch.signature,
                    )
                })?)
            }
            Self::Reconfigure { reconfiguration, votes } => verify_each(id, reconfiguration, votes),
            Self::Announce(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Enrol(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Lease(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Claim(signed) => {
                let BucketRecord { shards, region, .. } = signed.verify(id)?;
                require(
                    *shards <= MAX_SHARDS && region.len() <= MAX_REGION_BYTES,
                    Refusal::MALFORMED,
                )
            }
            Self::Open(signed) => require(signed.verify(id)?.is_well_formed(), Refusal::MALFORMED),
            Self::Part(signed) => require(signed.verify(id)?.is_well_formed(), Refusal::MALFORMED),
            Self::Record { record, receipts } => {
                VerifiedRecord::new(record.clone(), id)?;
                verify_each(id, &CopyReceipt(record), receipts)
            }
            Self::Bind { record, body, release } => {
                release.iter().try_for_each(|release| release.verify(id).map(drop))?;
                let fits = match verify_name(record, id)?.body_hash() {
                    Some(hash) => body.len() <= MAX_BODY_BYTES && Id::of(body) == hash,
                    None => body.is_empty(),
                };
                require(fits, Refusal::MALFORMED)
            }
            Self::Release(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Resolve { resolved, votes } => {
                require(resolved.resolution.is_well_formed(), Refusal::MALFORMED)?;
                verify_each(id, resolved, votes)
            }
            Self::Evict(signed) => Eviction::verify(signed, genesis).map(drop),
            Self::Merge(record) => verify_name(record, id).map(drop),
            Self::Readmit { application, .. } => Ok(application.verify(genesis).map(drop)?),
        }
    }
}

fn verify_name<'a>(
    signed: &'a Signed<NameRecord>,
    network: &NetworkId,
) -> Result<&'a NameRecord, Refusal> {
    let record = signed.verify(network)?;
    require(record.is_well_formed(), Refusal::MALFORMED).map(|()| record)
}

pub fn verify_each(
    network: &NetworkId,
    value: &impl Signable,
    votes: &[Vote],
) -> Result<(), Refusal> {
    require(votes.len() <= Settings::MAX_CORE_SIZE, Refusal::MALFORMED)?;
    Ok(votes.iter().try_for_each(|(key, signature)| key.verify(network, value, signature))?)
}

/// Verifies operations, remembering those that passed. Each is looked at when it arrives, at every
/// height that it waits, when it is proposed and when it is committed.
#[derive(Default)]
pub struct Verifier {
    /// The newer half and the older. When the first is full, the second is forgotten.
    passed: Mutex<[BTreeSet<Id>; 2]>,
}

impl Verifier {
    pub fn verify(&self, bytes: &[u8], genesis: &Genesis) -> Result<Verified, Refusal> {
        require(bytes.len() <= datacube_consensus::MAX_OPERATION_BYTES, Refusal::MALFORMED)?;
        let operation: Operation = encoding::decode_versioned(OPERATION_VERSION, bytes)?;
        let hash = Id::of(bytes);
        if !lock(&self.passed).iter().any(|half| half.contains(&hash)) {
            operation.verify(genesis)?;
            let [newer, older] = &mut *lock(&self.passed);
            if newer.len() >= REMEMBERED_OPERATIONS / 2 {
                *older = std::mem::take(newer);
            }
            newer.insert(hash);
        }
        Ok(Verified(operation))
    }
}
