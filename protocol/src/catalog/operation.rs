//! What goes into the log, and the checks that need no state.
//!
//! An operation carries its own authority, so it makes no difference who submits it.

use std::collections::BTreeSet;
use std::sync::Mutex;

use bytes::Bytes;
use datacube_overlay::{
    Address, Application, Change, Genesis, Id, NetworkId, NodeLabel, PublicKey, Settings, Signable,
    Signature, Signed, Term, View,
};
use serde::{Deserialize, Serialize};

use super::eviction::Eviction;
use super::resolution::{Resolution, Resolved};
use crate::error::{Refusal, require};
use crate::levels::Level;
use crate::records::{
    Amendment, BucketName, BucketRecord, Clock, CopyReceipt, Declaration, Discard, Enrolment,
    Expiring, INLINE_BYTES, KeptVersion, Lease, MAX_REGION_BYTES, MAX_SHARDS, Manifest,
    MultipartUpload, NameRecord, NewVersion, ObjectName, PartRecord, Release, Removal, RulesRecord,
    SegmentRecord, SettingsRecord, Supported, VerifiedRecord, Weight, Write, by_admission_key,
};
use crate::sync::lock;
use crate::views::Part;

/// An inline object and its cipher's tag.
const MAX_BODY_BYTES: usize = INLINE_BYTES + 64;
const REMEMBERED_OPERATIONS: usize = 8192;

/// A change to the catalog. Batches of operations make up a cluster's log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// One stage of admitting an owner, and perhaps a node. A batch's validity cannot depend on a
    /// clock or on another cluster, so voters check those beforehand and sign `vouches`.
    Admit { application: Application, stage: Stage, vouches: Vec<Vouching> },
    /// Makes a change of view that a quorum of the voters have signed.
    Reconfigure { reconfiguration: Reconfiguration, votes: Vec<Vote> },
    /// Applies what a node says about itself.
    Announce(Signed<Announcement>),
    /// Updates an owner's list of buckets.
    Enrol(Signed<Enrolment>),
    /// Creates a bucket, changes its settings or deletes it.
    Claim(Signed<BucketRecord>),
    /// Opens or renews an upload.
    Lease(Signed<Lease>),
    /// Stores or updates a segment's record, given copy receipts from a quorum of the voters.
    Record { record: Signed<SegmentRecord>, receipts: Vec<Vote> },
    /// Binds a name to an object or a tombstone. `body` is empty unless the object is inline.
    /// `release` releases the object being replaced, if that object has segments.
    Bind { record: Signed<NameRecord>, body: Bytes, release: Option<Signed<Release>> },
    /// Releases an object or a part that its name is not currently bound to.
    Release(Signed<Release>),
    /// Applies a resolution that a quorum of the voters have each checked and signed.
    Resolve { resolved: Resolved, votes: Vec<Vote> },
    /// Evicts a node or an owner.
    Evict(Signed<Eviction>),
    /// Merges a name record from the other side of a failover.
    Merge(Signed<NameRecord>),
    /// Merges an admission from the other side of a failover. `joined` is the time of the original
    /// admission, in seconds since 1970.
    Readmit { application: Application, stage: Stage, joined: u64 },
    /// Opens a multipart upload.
    Open(Signed<MultipartUpload>),
    /// Adds a part to a multipart upload.
    Part(Signed<PartRecord>),
    /// Stores the network's settings in the cluster that owns `position`. If that raises the log's
    /// level, `votes` must be a quorum's signatures of [`Supported`].
    Settings { position: Id, record: Signed<SettingsRecord>, votes: Vec<Vote> },
    /// Removes a node at once. If the node comes back, it may only hand over what it has, and leave.
    DeclareDead(Signed<Declaration>),
    /// Gives a node a name or a site.
    Label(Signed<NodeLabel>),
    /// Counts one more page of the names in a bucket that dates from level 1. It needs no signature,
    /// since it can only make the tally of the bucket more complete.
    Count { bucket: BucketName, page: u64 },
    /// Discards a conflict without releasing its object.
    Discard(Signed<Discard>),
    /// Stores what a node says about the size of its disk.
    Weigh(Signed<Weight>),
    /// Records a run of `erasure` segments. With the last of them, it binds their name or adds their part.
    Write(Signed<Write>),
    /// Sets a bucket's rules for versions, locks and expiry. Its keys then take the operations below, and no `Bind`.
    SetRules(Signed<RulesRecord>),
    /// Adds a version or a delete marker. `body` is empty unless the object is inline.
    AddVersion { version: Box<NewVersion>, body: Bytes },
    /// Changes a version's tags or its lock.
    Amend { amendment: Signed<Amendment>, clock: Clock },
    /// Deletes a version for good, unless it is locked.
    Remove { removal: Signed<Removal>, clock: Clock },
    /// Carries out a lifecycle rule.
    Expire { name: ObjectName, what: Expiring, clock: Clock },
    /// Merges a version from the other side of a failover.
    MergeVersion { version: Box<KeptVersion>, clock: Clock },
}

/// A voter's public key and its signature.
pub type Vote = (PublicKey, Signature);

/// A stage of admission. There are two, because the invitation and the new owner usually have
/// different home clusters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The first stage marks the invitation as used, and admits its node if it has one.
    Ticket,
    /// The second stage records the owner in the home cluster of its public key, where nodes look
    /// it up.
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

/// What a voter signs: "This stage is valid, and my clock shows this many seconds since 1970."
#[derive(Serialize)]
pub struct Vouched<'a>(pub &'a Application, pub Stage, pub u64);

impl Signable for Vouched<'_> {
    const PURPOSE: &'static str = "vouch";
}

/// One voter's approval of a stage of admission.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vouching {
    pub voter: PublicKey,
    pub time: u64,
    /// The voter's signature over [`Vouched`].
    pub signature: Signature,
}

/// A change of view, with the term and epoch of the view in which the voters found it necessary.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reconfiguration {
    pub position: Id,
    pub term: Term,
    pub epoch: u64,
    pub change: Change,
    /// The state of the neighbour, if the change absorbs it or takes it over.
    pub absorbed: Option<Part>,
}

impl Reconfiguration {
    /// Whether the reconfiguration still applies to `view`. Nodes that have joined or changed
    /// address in the meantime make no difference. Otherwise one node could block every
    /// reconfiguration.
    pub fn is_in_step(&self, view: &View) -> bool {
        self.term == view.term() && (view.roles_epoch()..=view.epoch()).contains(&self.epoch)
    }

    /// The views that the change leads to from `view`, if it still applies and changes anything.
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

/// What an [`Announcement`] says about the node that signed it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum News {
    /// The node has downloaded the catalog.
    Ready,
    /// The node has moved to this address, or is back after the membership timeout.
    Here(Address),
    /// The node wants to leave permanently.
    Leave,
    /// The node has handed over all of its data.
    Gone,
}

impl Signable for Announcement {
    const PURPOSE: &'static str = "announcement";
}

/// An operation whose signatures are all valid, and whose sizes are within their limits.
pub struct Verified(Operation);

impl Verified {
    pub fn operation(&self) -> &Operation {
        &self.0
    }
}

impl Operation {
    pub fn to_bytes(&self) -> Bytes {
        self.level().encode(self).into()
    }

    /// The protocol level that is needed to decode this operation.
    pub fn level(&self) -> Level {
        match self {
            Self::Claim(signed) => signed.unverified().class.level(),
            Self::Record { record, .. } => record.unverified().kind.class().level(),
            Self::Bind { record, .. } | Self::Merge(record) => record.unverified().level(),
            Self::Open(signed) => signed.unverified().class.level(),
            Self::Part(signed) => signed.unverified().manifest.class.level(),
            Self::Resolve { resolved, .. } => resolved.resolution.level(),
            Self::Admit { .. }
            | Self::Reconfigure { .. }
            | Self::Announce(_)
            | Self::Enrol(_)
            | Self::Lease(_)
            | Self::Release(_)
            | Self::Evict(_)
            | Self::Readmit { .. } => Level::ONE,
            Self::Settings { .. }
            | Self::DeclareDead(_)
            | Self::Label(_)
            | Self::Count { .. }
            | Self::Discard(_)
            | Self::Weigh(_)
            | Self::Write(_)
            | Self::SetRules(_)
            | Self::AddVersion { .. }
            | Self::Amend { .. }
            | Self::Remove { .. }
            | Self::Expire { .. }
            | Self::MergeVersion { .. } => Level::TWO,
        }
    }

    /// The position whose cluster applies the operation.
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
            Self::Settings { position, .. } => *position,
            Self::DeclareDead(signed) => signed.unverified().node,
            Self::Label(signed) => signed.unverified().node,
            Self::Weigh(signed) => signed.unverified().node,
            Self::Count { bucket, .. } => bucket.position(),
            Self::Write(signed) => signed.unverified().upload().map_or(Id([0; 32]), |it| it.bucket),
            Self::Discard(signed) => signed.unverified().name.bucket().position(),
            Self::SetRules(signed) => signed.unverified().bucket.position(),
            Self::AddVersion { version, .. } => {
                version.record.unverified().name.bucket().position()
            }
            Self::Amend { amendment, .. } => amendment.unverified().name.bucket().position(),
            Self::Remove { removal, .. } => removal.unverified().name.bucket().position(),
            Self::Expire { name, .. } => name.bucket().position(),
            Self::MergeVersion { version, .. } => version.name().bucket().position(),
        }
    }

    /// The operation's signer, if the signer must be an admitted owner. Only the owner's home
    /// cluster knows whether it is one, so the rules cannot check that and the caller must.
    pub fn owner(&self) -> Option<&PublicKey> {
        match self {
            Self::Admit { .. }
            | Self::Reconfigure { .. }
            | Self::Announce(_)
            | Self::Resolve { .. }
            | Self::Evict(_)
            | Self::Readmit { .. }
            | Self::Settings { .. }
            | Self::DeclareDead(_)
            | Self::Label(_)
            | Self::Weigh(_)
            | Self::Count { .. }
            | Self::Expire { .. } => None,
            Self::SetRules(signed) => Some(signed.signer()),
            Self::AddVersion { version, .. } => Some(version.record.signer()),
            Self::Amend { amendment, .. } => Some(amendment.signer()),
            Self::Remove { removal, .. } => Some(removal.signer()),
            Self::MergeVersion { version, .. } => version.writer().map(|(owner, _)| owner),
            Self::Release(signed) => Some(signed.signer()),
            Self::Write(signed) => Some(signed.signer()),
            Self::Discard(signed) => Some(signed.signer()),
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
                verify_body(verify_name(record, id)?.manifest.as_ref(), body)
            }
            Self::Release(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Resolve { resolved, votes } => {
                require(resolved.resolution.is_well_formed(), Refusal::MALFORMED)?;
                if let Resolution::Expire(record) = &resolved.resolution {
                    VerifiedRecord::new((**record).clone(), id)?;
                }
                verify_each(id, resolved, votes)
            }
            Self::Evict(signed) => Eviction::verify(signed, genesis).map(drop),
            Self::Merge(record) => verify_name(record, id).map(drop),
            Self::DeclareDead(signed) => by_admission_key(signed, genesis).map(drop),
            Self::Label(signed) => by_admission_key(signed, genesis).map(drop),
            Self::Weigh(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Count { .. } => Ok(()),
            Self::Write(signed) => signed.verify(id)?.verify(signed.signer(), id),
            Self::Discard(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Settings { record, votes, .. } => {
                verify_each(id, &Supported(SettingsRecord::verify(record, genesis)?.level), votes)
            }
            Self::Readmit { application, .. } => Ok(application.verify(genesis).map(drop)?),
            Self::SetRules(signed) => {
                require(signed.verify(id)?.is_well_formed(), Refusal::MALFORMED)
            }
            Self::AddVersion { version, body } => {
                verify_body(version.verify(id)?.manifest.as_ref(), body)
            }
            Self::Amend { amendment, clock } => {
                require(amendment.verify(id)?.change.is_well_formed(), Refusal::MALFORMED)?;
                clock.verify(id)
            }
            Self::Remove { removal, clock } => {
                removal.verify(id)?;
                clock.verify(id)
            }
            Self::Expire { clock, .. } => clock.verify(id),
            Self::MergeVersion { version, clock } => {
                version.verify(self.owner().ok_or(Refusal::MALFORMED)?, id)?;
                clock.verify(id)
            }
        }
    }
}

fn verify_body(manifest: Option<&Manifest>, body: &Bytes) -> Result<(), Refusal> {
    let fits = match manifest.and_then(Manifest::body_hash) {
        Some(hash) => body.len() <= MAX_BODY_BYTES && Id::of(body) == hash,
        None => body.is_empty(),
    };
    require(fits, Refusal::MALFORMED)
}

fn verify_name<'a>(
    signed: &'a Signed<NameRecord>,
    network: &NetworkId,
) -> Result<&'a NameRecord, Refusal> {
    let record = signed.verify(network)?;
    require(record.is_well_formed(), Refusal::MALFORMED).map(|()| record)
}

/// Checks that every vote is a valid signature over `value`, but not that the signers are voters.
pub fn verify_each(
    network: &NetworkId,
    value: &impl Signable,
    votes: &[Vote],
) -> Result<(), Refusal> {
    require(votes.len() <= Settings::MAX_CORE_SIZE, Refusal::MALFORMED)?;
    Ok(votes.iter().try_for_each(|(key, signature)| key.verify(network, value, signature))?)
}

/// Verifies operations, and caches the hashes of those that passed. The cache matters because an
/// operation is checked on arrival, at every height while it waits, when it is proposed and when it
/// is committed.
pub struct Verifier {
    highest: Level,
    /// The newer and the older half of the cache. When the newer is full, it replaces the older.
    passed: Mutex<[BTreeSet<Id>; 2]>,
}

impl Default for Verifier {
    fn default() -> Self {
        Self::up_to(Level::HIGHEST)
    }
}

impl Verifier {
    /// A verifier that cannot decode the operations of any level above `highest`.
    pub fn up_to(highest: Level) -> Self {
        Self { highest, passed: Mutex::default() }
    }

    pub fn verify(&self, bytes: &[u8], genesis: &Genesis) -> Result<Verified, Refusal> {
        require(bytes.len() <= datacube_consensus::MAX_OPERATION_BYTES, Refusal::MALFORMED)?;
        let (level, operation) = self.highest.decode::<Operation>(bytes)?;
        require(level == operation.level(), Refusal::MALFORMED)?;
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
