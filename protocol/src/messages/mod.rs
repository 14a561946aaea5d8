//! Every request that a node serves, with the type of its reply.
//!
//! A frame has a head and a body. The head of a request is a [protocol level](crate::levels) and an
//! [`Envelope`]. The head of a reply is [`PROTOCOL_VERSION`], a [`Stamp`] and a result. The body is
//! bulk data. Every request is safe to deliver twice.
//!
//! A request is sent at level 1 unless it carries something of a higher level. If the reply would
//! need a higher level than the request had, the node refuses and names that level.

mod admin;
mod clock;
mod erasure;
mod placement;
mod relays;
mod report;
mod requests;
mod table;

pub use self::admin::{
    GetLevels, GetQuota, GetSettings, GetUsage, Inspection, Levels, OwnerRow, PushDeclarations,
    PushSettings, QuotaUse, SignUpgrade,
};
pub use self::clock::ReadClock;
pub use self::erasure::{GetBadEncodings, GetShardBlocks, RebuildShards, ReportAbandoned};
pub use self::placement::{GetLoad, GetSiteRisk, GetTraits, Load, SignedTraits, SiteRisk};
pub use self::relays::{
    Attach, Attached, CallAnyWay, CallSource, Credential, Exposure, GetReach, Introduce,
    Introduction, LocalAddresses, Meet, Meeting, ReachReport,
};
pub use self::report::{
    Attendance, COUNT_TIMEOUT, NodeReport, Offence, RepairCounts, Risk, Suspicion,
};
pub use self::requests::{
    Agreement, Attestation, Attested, CallBack, Challenge, CheckFact, CheckRecord, Collect,
    ConfirmPlacement, Disperse, GetBlocks, GetBody, GetCopy, GetGenesis, GetHead, GetHoldings,
    GetReader, GetRecord, GetRepairBlock, GetReport, GetRisk, GetSample, GetShards, GetSnapshot,
    GetUploadOutcomes, GetViews, Heights, Offer, Ping, Poll, PollReply, Pong, Prove, PushEviction,
    ReadCatalog, Relay, ReportCached, ReportFork, ReportLoss, ReportRival, ReportSuspect,
    SignReconfiguration, SignReseating, SignResolution, SnapshotPage, Stamp, StoreCopy, StoreShare,
    Submit, Submitted, Vouch,
};
pub use self::table::{
    Audience, BULK, Call, CatalogUse, Envelope, Handle, MAX_ITEMS, MESSAGES_PER_CALL,
    PROTOCOL_VERSION, QUICK, Request,
};
