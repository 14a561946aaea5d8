//! The table of requests: each one's number, reply, timeout and audience, and the catalog it needs.

use std::time::Duration;

use datacube_codec::Hash;
use datacube_consensus::Certificate;
use datacube_overlay::{Genesis, Id, NetworkId, PublicKey, Signature, Signed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::CatalogUse::{AsIs, CaughtUp, Unused};
use super::admin::*;
use super::clock::ReadClock;
use super::erasure::*;
use super::placement::*;
use super::relays::*;
use super::report::{NodeReport, Risk};
use super::requests::*;
use crate::catalog::Vouching;
use crate::records::{
    ClockReading, Holding, SegmentRecord, SettingsRecord, ShareReceipt, UploadOutcome,
};
use crate::views::Link;

/// The number at the start of every reply, and of a request at level 1.
pub const PROTOCOL_VERSION: u16 = 1;
/// The most segments or bodies that one request may ask about.
pub const MAX_ITEMS: usize = 256;

/// The most consensus messages in one request.
pub const MESSAGES_PER_CALL: usize = 64;

/// The timeout of a small request. It is long enough for any node that is up.
pub const QUICK: Duration = Duration::from_secs(10);
/// The timeout of a request that may wait for consensus. It is longer than a node waits before it
/// reports that consensus has stalled.
const AGREED: Duration = Duration::from_secs(30);
/// The timeout of a bulk transfer, long enough for a segment on a slow, shared link. The transport
/// notices a dead peer sooner, and a slow peer is raced against another.
pub const BULK: Duration = Duration::from_secs(300);

/// A request, with the fields that every request carries.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub network: NetworkId,
    /// The height that the caller has seen in the log that owns the request's position. The node
    /// should catch up to this height before it answers.
    pub min_height: u64,
    /// If the caller is a node: its id, and the epoch of a view in which it is a member.
    pub sender: Option<(Id, u64)>,
    pub request: Request,
}

/// A request, with the type of its reply.
pub trait Call: Into<Request> + Clone + Send + Sync + 'static {
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

/// Who may make a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Anyone who knows the network's id. Invited newcomers and returning nodes use these requests
    /// to join.
    Anyone,
    OwnersAndNodes,
    Nodes,
}

/// Which catalog a request is served from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CatalogUse {
    /// The request needs no catalog.
    Unused,
    /// The catalog for this position, however far behind the node may be.
    AsIs(Id),
    /// The catalog for this position, once the node has reached the height that the caller saw.
    CaughtUp(Id),
}

impl CatalogUse {
    pub fn position(self) -> Option<Id> {
        match self {
            Unused => None,
            AsIs(position) | CaughtUp(position) => Some(position),
        }
    }
}

/// A handler for requests of type `C`. See [`Request::dispatch`].
pub trait Handle<C, Output> {
    fn handle(self, request: C) -> Output;
}

macro_rules! requests {
    ($(
        $number:literal $name:ident -> $reply:ty, $timeout:ident, $audience:ident
        $(, |$request:ident| $catalog:expr)?;
    )*) => {
        /// Any request. There is one variant for each row of the table.
        #[derive(Debug, Serialize, Deserialize)]
        pub enum Request {
            $($name($name),)*
        }

        // The encoding numbers a variant by its place, so a row must never move.
        const _: () = {
            enum Place {
                $($name,)*
            }
            $(assert!(Place::$name as u32 == $number, "a request's number is its place in the table");)*
        };

        impl Request {
            /// Its name, for logs.
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$name(_) => stringify!($name),)*
                }
            }

            /// How long its caller waits for a reply.
            pub fn timeout(&self) -> Duration {
                match self {
                    $(Self::$name(_) => $timeout,)*
                }
            }

            pub fn audience(&self) -> Audience {
                match self {
                    $(Self::$name(_) => Audience::$audience,)*
                }
            }

            pub fn catalog_use(&self) -> CatalogUse {
                match self {
                    $($(Self::$name($request) => $catalog,)?)*
                    _ => Unused,
                }
            }

            /// Passes the request to `handler`, which must take every kind. So a node does not
            /// compile until it serves each row of the table.
            pub fn dispatch<H, Output>(self, handler: H) -> Output
            where
                $(H: Handle<$name, Output>,)*
            {
                match self {
                    $(Self::$name(request) => handler.handle(request),)*
                }
            }
        }

        $(
            impl Call for $name {
                type Reply = $reply;
            }

            impl From<$name> for Request {
                fn from(request: $name) -> Self {
                    Self::$name(request)
                }
            }
        )*
    };
}

impl Request {
    /// Whether its reply has records, and so may need the protocol level of their class.
    pub fn returns_records(&self) -> bool {
        matches!(
            self,
            Self::ReadCatalog(_)
                | Self::GetRecord(_)
                | Self::GetSample(_)
                | Self::GetUploadOutcomes(_)
        )
    }
}

// Each row has the request's number, its type, its reply, its timeout and its audience. Last comes
// the catalog that it is served from, if it needs one. New rows go at the end.
requests! {
    0 Ping -> Pong, QUICK, Anyone;
    1 GetGenesis -> Genesis, QUICK, Anyone;
    // A node that is behind catches up by fetching views, so this request must not wait for the
    // serving node to catch up.
    2 GetViews -> (Vec<Link>, bool), QUICK, Anyone, |it| AsIs(it.toward);
    3 GetReport -> NodeReport, QUICK, OwnersAndNodes;
    4 Vouch -> Vouching, AGREED, Anyone, |it| CaughtUp(it.stage.position(&it.application));
    5 Agreement -> (), QUICK, Nodes;
    6 GetSnapshot -> SnapshotPage, AGREED, Nodes;
    // An operation carries its own authority, which the handler checks.
    7 Submit -> Submitted, AGREED, Anyone, |it| CaughtUp(it.position);
    // A caller that asks a witness may have got its height from the very voters that it doubts, so
    // the witness does not wait to reach that height.
    8 ReadCatalog -> Attested, AGREED, OwnersAndNodes,
        |it| if it.is_for_witness { AsIs(it.position) } else { CaughtUp(it.position) };
    9 StoreCopy -> Signature, BULK, OwnersAndNodes, |it| CaughtUp(it.0.unverified().key);
    10 Disperse -> Vec<Signed<ShareReceipt>>, BULK, OwnersAndNodes, |it| CaughtUp(it.segment);
    11 StoreShare -> Signed<ShareReceipt>, BULK, OwnersAndNodes;
    // A holder that does not follow the catalog has the record beside its shards.
    12 GetRecord -> Signed<SegmentRecord>, QUICK, OwnersAndNodes, |it| AsIs(it.0);
    13 GetCopy -> (), BULK, OwnersAndNodes;
    14 GetBlocks -> Vec<Hash>, BULK, OwnersAndNodes;
    15 GetShards -> Vec<u32>, BULK, OwnersAndNodes;
    16 GetBody -> (), QUICK, OwnersAndNodes;
    17 GetHoldings -> Vec<Holding>, QUICK, OwnersAndNodes;
    18 Offer -> (), BULK, OwnersAndNodes,
        |it| if it.record.is_none() { CaughtUp(it.item.position()) } else { Unused };
    19 SignReconfiguration -> Signature, QUICK, Nodes, |it| CaughtUp(it.0.position);
    20 CheckFact -> bool, QUICK, Nodes, |it| CaughtUp(it.0.position());
    21 Poll -> PollReply, QUICK, Anyone;
    22 SignReseating -> Signature, QUICK, Nodes;
    23 CheckRecord -> Signature, BULK, OwnersAndNodes, |it| CaughtUp(it.0.unverified().key);
    24 GetUploadOutcomes -> Vec<Option<UploadOutcome>>, QUICK, OwnersAndNodes,
        |it| it.0.first().map_or(Unused, |upload| CaughtUp(upload.bucket));
    25 SignResolution -> Signature, AGREED, Nodes, |it| CaughtUp(it.0.position);
    26 Collect -> (), BULK, Nodes;
    27 Prove -> Vec<Option<Vec<Hash>>>, BULK, OwnersAndNodes;
    28 GetSample -> Signed<SegmentRecord>, QUICK, Nodes;
    29 GetHead -> Certificate, QUICK, Nodes, |it| AsIs(it.0);
    30 ReportSuspect -> (), QUICK, Nodes;
    31 ReportLoss -> (), QUICK, Nodes;
    32 PushEviction -> (), QUICK, Anyone;
    33 ReportFork -> (), QUICK, Nodes;
    34 ConfirmPlacement -> (), QUICK, Nodes, |it| CaughtUp(it.0);
    35 Relay -> Vec<Hash>, BULK, OwnersAndNodes;
    36 ReportCached -> (), QUICK, Nodes;
    37 GetReader -> Option<Id>, QUICK, OwnersAndNodes;
    38 GetRepairBlock -> (), BULK, Nodes;
    39 GetRisk -> Risk, QUICK, OwnersAndNodes;
    40 CallBack -> bool, QUICK, OwnersAndNodes;
    41 GetLevels -> Levels, QUICK, OwnersAndNodes;
    42 GetSettings -> Option<Signed<SettingsRecord>>, QUICK, OwnersAndNodes;
    43 PushSettings -> (), QUICK, Anyone;
    44 SignUpgrade -> Signature, AGREED, Nodes;
    45 PushDeclarations -> (), QUICK, Anyone;
    46 GetTraits -> SignedTraits, QUICK, OwnersAndNodes;
    47 GetQuota -> Option<QuotaUse>, QUICK, OwnersAndNodes;
    48 GetUsage -> Vec<(PublicKey, OwnerRow)>, BULK, OwnersAndNodes;
    49 GetLoad -> Load, QUICK, OwnersAndNodes;
    50 GetSiteRisk -> SiteRisk, QUICK, OwnersAndNodes;
    51 ReportRival -> (), QUICK, Nodes;
    52 GetShardBlocks -> Vec<Hash>, BULK, OwnersAndNodes;
    53 RebuildShards -> (), BULK, Nodes;
    54 ReportAbandoned -> (), AGREED, Nodes, |it| CaughtUp(it.0.unverified().key);
    55 GetBadEncodings -> Vec<Id>, QUICK, OwnersAndNodes;
    56 Attach -> Attached, QUICK, Nodes;
    // It carries a credential, which the handler checks.
    57 Introduce -> Introduction, QUICK, Anyone;
    58 Meet -> LocalAddresses, QUICK, Nodes;
    59 CallSource -> bool, QUICK, Nodes;
    60 CallAnyWay -> bool, QUICK, Nodes;
    61 GetReach -> ReachReport, QUICK, OwnersAndNodes;
    62 ReadClock -> ClockReading, QUICK, OwnersAndNodes, |it| CaughtUp(it.position);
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
