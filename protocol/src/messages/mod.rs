//! Every request that a node serves, with the type of its reply.
//!
//! A frame's head is the protocol version and then an [`Envelope`], or in a reply a [`Stamp`] and a
//! result. Its body is bulk data. Every request is safe to deliver twice.

mod report;
mod requests;
mod table;

pub use self::report::{
    Attendance, COUNT_PATIENCE, NodeReport, Offence, RepairCounts, Risk, Suspicion,
};
pub use self::requests::{
    Accuse, Agreement, Alert, Ask, Attestation, Attested, Ban, Cached, CallBack, Challenge,
    Collect, Concur, Disperse, Endorse, Expose, GetBlocks, GetBody, GetCopy, GetFates, GetGenesis,
    GetHead, GetHelp, GetHoldings, GetReader, GetRecord, GetReport, GetRisk, GetSample, GetShards,
    GetSnapshot, GetViews, Heights, Inquire, Offer, Ping, Poll, Pong, Prove, Relay, Reseat, Settle,
    SnapshotPage, Stamp, Stance, StoreCopy, StoreShare, Submit, Submitted, Vouch, Witness,
};
pub use self::table::{
    BULK, Call, Envelope, MAX_ITEMS, MESSAGES_PER_CALL, PROTOCOL_VERSION, QUICK, Request,
};
