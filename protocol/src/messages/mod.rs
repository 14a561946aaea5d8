//! Every request that a node serves, with the type of its reply.
//!
//! A frame has a head and a body. The head of a request is the protocol version and an
//! [`Envelope`]. The head of a reply is the protocol version, a [`Stamp`] and a result. The body is
//! bulk data. Every request is safe to deliver twice.

mod report;
mod requests;
mod table;

pub use self::report::{
    Attendance, COUNT_TIMEOUT, NodeReport, Offence, RepairCounts, Risk, Suspicion,
};
pub use self::requests::{
    Agreement, Attestation, Attested, CallBack, Challenge, CheckFact, CheckRecord, Collect,
    ConfirmPlacement, Disperse, GetBlocks, GetBody, GetCopy, GetGenesis, GetHead, GetHoldings,
    GetReader, GetRecord, GetRepairBlock, GetReport, GetRisk, GetSample, GetShards, GetSnapshot,
    GetUploadOutcomes, GetViews, Heights, Offer, Ping, Poll, PollReply, Pong, Prove, PushEviction,
    ReadCatalog, Relay, ReportCached, ReportFork, ReportLoss, ReportSuspect, SignReconfiguration,
    SignReseating, SignResolution, SnapshotPage, Stamp, StoreCopy, StoreShare, Submit, Submitted,
    Vouch,
};
pub use self::table::{
    Audience, BULK, Call, CatalogUse, Envelope, Handle, MAX_ITEMS, MESSAGES_PER_CALL,
    PROTOCOL_VERSION, QUICK, Request,
};
