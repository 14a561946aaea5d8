//! A Byzantine-tolerant log of your operations, as a plain state machine.
//!
//! A [`Replica`] has no sockets, disk or clock. Give it messages and the time, and perform the
//! [`Action`]s that it returns. Your [`Application`] says what operations mean and who the members
//! are. Each decided batch comes with a [`Certificate`] that anyone can check.
//!
//! With `3f + 1` members, of which at most `f` are faulty, honest replicas never decide
//! differently, however messages are lost, delayed or repeated. They keep deciding whenever a
//! quorum can talk. A crashed replica counts as honest if it restarts from its [`Record`]s. With
//! nothing to decide, replicas send no messages.
//!
//! Voting is Tendermint, as implemented by Malachite. This crate adds the rest: batching, waking,
//! timers, the write-ahead log, catch-up, and evidence of equivocation.
//!
//! ```
#![doc = include_str!("../examples/agree.rs")]
//! ```

mod application;
mod batch;
mod certificate;
mod engine;
mod error;
mod members;
mod message;
mod record;
mod replica;
mod statement;

pub use application::{Application, Outcome};
pub use batch::{
    Batch, BatchId, Header, MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, MAX_OPERATION_BYTES,
    MAX_SUMMARY_BYTES,
};
pub use bytes::Bytes;
pub use certificate::{Certificate, Decision};
pub use engine::Timing;
pub use error::Error;
pub use members::{MAX_MEMBERS, MemberKey, Members};
pub use message::Message;
pub use record::Record;
pub use replica::{Action, Replica, Start};
pub use statement::{Claim, Equivocation, LogId, Signer, Statement, Step};
