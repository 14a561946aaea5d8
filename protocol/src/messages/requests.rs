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

/// A heartbeat. If the caller is a node, the ping also says how far it has committed each log, and
/// gives its address if the view does not have that address yet.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ping {
    pub heights: Heights,
    pub address: Option<Address>,
}

/// The reply to a [`Ping`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Pong {
    pub heights: Heights,
    /// Members that have reported a different address from the one in the view. Without this, two
    /// members that moved at the same time could not find each other, and the core may need both
    /// for a quorum.
    pub moved: Vec<Contact>,
    /// The logs that the node follows and that have had no quorum for the membership timeout.
    pub failed: Vec<LogId>,
}

/// Asks for the network's genesis.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetGenesis;

/// Asks for the links that lead from the caller's view of the position `toward` to the latest view.
/// `term` and `epoch` identify the caller's view. The reply also says whether more links follow.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetViews {
    pub toward: Id,
    pub term: Term,
    pub epoch: u64,
}

/// Asks for the node's [`NodeReport`](super::NodeReport).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetReport;

/// Asks for the node's count of degraded data. See [`Risk`](super::Risk).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetRisk;

/// Asks a node whether it can open a new connection to the member with this id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CallBack(pub Id);

/// Asks a voter to sign that one stage of an application to join is valid.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Vouch {
    pub application: Box<Application>,
    pub stage: Stage,
}

/// Asks a voter to sign a reconfiguration, which it does only if it wants the same change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignReconfiguration(pub Reconfiguration);

/// Asks whether the catalog shows a fact.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckFact(pub Fact);

/// Delivers consensus messages for one log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Agreement(pub LogId, pub Vec<Message>);

/// Asks for a page of a log's catalog. `None` asks for the first page. A height and a key ask for
/// the page after that key, in the catalog as of that height.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetSnapshot(pub LogId, pub Option<(u64, Bytes)>);

/// The reply to [`GetSnapshot`].
#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotPage {
    /// The certificate of the catalog's last batch. `None` if nothing has been decided since the
    /// network was founded, or since a forced reconfiguration.
    pub certificate: Option<Certificate>,
    pub entries: Vec<(Bytes, Bytes)>,
    pub more: bool,
}

/// Submits an operation to a voter, and waits until the voter has it in its catalog.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Submit {
    pub position: Id,
    pub operation: Bytes,
}

/// The reply to [`Submit`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Submitted {
    /// Whether a guardian has the operation too, or there is no guardian that could have it.
    pub is_registered: bool,
}

/// Queries the catalog. If `wants_body` is set, the reply's body is the body of an inline object, if the
/// member has that, or the record of an `erasure` object's only segment.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadCatalog {
    pub position: Id,
    pub query: Query,
    pub nonce: [u8; 16],
    /// Answer as of this height, not the latest.
    pub at: Option<u64>,
    pub wants_body: bool,
    /// Answer from any copy of the catalog that the node has, even if the node is not a voter.
    pub is_for_witness: bool,
}

/// The signed reply to [`ReadCatalog`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Attested {
    pub answer: Result<Answer, Refusal>,
    /// The node's signature over an [`Attestation`].
    pub signature: Signature,
}

/// What a node signs when it answers a query: the request, the node's stamp and the answer.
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
    /// The quorum of copy receipts with which the segment's record was committed.
    pub receipts: Vec<Vote>,
}

/// Gives a holder a copy or some shards to store. The body is the copy, or the shards concatenated.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoreShare {
    pub record: Signed<SegmentRecord>,
    /// Copy receipts that prove the record genuine. If they are out of date, the holder asks the
    /// home cluster.
    pub receipts: Vec<Vote>,
    pub holding: Holding,
}

/// Asks for the record of the segment with this key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetRecord(pub Id);

/// Asks for the whole segment with this key, in the reply's body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetCopy(pub Id);

/// Asks for consecutive blocks of a segment. The reply is their Merkle proof, and its body is the
/// blocks.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetBlocks {
    pub segment: Id,
    pub first: u32,
    pub count: u32,
}

/// Asks for shards. A node that has a whole copy encodes them from it. The reply lists the indices
/// of the shards that are in its body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetShards {
    pub segment: Id,
    pub indices: Vec<u32>,
}

/// Asks for the body of an inline object, in the reply's body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetBody(pub BodyKey);

/// Asks what a node has of each item. The node consults its index, and does not read the data.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetHoldings(pub Vec<Item>);

/// Asks a node to make sure that it has `holding` of an item, fetching from the caller if
/// necessary.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Offer {
    pub item: Item,
    pub holding: Holding,
    /// The segment's record, for a holder that may not have the home cluster's catalog.
    pub record: Option<Box<Signed<SegmentRecord>>>,
    /// Whether the caller is about to delete its own data. If so, the node must read its holding
    /// back from disk and flush it before replying.
    pub is_handover: bool,
}

/// Asks which history a node follows after a disputed failover. Each question is a position, and
/// the first term that the history under dispute has at that position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Poll(pub Vec<(Id, Term)>);

/// The reply to a [`Poll`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PollReply {
    /// For each question: the era that the node follows at the position, and whether the node's
    /// history there passes through the term.
    pub sides: Vec<(Era, bool)>,
    /// The application that proves that the node was invited.
    pub credential: Option<Application>,
}

/// Asks a member to sign a forced reconfiguration, which it does only if it would choose the same.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignReseating(pub Reseating);

/// Like [`StoreCopy`], but without the segment: the voter already has it, or fetches it. For a
/// directly written segment, or a revised roster, the voter needs only the record.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckRecord(pub Signed<SegmentRecord>);

/// Asks for the outcomes of some uploads, which must all have the same home cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetUploadOutcomes(pub Vec<Upload>);

/// Asks a voter to sign a resolution, which it does only if its own checks give the same result.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignResolution(pub Resolved);

/// Tells a node that some uploads have been released or aborted. The node confirms that for itself,
/// and then deletes what it has of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Collect(pub Vec<Upload>);

/// Challenges a holder for one block from each of some stored shards. Each entry of `blocks` is a
/// shard's index and a block's index within that shard. The reply has a Merkle proof for each block
/// that is in its body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Prove {
    pub segment: Id,
    pub blocks: Vec<(u32, u8)>,
}

/// Asks for a segment record to audit: the first that the node stores after this position, or else
/// the first of all.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetSample(pub Id);

/// Asks for the last certificate of the log that owns a position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetHead(pub Id);

/// Reports that the node with this id has failed a challenge. The report is not evidence. It only
/// makes the receiver send the suspect the same challenge.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportSuspect(pub Id, pub Challenge);

/// Reports two conflicting certificates of the log that owns this position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportFork(pub Id, pub [Certificate; 2]);

/// Reports that this node follows a history that displaces the receiver's cluster. The report is not
/// evidence. It only makes the receiver call that node.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportRival(pub Contact);

/// Data that a node can be asked to prove that it has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Challenge {
    /// A core member's copy of the segment with this key.
    Copy(Id),
    /// The shard of this segment with this index.
    Shard(Box<Signed<SegmentRecord>>, u32),
    /// The current record of this name.
    Name(ObjectName),
    /// A copy that this record's roster assigns to the node.
    ListedCopy(Box<Signed<SegmentRecord>>),
}

/// Reports that the cluster at this position has lost a holder. The flag says whether the cluster
/// has also lost shards that it cannot copy from another holder of the same shard.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportLoss(pub Id, pub bool);

/// Pushes a signed eviction, so the node need not wait for its next check.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PushEviction(pub Signed<Eviction>);

/// Gives a member of a segment's home cluster the receipts of every holder on the roster, so that
/// the member can drop its temporary copy.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ConfirmPlacement(pub Id, pub Vec<Signed<ShareReceipt>>);

/// Asks a node to read a segment and keep it in its cache. If `blocks` is `None`, the reply's body
/// is the whole segment. Otherwise `blocks` is a first block and a count, the body is those blocks,
/// and the reply is their Merkle proof.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Relay {
    pub record: Signed<SegmentRecord>,
    pub blocks: Option<(u32, u32)>,
}

/// Tells a member of a segment's home cluster that the caller has the segment in its cache.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportCached(pub Id);

/// Asks which node last sent [`ReportCached`] for this segment.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetReader(pub Id);

/// Asks the holder of the shard at `index` for the block that helps to regenerate the `lost` shard.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GetRepairBlock {
    pub segment: Id,
    pub index: u32,
    pub lost: u32,
}

/// How up to date the node was when it replied. Every reply has a stamp.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The request's position, or else the node's own id.
    pub position: Id,
    /// The epoch of the latest view that the node can prove for that position.
    pub epoch: u64,
    /// The term of the catalog that the node answered from, if it has a catalog for that position.
    pub term: Option<Term>,
    /// The height up to which the node has durably committed that catalog's log.
    pub height: u64,
}

impl Poll {
    pub const MAX_QUESTIONS: usize = 64;
}
