//! What each request says, and the replies that have a type of their own.

use bytes::Bytes;
use datacube_consensus::{Certificate, LogId, Message};
use datacube_overlay::{Address, Application, Contact, Era, Id, Signable, Signature, Signed, Term};
use serde::{Deserialize, Serialize};

use crate::catalog::{Answer, Eviction, Fact, Query, Reconfiguration, Resolved, Stage, Vote};
use crate::error::Refusal;
use crate::records::{BodyKey, Holding, Item, ObjectName, SegmentRecord, ShareReceipt, Upload};
use crate::views::Reseating;

/// How far a node has committed each log that it follows.
pub type Heights = Vec<(LogId, u64)>;

/// Shows that the caller is up. From a node, it also says how far it has committed, and where it
/// can be reached if the view does not know yet.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ping {
    pub heights: Heights,
    pub address: Option<Address>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Pong {
    pub heights: Heights,
    /// Members that have said that they are elsewhere than the view has them. Two that have moved
    /// at once could not otherwise find each other, and the core may need both to agree on
    /// anything.
    pub moved: Vec<Contact>,
    /// Those of its logs that have had no quorum for the membership timeout.
    pub failed: Vec<LogId>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetGenesis;

/// Asks for the links that lead on from the caller's view of a position, which has this term and
/// this epoch. The reply says whether there are more.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetViews {
    pub toward: Id,
    pub term: Term,
    pub epoch: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetReport;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetRisk;

/// Asks whether a call gets through to the member with this id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CallBack(pub Id);

/// Asks a voter to sign that a stage of an application is in order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Vouch {
    pub application: Box<Application>,
    pub stage: Stage,
}

/// Asks a voter to sign a motion, if it wants the same change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignReconfiguration(pub Reconfiguration);

/// Asks whether the catalog shows a fact.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckFact(pub Fact);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Agreement(pub LogId, pub Vec<Message>);

/// Asks for a page of a log's catalog: the first, or the one at this height after this key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetSnapshot(pub LogId, pub Option<(u64, Bytes)>);

#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotPage {
    /// Of the catalog's last batch. `None` if nothing has been decided since a founding or a reseating.
    pub certificate: Option<Certificate>,
    pub entries: Vec<(Bytes, Bytes)>,
    pub more: bool,
}

/// Offers an operation, and waits until the voter has it in its catalog.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Submit {
    pub position: Id,
    pub operation: Bytes,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Submitted {
    /// Whether a guardian has it too, or there is none that could.
    pub is_registered: bool,
}

/// Asks a question of the catalog. The reply's body is that of an inline object, if it was asked
/// for and the member has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadCatalog {
    pub position: Id,
    pub query: Query,
    pub nonce: [u8; 16],
    /// Answer as of this height, not the latest.
    pub at: Option<u64>,
    pub wants_body: bool,
    /// Answer from whatever copy of the catalog is at hand, and not as a voter.
    pub is_for_witness: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Attested {
    pub answer: Result<Answer, Refusal>,
    /// Over an [`Attestation`].
    pub signature: Signature,
}

#[derive(Serialize)]
pub struct Attestation<'a>(pub &'a ReadCatalog, pub Stamp, pub &'a Result<Answer, Refusal>);

impl Signable for Attestation<'_> {
    const PURPOSE: &'static str = "answer";
}

/// Gives a voter a segment, in the body, and asks for a copy receipt.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoreCopy(pub Signed<SegmentRecord>);

/// Asks a voter to send a segment's shards to their holders, and to pass back their receipts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Disperse {
    pub segment: Id,
    /// Those that carried its record.
    pub receipts: Vec<Vote>,
}

/// Gives a holder a copy, or shards end to end, in the body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoreShare {
    pub record: Signed<SegmentRecord>,
    /// They show the record to be genuine. If they are out of date, the holder asks the home.
    pub receipts: Vec<Vote>,
    pub holding: Holding,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetRecord(pub Id);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetCopy(pub Id);

/// Asks for a run of a segment's input blocks. The reply is their Merkle proof.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetBlocks {
    pub segment: Id,
    pub first: u32,
    pub count: u32,
}

/// Asks for shards. A node with a copy makes them. The reply lists those that are in its body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetShards {
    pub segment: Id,
    pub indices: Vec<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetBody(pub BodyKey);

/// Asks what a node has of each item, by its index alone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetHoldings(pub Vec<Item>);

/// Asks a node to make sure that it has its share of an item, from the caller if need be.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Offer {
    pub item: Item,
    pub holding: Holding,
    /// For a holder that may not have the home's catalog.
    pub record: Option<Box<Signed<SegmentRecord>>>,
    /// The caller is about to drop its own, so the node must read its share back and flush it.
    pub is_handover: bool,
}

/// Asks which side a node is on at each position, where a claim has this term.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Poll(pub Vec<(Id, Term)>);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PollReply {
    /// For each position: the era that it follows, and whether it came there through that term.
    pub sides: Vec<(Era, bool)>,
    /// What proves that it was invited.
    pub credential: Option<Application>,
}

/// Asks a member to sign, if it would reseat its cluster's core in the same way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignReseating(pub Reseating);

/// Like [`StoreCopy`], but the voter has the segment or finds it for itself. For a direct record, or
/// a later roster, it needs no segment.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckRecord(pub Signed<SegmentRecord>);

/// Asks what has become of uploads that have one home.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetUploadOutcomes(pub Vec<Upload>);

/// Asks a voter to sign a resolution, if it finds the same.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignResolution(pub Resolved);

/// Says that uploads have ended. The node makes sure of that, and then drops what it has of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Collect(pub Vec<Upload>);

/// Asks for one block of each of some stored shards, by the shard's index and the block's place in
/// it. The reply has a Merkle proof for each that is in its body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Prove {
    pub segment: Id,
    pub blocks: Vec<(u32, u8)>,
}

/// Asks for the record of a segment that the node has part of: the first at or after a position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetSample(pub Id);

/// Asks for the last certificate of the log that owns a position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetHead(pub Id);

/// Says that the node at this position has failed a challenge. It counts for nothing, except that
/// the receiver makes the same challenge.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportSuspect(pub Id, pub Challenge);

/// Two certificates of the log that owns a position, which conflict.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportFork(pub Id, pub [Certificate; 2]);

/// Something that a node can be made to show that it has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Challenge {
    Copy(Id),
    Shard(Box<Signed<SegmentRecord>>, u32),
    Name(ObjectName),
    ListedCopy(Box<Signed<SegmentRecord>>),
}

/// Says that the cluster at this position has lost a holder, and whether also shards that it cannot
/// copy from their twins.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportLoss(pub Id, pub bool);

/// Tells a node at once of what it would otherwise learn by asking.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PushEviction(pub Signed<Eviction>);

/// Shows a member of a segment's home that everyone on its roster has their share.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ConfirmPlacement(pub Id, pub Vec<Signed<ShareReceipt>>);

/// Asks a node to read a segment and keep it in its cache. The reply's body is the segment, or the
/// run of blocks with this first and this count, and then the reply is their proof.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Relay {
    pub record: Signed<SegmentRecord>,
    pub blocks: Option<(u32, u32)>,
}

/// Tells a member of a segment's home that the caller has it in its cache.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportCached(pub Id);

/// Asks which node last said so.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetReader(pub Id);

/// Asks the holder of the shard at `index` for its block toward the `lost` one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetRepairBlock {
    pub segment: Id,
    pub index: u32,
    pub lost: u32,
}

/// Where the node stood when it replied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The request's position, or else the node's own id.
    pub position: Id,
    /// Of the latest view that the node can prove for that position.
    pub epoch: u64,
    /// Of the catalog that it answered from, if it has one for that position.
    pub term: Option<Term>,
    /// It has durably committed this much of that catalog's log.
    pub height: u64,
}

impl Poll {
    pub const MAX_QUESTIONS: usize = 64;
}
