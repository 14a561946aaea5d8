//! The layout of keys in a node's store.
//!
//! A node keeps everything in one store. A decision, its effects and the emptying of the
//! write-ahead log can therefore be one atomic write, and all writers can share a flush.

use datacube_consensus::LogId;
use datacube_overlay::{Id, NetworkId, PublicKey, Term, encoding};
use datacube_storage::{Batch, Error, Reader, Store};
use serde::de::DeserializeOwned;

use crate::error;
use crate::levels::Level;
use crate::records::{BodyKey, Item, Upload, VerifiedRecord};

/// The store's format, and the id of the network that the store belongs to. The format is the
/// highest protocol level of anything in the store.
pub const NETWORK: &[u8] = b"N";
/// A random id that distinguishes this store from any other that the same node has had.
pub const STORE_ID: &[u8] = b"I";
/// The failure detector's state: how well each of the other members has been answering.
pub const FAILURE_DETECTOR: &[u8] = b"P";
/// The quorum monitor's state: how long each monitored node has been of no use to its cluster, and
/// the nodes that this node has given up as lost.
pub const QUORUM_MONITOR: &[u8] = b"Q";
/// Marks a refill as due. It is set when the store is new or may have lost records without knowing
/// which, and is removed once the node has fetched everything that it should hold.
pub const REFILL: &[u8] = b"R";
/// The key at which an interrupted scrub resumes.
pub const SCRUB: &[u8] = b"S";
/// The newest settings record that the node has seen, and any longer timeout that is still in force.
pub const SETTINGS: &[u8] = b"O";
/// The declarations of death that the node has been given, and the logs in which it has acted on each.
pub const DECLARATIONS: &[u8] = b"X";
/// The period after the last loss of a node, in which the parts of multipart uploads are not erased.
pub const PARTS_HOLD: &[u8] = b"L";
/// Prefix of the links in the history of views. See [`link()`].
pub const LINKS: u8 = b'V';
/// Prefix of the catalog entries.
pub const CATALOG: u8 = b'C';
/// Prefix of the proofs that a node has misbehaved, by that node's public key.
pub const EVIDENCE: &[u8] = b"E";

// Each prefix in this group is followed by the id of a log.
/// The log's [`Tip`](crate::catalog::Tip): its height, and where its catalog is stored.
pub const TIP: u8 = b'T';
/// A catalog that has been replaced, and not yet compared with the catalogs that replaced it.
pub const FORMER: u8 = b'F';
/// Present from when the store reports damage until the catalog is known to be intact.
pub const AUDIT_DUE: u8 = b'A';
/// The log's recent decisions, by height.
pub const DECISIONS: u8 = b'D';
/// The inputs to voting, which are replayed after a crash.
pub const WRITE_AHEAD_LOG: u8 = b'W';

/// Prefix of the whole copies of segments.
pub const COPIES: u8 = b'c';
/// Prefix of the bodies of inline objects.
pub const BODIES: u8 = b'b';
pub const SHARDS: u8 = b's';
/// An index of [`RECORDS`] by upload, for finding the segments of an upload.
pub const UPLOADS: u8 = b'u';
/// The record of each segment that the node has any part of.
pub const RECORDS: u8 = b'r';
/// Segment records from a peer's catalog, staged until that whole catalog has been verified.
pub const STAGED_RECORDS: u8 = b'l';
/// The ended uploads, each with the time at which to erase its data, in milliseconds since 1970.
pub const DELAYED_DELETES: u8 = b'x';

/// The `erasure` segments whose encoding this node has yet to check, in the order in which that is due.
pub const UNCHECKED: u8 = b'v';
/// The `erasure` segments that this node has found to be wrongly encoded, by owner.
pub const BAD_ENCODINGS: u8 = b'e';

/// For each bucket with lifecycle rules, when this node next looks for what has expired.
pub const NEXT_EXPIRIES: u8 = b'y';

/// The value under [`NETWORK`].
pub fn mark(format: Level, network: &NetworkId) -> Vec<u8> {
    format.encode(network)
}

/// The network that a store belongs to, or `None` if the store is empty or its [`NETWORK`] record
/// is unreadable. Fails if the store's format is above `highest`.
pub fn network_of(store: &dyn Reader, highest: Level) -> Result<Option<NetworkId>, error::Error> {
    let mark = store.get(NETWORK).ok().flatten();
    let network = mark.map(|mark| highest.decode(&mark).map(|(_, network)| network)).transpose();
    network
        .map_err(|cause| error::Error::Setup(format!("this node's store cannot be read: {cause}")))
}

/// The store's format. If the [`NETWORK`] record is unreadable, this is the lowest.
pub fn format_of(store: &dyn Reader) -> Level {
    let mark = store.get(NETWORK).ok().flatten();
    mark.and_then(|mark| Level::of_encoded(&mark)).unwrap_or(Level::ONE)
}

/// Makes programs below `level` refuse the store. Call this before writing anything of that level.
/// A crash never keeps a later write and loses an earlier one, so no flush is needed.
pub fn raise_format(store: &dyn Store, network: &NetworkId, level: Level) -> Result<(), Error> {
    if format_of(store) >= level {
        return Ok(());
    }
    store.write(Batch::new().put(NETWORK, mark(level, network)).clone())
}

/// The key made of the prefix `kind` and the id of `log`.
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

/// The prefix of the write-ahead log's records for `height`. Each record's key is this prefix
/// followed by the record's number.
pub fn log_records(log: &LogId, height: u64) -> Vec<u8> {
    [&of_log(WRITE_AHEAD_LOG, log)[..], &height.to_be_bytes()].concat()
}

pub fn evidence(culprit: &PublicKey) -> Vec<u8> {
    [EVIDENCE, &culprit.0].concat()
}

/// The key of the link that ended `term`. Links are kept for ever, outside the catalog, because
/// they are needed to verify views.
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

/// The prefix of an upload's entries in [`UPLOADS`]. Each entry's key continues with a segment key.
pub fn upload(upload: &Upload) -> Vec<u8> {
    encoding::encode(&(UPLOADS, upload))
}

pub fn delayed_delete(upload: &Upload) -> Vec<u8> {
    encoding::encode(&(DELAYED_DELETES, upload))
}

/// `due` is in seconds since 1970.
pub fn unchecked(due: u64, segment: &Id) -> Vec<u8> {
    [&[UNCHECKED], &due.to_be_bytes()[..], &segment.0].concat()
}

/// The time and the segment in a key from [`unchecked`].
pub fn unchecked_of(key: &[u8]) -> Option<(u64, Id)> {
    let (due, segment) = key.get(1..)?.split_first_chunk()?;
    Some((u64::from_be_bytes(*due), Id(segment.try_into().ok()?)))
}

pub fn bad_encodings(owner: &PublicKey) -> Vec<u8> {
    [&[BAD_ENCODINGS], &owner.0[..]].concat()
}

pub fn bad_encoding(owner: &PublicKey, segment: &Id) -> Vec<u8> {
    [&bad_encodings(owner)[..], &segment.0].concat()
}

pub fn shards(segment: &Id) -> Vec<u8> {
    [&[SHARDS], &segment.0[..]].concat()
}

pub fn shard(segment: &Id, index: u32) -> Vec<u8> {
    [&shards(segment)[..], &index.to_be_bytes()].concat()
}

/// The item whose copy, body, shard or record is stored under `key`.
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
