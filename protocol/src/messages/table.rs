//! The list of requests.

use std::time::Duration;

use datacube_codec::Hash;
use datacube_consensus::Certificate;
use datacube_overlay::{Genesis, Id, NetworkId, Signature, Signed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::report::{NodeReport, Risk};
use super::requests::*;
use crate::catalog::Vouching;
use crate::records::{Holding, SegmentRecord, ShareReceipt, UploadOutcome};
use crate::views::Link;

pub const PROTOCOL_VERSION: u16 = 1;
/// The most segments or bodies that one request may ask about.
pub const MAX_ITEMS: usize = 256;

/// The most agreement messages that travel together.
pub const MESSAGES_PER_CALL: usize = 64;

/// Long enough for any node that is up.
pub const QUICK: Duration = Duration::from_secs(10);
/// Longer than a node waits for agreement before saying that it has stalled.
const AGREED: Duration = Duration::from_secs(30);
/// Long enough for a segment on a slow, shared link. A dead peer is noticed sooner by the
/// transport, and a slow one is raced.
pub const BULK: Duration = Duration::from_secs(300);

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub network: NetworkId,
    /// The caller knows of decisions up to here in the log that owns the request's position, and
    /// the node should catch up before it answers.
    pub min_height: u64,
    /// From a node: its id, and the epoch of a view in which it is a member.
    pub sender: Option<(Id, u64)>,
    pub request: Request,
}

pub trait Call: Into<Request> + Clone + Send + Sync + 'static {
    type Reply: Serialize + DeserializeOwned + Send + 'static;
    const TIMEOUT: Duration;
}

macro_rules! requests {
    ($($name:ident -> $reply:ty, $timeout:ident;)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        pub enum Request {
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
    ReadCatalog -> Attested, AGREED;
    StoreCopy -> Signature, BULK;
    Disperse -> Vec<Signed<ShareReceipt>>, BULK;
    StoreShare -> Signed<ShareReceipt>, BULK;
    GetRecord -> Signed<SegmentRecord>, QUICK;
    GetCopy -> (), BULK;
    GetBlocks -> Vec<Hash>, BULK;
    GetShards -> Vec<u32>, BULK;
    GetBody -> (), QUICK;
    GetHoldings -> Vec<Holding>, QUICK;
    Offer -> (), BULK;
    SignReconfiguration -> Signature, QUICK;
    CheckFact -> bool, QUICK;
    Poll -> PollReply, QUICK;
    SignReseating -> Signature, QUICK;
    CheckRecord -> Signature, BULK;
    GetUploadOutcomes -> Vec<Option<UploadOutcome>>, QUICK;
    SignResolution -> Signature, AGREED;
    Collect -> (), BULK;
    Prove -> Vec<Option<Vec<Hash>>>, BULK;
    GetSample -> Signed<SegmentRecord>, QUICK;
    GetHead -> Certificate, QUICK;
    ReportSuspect -> (), QUICK;
    ReportLoss -> (), QUICK;
    PushEviction -> (), QUICK;
    ReportFork -> (), QUICK;
    ConfirmPlacement -> (), QUICK;
    Relay -> Vec<Hash>, BULK;
    ReportCached -> (), QUICK;
    GetReader -> Option<Id>, QUICK;
    GetRepairBlock -> (), BULK;
    GetRisk -> Risk, QUICK;
    CallBack -> bool, QUICK;
}

impl Request {
    /// The position whose catalog it is served from, if it needs one.
    pub fn position(&self) -> Option<Id> {
        match self {
            Self::GetViews(request) => Some(request.toward),
            Self::Vouch(request) => Some(request.stage.position(&request.application)),
            Self::Submit(request) => Some(request.position),
            Self::ReadCatalog(request) => Some(request.position),
            Self::StoreCopy(request) => Some(request.0.unverified().key),
            Self::Disperse(request) => Some(request.segment),
            Self::GetRecord(request) => Some(request.0),
            Self::Offer(request) => request.record.is_none().then(|| request.item.position()),
            Self::ConfirmPlacement(request) => Some(request.0),
            Self::SignReconfiguration(request) => Some(request.0.position),
            Self::CheckFact(request) => Some(request.0.position()),

            Self::CheckRecord(request) => Some(request.0.unverified().key),
            Self::GetUploadOutcomes(request) => request.0.first().map(|upload| upload.bucket),
            Self::SignResolution(request) => Some(request.0.position),
            Self::GetHead(request) => Some(request.0),
            _ => None,
        }
    }

    /// Whether the node should first get as far in that catalog's log as the caller has seen.
    pub fn waits_for_caller(&self) -> bool {
        match self {
            // Views are how a node that is behind stops being so, and records also come with shards.
            Self::GetViews(_) | Self::GetRecord(_) | Self::GetHead(_) => false,
            // The caller may have its height from the very voters that it doubts.
            Self::ReadCatalog(request) => !request.is_for_witness,
            other => other.position().is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use datacube_consensus::{Batch, BatchId, Claim, LogId, Members, Message, Signer, Step};
    use datacube_overlay::Term;
    use datacube_overlay::encoding::{decode_versioned, encode_versioned};

    use super::*;
    use crate::catalog::{Fact, Query};
    use crate::error::Refusal;
    use crate::messages::requests::Stamp;
    use crate::records::{BodyKey, Item};

    /// Nodes of different releases stop understanding each other if these ever change.
    #[test]
    fn golden_bytes_pin_the_requests_and_replies() {
        let id = Id([1; 32]);
        let signer = Signer::new(LogId([2; 32]), &[3; 32]);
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
        let log = LogId([2; 32]);
        let body = BodyKey {
            name: "b/k".parse().unwrap(),
            era: Default::default(),
            version: 1,
            owner: datacube_overlay::PublicKey([3; 32]),
        };
        let requests: [Request; 7] = [
            Ping { heights: vec![(log, 7)], address: Some("a:1".parse().unwrap()) }.into(),
            Agreement(log, messages).into(),
            ReadCatalog {
                position: id,
                query: Query::Name(body.name.clone()),
                nonce: [8; 16],
                at: Some(9),
                wants_body: true,
                is_for_witness: false,
            }
            .into(),
            GetViews { toward: id, term: Term([2; 32]), epoch: 3 }.into(),
            GetBlocks { segment: id, first: 3, count: 4 }.into(),
            CheckFact(Fact::Replaced(body.clone())).into(),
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
        assert_eq!(format!("{:.16}", Id::of(&all)), "199f9304af20576e");
    }
}
