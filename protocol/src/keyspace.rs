//! How a node divides its one store. Sharing it lets a decision, its effects and the emptying of
//! the write-ahead log be one atomic write, and lets everything share a flush.

use datacube_consensus::LogId;
use datacube_overlay::{Id, NetworkId, PublicKey, Term, encoding};
use datacube_storage::{Error, Reader};
use serde::de::DeserializeOwned;

use crate::error;
use crate::records::{BodyKey, Item, Upload, VerifiedRecord};

/// The format of everything in the store. It is written in the [`NETWORK`] record.
pub const FORMAT_VERSION: u16 = 1;

/// The id of the network that the store belongs to.
pub const NETWORK: &[u8] = b"N";
/// What tells this store from the others that its node has had.
pub const STORE_ID: &[u8] = b"I";
/// How well each of the other members has been answering.
pub const FAILURE_DETECTOR: &[u8] = b"P";
/// How long each node that is watched has been of no use to its cluster, and whom it has lost.
pub const QUORUM_MONITOR: &[u8] = b"Q";
/// Present from when the store is new, or may have lost something unseen, until it has its share.
pub const REFILL: &[u8] = b"R";
/// How far the scrub has come.
pub const SCRUB: &[u8] = b"S";
pub const LINKS: u8 = b'V';
pub const CATALOG: u8 = b'C';
pub const EVIDENCE: &[u8] = b"E";

// Each of these is followed by the id of a log.
/// Where the log and its catalog stand.
pub const TIP: u8 = b'T';
/// A catalog that has been replaced, and not yet compared with what took its place.
pub const FORMER: u8 = b'F';
/// Present from when the store reports damage until the catalog is known to be whole.
pub const AUDIT_DUE: u8 = b'A';
pub const DECISIONS: u8 = b'D';
pub const WRITE_AHEAD_LOG: u8 = b'W';

pub const COPIES: u8 = b'c';
pub const BODIES: u8 = b'b';
pub const SHARDS: u8 = b's';
/// The segments of each upload, among those in [`RECORDS`].
pub const UPLOADS: u8 = b'u';
/// The record of each segment that the node has any part of.
pub const RECORDS: u8 = b'r';
/// Records from a peer's catalog, until the whole of it has been found genuine.
pub const STAGED_RECORDS: u8 = b'l';
/// The uploads that have ended, each with when to erase it, in milliseconds since 1970.
pub const DELAYED_DELETES: u8 = b'x';

/// The value under [`NETWORK`].
pub fn mark(network: &NetworkId) -> Vec<u8> {
    encoding::encode_versioned(FORMAT_VERSION, network)
}

/// The network that a store belongs to, unless it is empty or its mark has rotted. It fails for a store
/// of another format.
pub fn network_of(store: &dyn Reader) -> Result<Option<NetworkId>, error::Error> {
    let mark = store.get(NETWORK).ok().flatten();
    let network = mark.map(|mark| encoding::decode_versioned(FORMAT_VERSION, &mark)).transpose();
    network
        .map_err(|cause| error::Error::Setup(format!("this node's store cannot be read: {cause}")))
}

pub fn of_log(kind: u8, log: &LogId) -> Vec<u8> {
    [&[kind], &log.0[..]].concat()
}

/// The log that a key from [`of_log`] belongs to.
pub fn log_of(key: &[u8]) -> Option<LogId> {
    key.get(1..)?.first_chunk().copied().map(LogId)
}

pub fn decision(log: &LogId, height: u64) -> Vec<u8> {
    [&of_log(DECISIONS, log)[..], &height.to_be_bytes()].concat()
}

/// The start of the keys of the write-ahead log's records for `height`. Each ends in its number.
pub fn log_records(log: &LogId, height: u64) -> Vec<u8> {
    [&of_log(WRITE_AHEAD_LOG, log)[..], &height.to_be_bytes()].concat()
}

pub fn evidence(culprit: &PublicKey) -> Vec<u8> {
    [EVIDENCE, &culprit.0].concat()
}

/// The link that ended `term`. Links are kept outside the catalog and for ever, since views are
/// verified by them.
pub fn link(term: &Term) -> Vec<u8> {
    [&[LINKS], &term.0[..]].concat()
}

pub fn copy(segment: &Id) -> Vec<u8> {
    [&[COPIES], &segment.0[..]].concat()
}

pub fn body(key: &BodyKey) -> Vec<u8> {
    encoding::encode(&(BODIES, key))
}

pub fn record(segment: &Id) -> Vec<u8> {
    [&[RECORDS], &segment.0[..]].concat()
}

/// Each of the upload's keys goes on with a segment's.
pub fn upload(upload: &Upload) -> Vec<u8> {
    encoding::encode(&(UPLOADS, upload))
}

pub fn delayed_delete(upload: &Upload) -> Vec<u8> {
    encoding::encode(&(DELAYED_DELETES, upload))
}

pub fn shards(segment: &Id) -> Vec<u8> {
    [&[SHARDS], &segment.0[..]].concat()
}

pub fn shard(segment: &Id, index: u32) -> Vec<u8> {
    [&shards(segment)[..], &index.to_be_bytes()].concat()
}

/// The item that `key` is a part or the record of.
pub fn item_of(key: &[u8]) -> Option<Item> {
    match key.split_first()? {
        (&BODIES, body) => encoding::decode(body).ok().map(Item::Body),
        (&(COPIES | SHARDS | RECORDS), rest) => {
            rest.first_chunk().map(|segment| Item::Segment(Id(*segment)))
        }
        _ => None,
    }
}

/// The value under `key`, decoded.
pub fn load<T: DeserializeOwned>(reader: &dyn Reader, key: &[u8]) -> Result<Option<T>, Error> {
    let decode = |bytes: bytes::Bytes| encoding::decode(&bytes).map_err(|_| Error::Corrupt);
    reader.get(key)?.map(decode).transpose()
}

/// Reads back a segment's record, which was verified before it was written. The store's checksum
/// shows that it has not changed since.
pub fn load_record(store: &dyn Reader, key: &[u8]) -> Result<Option<VerifiedRecord>, Error> {
    Ok(load(store, key)?.map(VerifiedRecord::from_own_store))
}
