//! How a node divides its one store. Sharing it lets a decision, its effects and the emptying of
//! the write-ahead log be one atomic write, and lets everything share a flush.

use datacube_overlay::{Id, PublicKey};
use datacube_storage::Error;
use serde::de::DeserializeOwned;

/// The format of everything in the store. It is written in the [`TIP`] record.
pub(crate) const FORMAT_VERSION: u16 = 1;

/// The network, and the certificate that the catalog stands at.
pub(crate) const TIP: &[u8] = b"T";
/// Present from when the store reports damage until the catalog is known to be whole.
pub(crate) const AUDIT_DUE: &[u8] = b"A";
pub(crate) const CATALOG: u8 = b'C';
pub(crate) const DECISIONS: &[u8] = b"D";
pub(crate) const WRITE_AHEAD_LOG: &[u8] = b"W";
pub(crate) const EVIDENCE: &[u8] = b"E";

pub(crate) fn decision(height: u64) -> Vec<u8> {
    [DECISIONS, &height.to_be_bytes()].concat()
}

pub(crate) fn log_record(height: u64, number: u32) -> Vec<u8> {
    [WRITE_AHEAD_LOG, &height.to_be_bytes(), &number.to_be_bytes()].concat()
}

pub(crate) fn evidence(culprit: &PublicKey) -> Vec<u8> {
    [EVIDENCE, &culprit.0].concat()
}

/// Views are kept outside the catalog and for ever, since snapshots are verified by them.
pub(crate) fn view(epoch: u64) -> Vec<u8> {
    [&b"V"[..], &epoch.to_be_bytes()].concat()
}

pub(crate) fn copy(segment: &Id) -> Vec<u8> {
    [&b"c"[..], &segment.0].concat()
}

pub(crate) fn body(key: &Id) -> Vec<u8> {
    [&b"b"[..], &key.0].concat()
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
    let decode = |bytes: bytes::Bytes| {
        datacube_overlay::encoding::decode(&bytes).map_err(|_| Error::Corrupt)
    };
    reader.get(key)?.map(decode).transpose()
}
