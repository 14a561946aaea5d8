//! What each request says, and the replies that have a type of their own.

use bytes::Bytes;
use datacube_consensus::{Certificate, LogId, Message};
use datacube_overlay::{Address, Application, Contact, Era, Id, Signable, Signature, Signed, Term};
use serde::{Deserialize, Serialize};

use super::Stamp;
use crate::Refusal;
use crate::catalog::{Answer, Eviction, Fact, Motion, Query, Resolved, Stage, Vote};
use crate::network::Reseating;
use crate::records::{BodyKey, Holding, Item, ObjectName, SegmentRecord, ShareReceipt, Upload};

/// How far a node has committed each log that it follows.
pub(crate) type Heights = Vec<(LogId, u64)>;

/// Shows that the caller is up. From a node, it also says how far it has committed, and where it
/// can be reached if the view does not know yet.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ping {
    pub(crate) heights: Heights,
    pub(crate) address: Option<Address>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pong {
    pub(crate) heights: Heights,
    /// Members that have said that they are elsewhere than the view has them. Two that have moved
    /// at once could not otherwise find each other, and the core may need both to agree on
    /// anything.
    pub(crate) moved: Vec<Contact>,
    /// Those of its logs that have had no quorum for the membership timeout.
    pub(crate) fallen: Vec<LogId>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetGenesis;

/// Asks for the links that lead on from the caller's view of a position, which has this term and
/// this epoch. The reply says whether there are more.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetViews {
    pub(crate) toward: Id,
    pub(crate) term: Term,
    pub(crate) epoch: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetReport;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetRisk;

/// Asks whether a call gets through to the member with this id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CallBack(pub(crate) Id);

/// Asks a voter to sign that a stage of an application is in order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Vouch {
    pub(crate) application: Box<Application>,
    pub(crate) stage: Stage,
}

/// Asks a voter to sign a motion, if it wants the same change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Endorse(pub(crate) Motion);

/// Asks whether the catalog shows a fact.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Inquire(pub(crate) Fact);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Agreement(pub(crate) LogId, pub(crate) Vec<Message>);

/// Asks for a page of a log's catalog: the first, or the one at this height after this key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetSnapshot(pub(crate) LogId, pub(crate) Option<(u64, Bytes)>);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotPage {
    /// Of the catalog's last batch. `None` if nothing has been decided since a founding or a reseating.
    pub(crate) certificate: Option<Certificate>,
    pub(crate) entries: Vec<(Bytes, Bytes)>,
    pub(crate) more: bool,
}

/// Offers an operation, and waits until the voter has it in its catalog.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Submit {
    pub(crate) position: Id,
    pub(crate) operation: Bytes,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Submitted {
    /// Whether a guardian has it too, or there is none that could.
    pub(crate) is_registered: bool,
}

/// Asks a question of the catalog. The reply's body is that of an inline object, if it was asked
/// for and the member has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Ask {
    pub(crate) position: Id,
    pub(crate) query: Query,
    pub(crate) nonce: [u8; 16],
    /// Answer as of this height, not the latest.
    pub(crate) at: Option<u64>,
    pub(crate) wants_body: bool,
    /// Answer from whatever copy of the catalog is at hand, and not as a voter.
    pub(crate) is_for_witness: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Attested {
    pub(crate) answer: Result<Answer, Refusal>,
    /// Over an [`Attestation`].
    pub(crate) signature: Signature,
}

#[derive(Serialize)]
pub(crate) struct Attestation<'a>(
    pub(crate) &'a Ask,
    pub(crate) Stamp,
    pub(crate) &'a Result<Answer, Refusal>,
);

impl Signable for Attestation<'_> {
    const PURPOSE: &'static str = "answer";
}

/// Gives a voter a segment, in the body, and asks for a copy receipt.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StoreCopy(pub(crate) Signed<SegmentRecord>);

/// Asks a voter to send a segment's shards to their holders, and to pass back their receipts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Disperse {
    pub(crate) segment: Id,
    /// Those that carried its record.
    pub(crate) receipts: Vec<Vote>,
}

/// Gives a holder a copy, or shards end to end, in the body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StoreShare {
    pub(crate) record: Signed<SegmentRecord>,
    /// They show the record to be genuine. If they are out of date, the holder asks the home.
    pub(crate) receipts: Vec<Vote>,
    pub(crate) holding: Holding,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetRecord(pub(crate) Id);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetCopy(pub(crate) Id);

/// Asks for a run of a segment's input blocks. The reply is their Merkle proof.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetBlocks {
    pub(crate) segment: Id,
    pub(crate) first: u32,
    pub(crate) count: u32,
}

/// Asks for shards. A node with a copy makes them. The reply lists those that are in its body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetShards {
    pub(crate) segment: Id,
    pub(crate) indices: Vec<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetBody(pub(crate) BodyKey);

/// Asks what a node has of each item, by its index alone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetHoldings(pub(crate) Vec<Item>);

/// Asks a node to make sure that it has its share of an item, from the caller if need be.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) item: Item,
    pub(crate) holding: Holding,
    /// For a holder that may not have the home's catalog.
    pub(crate) record: Option<Box<Signed<SegmentRecord>>>,
    /// The caller is about to drop its own, so the node must read its share back and flush it.
    pub(crate) is_handover: bool,
}

/// Asks which side a node is on at each position, where a claim has this term.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Poll(pub(crate) Vec<(Id, Term)>);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Stance {
    /// For each position: the era that it follows, and whether it came there through that term.
    pub(crate) sides: Vec<(Era, bool)>,
    /// What proves that it was invited.
    pub(crate) credential: Option<Application>,
}

/// Asks a member to sign, if it would reseat its cluster's core in the same way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Reseat(pub(crate) Reseating);

/// Like [`StoreCopy`], but the voter has the segment or finds it for itself. For a direct record, or
/// a later roster, it needs no segment.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Witness(pub(crate) Signed<SegmentRecord>);

/// Asks what has become of uploads that have one home.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetFates(pub(crate) Vec<Upload>);

/// Asks a voter to sign a resolution, if it finds the same.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Concur(pub(crate) Resolved);

/// Says that uploads have ended. The node makes sure of that, and then drops what it has of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Collect(pub(crate) Vec<Upload>);

/// Asks for one block of each of some stored shards, by the shard's index and the block's place in
/// it. The reply has a Merkle proof for each that is in its body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Prove {
    pub(crate) segment: Id,
    pub(crate) blocks: Vec<(u32, u8)>,
}

/// Asks for the record of a segment that the node has part of: the first at or after a position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetSample(pub(crate) Id);

/// Asks for the last certificate of the log that owns a position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetHead(pub(crate) Id);

/// Says that the node at this position has failed a challenge. It counts for nothing, except that
/// the receiver makes the same challenge.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Accuse(pub(crate) Id, pub(crate) Challenge);

/// Two certificates of the log that owns a position, which conflict.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Expose(pub(crate) Id, pub(crate) [Certificate; 2]);

/// Something that a node can be made to show that it has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Challenge {
    Copy(Id),
    Shard(Box<Signed<SegmentRecord>>, u32),
    Name(ObjectName),
    ListedCopy(Box<Signed<SegmentRecord>>),
}

/// Says that the cluster at this position has lost a holder, and whether also shards that it cannot
/// copy from their twins.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Alert(pub(crate) Id, pub(crate) bool);

/// Tells a node at once of what it would otherwise learn by asking.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Ban(pub(crate) Signed<Eviction>);

/// Shows a member of a segment's home that everyone on its roster has their share.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Settle(pub(crate) Id, pub(crate) Vec<Signed<ShareReceipt>>);

/// Asks a node to read a segment and keep it in its cache. The reply's body is the segment, or the
/// run of blocks with this first and this count, and then the reply is their proof.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Relay {
    pub(crate) record: Signed<SegmentRecord>,
    pub(crate) blocks: Option<(u32, u32)>,
}

/// Tells a member of a segment's home that the caller has it in its cache.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Cached(pub(crate) Id);

/// Asks which node last said so.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetReader(pub(crate) Id);

/// Asks the holder of the shard at `index` for its block toward the `lost` one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetHelp {
    pub(crate) segment: Id,
    pub(crate) index: u32,
    pub(crate) lost: u32,
}
