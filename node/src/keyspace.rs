//! How a node divides its one store. Sharing it lets a decision, its effects and the emptying of
//! the write-ahead log be one atomic write, and lets everything share a flush.

use datacube_consensus::LogId;
use datacube_overlay::{Id, PublicKey, Term, encoding};
use datacube_storage::Error;
use serde::de::DeserializeOwned;

use crate::records::BodyKey;

/// The format of everything in the store. It is written in the [`NETWORK`] record.
pub(crate) const FORMAT_VERSION: u16 = 1;

/// The id of the network that the store belongs to.
pub(crate) const NETWORK: &[u8] = b"N";
/// How well each of the other members has been answering.
pub(crate) const ATTENDANCE: &[u8] = b"P";
pub(crate) const CATALOG: u8 = b'C';
pub(crate) const EVIDENCE: &[u8] = b"E";

// Each of these is followed by the id of a log.
/// Where the log and its catalog stand.
pub(crate) const TIP: u8 = b'T';
/// Present from when the store reports damage until the catalog is known to be whole.
pub(crate) const AUDIT_DUE: u8 = b'A';
pub(crate) const DECISIONS: u8 = b'D';
pub(crate) const WRITE_AHEAD_LOG: u8 = b'W';

pub(crate) const COPIES: u8 = b'c';
pub(crate) const BODIES: u8 = b'b';
/// The record of each segment that the node has shards of.
pub(crate) const RECORDS: u8 = b'r';

pub(crate) fn of_log(kind: u8, log: &LogId) -> Vec<u8> {
    [&[kind], &log.0[..]].concat()
}

/// The log that a key from [`of_log`] belongs to.
pub(crate) fn log_of(key: &[u8]) -> Option<LogId> {
    key.get(1..)?.first_chunk().copied().map(LogId)
}

pub(crate) fn decision(log: &LogId, height: u64) -> Vec<u8> {
    [&of_log(DECISIONS, log)[..], &height.to_be_bytes()].concat()
}

/// The start of the keys of the write-ahead log's records for `height`. Each ends in its number.
pub(crate) fn log_records(log: &LogId, height: u64) -> Vec<u8> {
    [&of_log(WRITE_AHEAD_LOG, log)[..], &height.to_be_bytes()].concat()
}

pub(crate) fn evidence(culprit: &PublicKey) -> Vec<u8> {
    [EVIDENCE, &culprit.0].concat()
}

/// The link that ended `term`. Links are kept outside the catalog and for ever, since views are
/// verified by them.
pub(crate) fn link(term: &Term) -> Vec<u8> {
    [&b"V"[..], &term.0].concat()
}

pub(crate) fn copy(segment: &Id) -> Vec<u8> {
    [&[COPIES], &segment.0[..]].concat()
}

pub(crate) fn body(key: &BodyKey) -> Vec<u8> {
    encoding::encode(&(BODIES, key))
}

pub(crate) fn record(segment: &Id) -> Vec<u8> {
    [&[RECORDS], &segment.0[..]].concat()
}

pub(crate) fn shards(segment: &Id) -> Vec<u8> {
    [&b"s"[..], &segment.0].concat()
}

pub(crate) fn shard(segment: &Id, index: u32) -> Vec<u8> {
    [&shards(segment)[..], &index.to_be_bytes()].concat()
}

/// The value under `key`, decoded.
pub(crate) fn load<T: DeserializeOwned>(
    reader: &dyn datacube_storage::Reader,
    key: &[u8],
) -> Result<Option<T>, Error> {
    let decode = |bytes: bytes::Bytes| encoding::decode(&bytes).map_err(|_| Error::Corrupt);
    reader.get(key)?.map(decode).transpose()
}
