//! Every request that a node serves, with the type of its reply.
//!
//! A frame's head is the protocol version and then an [`Envelope`], or in a reply a [`Stamp`] and a
//! result. Its body is bulk data. Every request is safe to deliver twice.

use std::time::Duration;

use bytes::Bytes;
use datacube_codec::Hash;
use datacube_consensus::{Certificate, Message};
use datacube_overlay::{
    Address, Application, Genesis, Id, NetworkId, PublicKey, Signable, Signature, Signed,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Refusal;
use crate::catalog::{Answer, Query};
use crate::network::Link;
use crate::records::{SegmentRecord, ShardReceipt};

pub(crate) const PROTOCOL_VERSION: u16 = 1;
/// The most segments or bodies that one request may ask about.
pub(crate) const MAX_ITEMS: usize = 256;

/// With the largest cluster and the longest addresses, this many views still fit in a frame.
pub(crate) const VIEWS_PER_REPLY: usize = 16;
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
    /// The caller knows of decisions up to here, and the node should catch up before it answers.
    pub(crate) min_height: u64,
    /// Lets a stranger make the few requests that joining takes.
    pub(crate) application: Option<Box<Application>>,
    pub(crate) request: Request,
}

/// Where the node stood when it replied. It has durably committed this much.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) height: u64,
    pub(crate) epoch: u64,
    pub(crate) roles_epoch: u64,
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
    Ping -> (), QUICK;
    GetGenesis -> Genesis, QUICK;
    GetViews -> Vec<Link>, QUICK;
    GetReport -> NodeReport, QUICK;
    Vouch -> Signature, QUICK;
    Agreement -> (), QUICK;
    GetSnapshot -> SnapshotPage, AGREED;
    Submit -> Submitted, AGREED;
    Ask -> Attested, AGREED;
    StoreCopy -> Signature, BULK;
    Disperse -> Vec<Signed<ShardReceipt>>, BULK;
    StoreShards -> Signed<ShardReceipt>, BULK;
    GetRecords -> Vec<Signed<SegmentRecord>>, QUICK;
    GetCopy -> (), BULK;
    GetBlocks -> Vec<Hash>, BULK;
    GetShards -> Vec<u32>, BULK;
    GetBody -> (), QUICK;
    GetHoldings -> Vec<Holding>, QUICK;
    Confirm -> Holding, AGREED;
}

/// Shows that the caller is up. From a member, it also says how far it has committed, and where it
/// can be reached if the view does not know yet.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ping {
    pub(crate) height: u64,
    pub(crate) address: Option<Address>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetGenesis;

/// Asks for the next few views after this epoch.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetViews(pub(crate) u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetReport;

/// What a node says about itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// How many batches of the log it has committed.
    pub height: u64,
    /// The core member that it expects to propose the next.
    pub proposer: PublicKey,
    /// The size of its store.
    pub used_bytes: u64,
    /// The most that it will store, if there is a limit.
    pub capacity_bytes: Option<u64>,
    /// Whether it may still have data to fetch or to hand over.
    pub is_moving_data: bool,
    /// Agreement messages sent since it started.
    pub agreement_messages: u64,
    /// Members that it has caught signing conflicting votes.
    pub equivocators: Vec<PublicKey>,
}

/// Asks a core member to sign the envelope's application, if the invitation is still good.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Vouch;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Agreement(pub(crate) Vec<Message>);

/// Asks for a page of the catalog: the first, or the one at this height after this key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetSnapshot(pub(crate) Option<(u64, Bytes)>);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotPage {
    pub(crate) tip: Certificate,
    pub(crate) entries: Vec<(Bytes, Bytes)>,
    pub(crate) more: bool,
}

/// Offers an operation, and waits until the member has it in its catalog.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Submit(pub(crate) Bytes);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Submitted {
    /// Whether a spare has it too, or the cluster has no spare.
    pub(crate) is_registered: bool,
}

/// Asks a question of the catalog. The reply's body is that of an inline object, if it was asked
/// for and the member has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Ask {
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

/// Gives a core member a segment, in the body, and asks for a copy receipt.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StoreCopy(pub(crate) Signed<SegmentRecord>);

/// Asks a core member to send a segment's shards to their holders, and to pass back their receipts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Disperse(pub(crate) Id);

/// Gives a holder these shards, end to end in the body.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StoreShards {
    pub(crate) segment: Id,
    pub(crate) indices: Vec<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetRecords(pub(crate) Vec<Id>);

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
pub(crate) struct GetBody(pub(crate) Id);

/// Something that nodes hold beside the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Item {
    Segment(Id),
    /// The body of an inline object.
    Body(Id),
}

/// What one node has, or should have, of an [`Item`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub(crate) is_whole: bool,
    pub(crate) shards: Vec<u32>,
}

impl Holding {
    pub(crate) const WHOLE: Self = Self { is_whole: true, shards: Vec::new() };

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What this has and `other` lacks.
    pub(crate) fn without(&self, other: &Self) -> Self {
        let shards = self.shards.iter().copied().filter(|index| !other.shards.contains(index));
        Self { is_whole: self.is_whole && !other.is_whole, shards: shards.collect() }
    }
}

/// Asks what a node has of each item, by its index alone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GetHoldings(pub(crate) Vec<Item>);

/// Asks what a node has of an item, read back and flushed, while these roles hold.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Confirm {
    pub(crate) item: Item,
    pub(crate) roles_epoch: u64,
}

#[cfg(test)]
mod tests {
    use datacube_consensus::{Batch, BatchId, Claim, LogId, Members, Signer, Step};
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
        let requests: [Request; 6] = [
            Ping { height: 7, address: Some("a:1".parse().unwrap()) }.into(),
            Agreement(messages).into(),
            Ask {
                query: Query::Name("b/k".parse().unwrap()),
                nonce: [8; 16],
                at: Some(9),
                wants_body: true,
            }
            .into(),
            StoreShards { segment: id, indices: vec![1, 2] }.into(),
            GetBlocks { segment: id, first: 3, count: 4 }.into(),
            Confirm { item: Item::Body(id), roles_epoch: 10 }.into(),
        ];
        let mut all = encode_versioned(
            PROTOCOL_VERSION,
            &(Stamp { height: 1, epoch: 3, roles_epoch: 2 }, Err::<(), _>(Refusal::Disk)),
        );
        assert_eq!(
            format!("{all:x?}"),
            "[1, 0, 1, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, f, 0, 0, 0]"
        );
        for request in requests {
            let envelope =
                Envelope { network: NetworkId([5; 32]), min_height: 6, application: None, request };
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
        assert_eq!(format!("{:.16}", Id::of(&all)), "2d4bf9cf1e0f5510");
    }
}
