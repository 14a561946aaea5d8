//! Every request that a node serves, with the type of its reply.
//!
//! A frame's head is the protocol version and then an [`Envelope`], or in a reply a [`Stamp`] and a
//! result. Its body is bulk data. Every request is safe to deliver twice.

use std::time::Duration;

use bytes::Bytes;
use datacube_codec::Hash;
use datacube_consensus::{Certificate, LogId, Message};
use datacube_overlay::{
    Address, Application, Contact, Genesis, Id, NetworkId, Signable, Signature, Signed, Term,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::NodeReport;
use crate::Refusal;
use crate::catalog::{Answer, Fact, Motion, Query, Stage, Vote, Vouching};
use crate::network::Link;
use crate::records::{BodyKey, Holding, Item, SegmentRecord, ShardReceipt};

pub(crate) const PROTOCOL_VERSION: u16 = 1;
/// The most segments or bodies that one request may ask about.
pub(crate) const MAX_ITEMS: usize = 256;

/// The most agreement messages that travel together.
pub(crate) const MESSAGES_PER_CALL: usize = 64;

/// Long enough for any node that is up.
const QUICK: Duration = Duration::from_secs(10);
/// Longer than a node waits for agreement before saying that it has stalled.
const AGREED: Duration = Duration::from_secs(30);
/// Long enough for a segment on a slow, shared link. A dead peer is noticed sooner by the
/// transport, and a slow one is raced.
pub(crate) const BULK: Duration = Duration::from_secs(300);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) network: NetworkId,
    /// The caller knows of decisions up to here in the log that owns the request's position, and
    /// the node should catch up before it answers.
    pub(crate) min_height: u64,
    /// From a node: its id, and the epoch of a view in which it is a member.
    pub(crate) sender: Option<(Id, u64)>,
    pub(crate) request: Request,
}

/// Where the node stood when it replied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    /// The request's position, or else the node's own id.
    pub(crate) position: Id,
    /// Of the latest view that the node can prove for that position.
    pub(crate) epoch: u64,
    /// Of the catalog that it answered from, if it has one for that position.
    pub(crate) term: Option<Term>,
    /// It has durably committed this much of that catalog's log.
    pub(crate) height: u64,
}

pub(crate) trait Call: Into<Request> + Clone + Send + Sync + 'static {
    type Reply: Serialize + DeserializeOwned + Send + 'static;
    const TIMEOUT: Duration;
}

macro_rules! requests {
    ($($name:ident -> $reply:ty, $timeout:ident;)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        pub(crate) enum Request {
            $($name($name),)*
        }
        $(
            impl Call for $name {
                type Reply = $reply;
                const TIMEOUT: Duration = $timeout;
            }

            impl From<$name> for Request {
                fn from(request: $name) -> Self {
                    Self::$name(request)
                }
            }
        )*
    };
}

requests! {
    Ping -> Pong, QUICK;
    GetGenesis -> Genesis, QUICK;
    GetViews -> (Vec<Link>, bool), QUICK;
    GetReport -> NodeReport, QUICK;
    Vouch -> Vouching, AGREED;
    Agreement -> (), QUICK;
    GetSnapshot -> SnapshotPage, AGREED;
    Submit -> Submitted, AGREED;
    Ask -> Attested, AGREED;
    StoreCopy -> Signature, BULK;
    Disperse -> Vec<Signed<ShardReceipt>>, BULK;
    StoreShards -> Signed<ShardReceipt>, BULK;
    GetRecord -> Signed<SegmentRecord>, QUICK;
    GetCopy -> (), BULK;
    GetBlocks -> Vec<Hash>, BULK;
    GetShards -> Vec<u32>, BULK;
    GetBody -> (), QUICK;
    GetHoldings -> Vec<Holding>, QUICK;
    Offer -> (), BULK;
    Endorse -> Signature, QUICK;
    Inquire -> bool, QUICK;
}

impl Request {
    /// The position whose catalog it is served from, if it needs one.
    pub(crate) fn position(&self) -> Option<Id> {
        match self {
            Self::GetViews(request) => Some(request.toward),
            Self::Vouch(request) => Some(request.stage.position(&request.application)),
            Self::Submit(request) => Some(request.position),
            Self::Ask(request) => Some(request.position),
            Self::StoreCopy(request) => Some(request.0.unverified().key),
            Self::Disperse(request) => Some(request.segment),
            Self::GetRecord(request) => Some(request.0),
            Self::Offer(request) => request.holding.is_whole.then(|| request.item.position()),
            Self::Endorse(request) => Some(request.0.position),
            Self::Inquire(request) => Some(request.0.position()),
            _ => None,
        }
    }
}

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
    pub(crate) certificate: Certificate,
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

/// Gives a holder these shards, end to end in the body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StoreShards {
    pub(crate) record: Signed<SegmentRecord>,
    /// They show the record to be genuine. If they are out of date, the holder asks the home.
    pub(crate) receipts: Vec<Vote>,
    pub(crate) indices: Vec<u32>,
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
    /// For shards, since their keeper does not have the home's catalog.
    pub(crate) record: Option<Box<Signed<SegmentRecord>>>,
    /// The caller is about to drop its own, so the node must read its share back and flush it.
    pub(crate) is_handover: bool,
}

#[cfg(test)]
mod tests {
    use datacube_consensus::{Batch, BatchId, Claim, Members, Signer, Step};
    use datacube_overlay::encoding::{decode_versioned, encode_versioned};

    use super::*;

    /// Nodes of different releases stop understanding each other if these ever change.
    #[test]
    fn golden_bytes_pin_the_requests_and_replies() {
        let (id, signer) = (Id([1; 32]), Signer::new(LogId([2; 32]), &[3; 32]));
        let members = Members::new([signer.key()]).unwrap();
        let batch = Batch::new(
            1,
            BatchId([4; 32]),
            signer.key(),
            vec!["op".into()],
            "summary".into(),
            members,
        );
        let claim = Claim {
            height: 1,
            round: 2,
            step: Step::Propose,
            batch: Some(batch.header.id()),
            valid_round: None,
        };
        let messages = vec![
            Message::Proposal(signer.sign(claim), batch),
            Message::Status { height: 5, reply: true },
            Message::Cut(6),
        ];
        let (log, body) = (LogId([2; 32]), BodyKey { name: "b/k".parse().unwrap(), version: 1 });
        let requests: [Request; 7] = [
            Ping { heights: vec![(log, 7)], address: Some("a:1".parse().unwrap()) }.into(),
            Agreement(log, messages).into(),
            Ask {
                position: id,
                query: Query::Name(body.name.clone()),
                nonce: [8; 16],
                at: Some(9),
                wants_body: true,
            }
            .into(),
            GetViews { toward: id, term: Term([2; 32]), epoch: 3 }.into(),
            GetBlocks { segment: id, first: 3, count: 4 }.into(),
            Inquire(Fact::Replaced(body.clone())).into(),
            Offer {
                item: Item::Body(body),
                holding: Holding::WHOLE,
                record: None,
                is_handover: true,
            }
            .into(),
        ];
        let stamp = Stamp { position: id, epoch: 3, term: None, height: 1 };
        let mut all = encode_versioned(PROTOCOL_VERSION, &(stamp, Err::<(), _>(Refusal::Disk)));
        assert_eq!(
            format!("{:x?}", &all[34..]),
            "[3, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, f, 0, 0, 0]"
        );
        for request in requests {
            let envelope = Envelope {
                network: NetworkId([5; 32]),
                min_height: 6,
                sender: Some((id, 7)),
                request,
            };
            let head = encode_versioned(PROTOCOL_VERSION, &envelope);
            assert!(decode_versioned::<Envelope>(PROTOCOL_VERSION, &head).is_ok());
            assert!(
                (0..head.len()).all(|cut| decode_versioned::<Envelope>(
                    PROTOCOL_VERSION,
                    &head[..cut]
                )
                .is_err())
            );
            all.extend(head);
        }
        assert_eq!(format!("{:.16}", Id::of(&all)), "f5fa8c000e885815");
    }
}
