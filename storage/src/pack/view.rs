//! Reading the packs through the index as it was at one moment.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;

use super::direct;
use super::files::Files;
use super::format::{HEADER_BYTES, Header};
use super::index::{IndexView, Location};
use super::medium;
use crate::{Error, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reader};

pub(super) struct PackView {
    files: Arc<Files>,
    index: IndexView,
    /// Keeps the packs that are retired from now on.
    _token: Arc<()>,
}

impl PackView {
    pub(super) fn new(files: Arc<Files>, index: IndexView, token: Arc<()>) -> Self {
        Self { files, index, _token: token }
    }

    pub(super) fn locate(&self, key: &[u8]) -> Result<Option<Location>, Error> {
        self.index.locate(key)
    }

    /// The value of `key`, which is at `location`.
    pub(super) fn read(&self, key: &[u8], location: Location) -> Result<Bytes, Error> {
        let (position, record_bytes) = (location.position, location.record_bytes as usize);
        if record_bytes > HEADER_BYTES + MAX_KEY_BYTES + MAX_VALUE_BYTES {
            return Err(Error::Corrupt);
        }
        let is_bulk = record_bytes >= direct::BULK_BYTES;
        let bulk = is_bulk.then(|| {
            direct::read(&self.files.path(position.pack), position.offset.into(), record_bytes)
        });
        let record = bulk.flatten().map_or_else(|| self.read_cached(location), Ok)?;
        let (header, _) = Header::read(position, &record)
            .filter(|(header, found)| *found == key && !header.is_deletion)
            .ok_or(Error::Corrupt)?;
        let value = record.slice(header.value_start()..);
        (crc32fast::hash(&value) == header.value_checksum).then_some(value).ok_or(Error::Corrupt)
    }

    fn read_cached(&self, Location { position, record_bytes }: Location) -> Result<Bytes, Error> {
        let mut record = vec![0; record_bytes as usize];
        self.files
            .open(position.pack)
            .and_then(|file| medium::read(&file, &mut record, position.offset.into()))
            .map_err(|cause| match cause.kind() {
                ErrorKind::NotFound | ErrorKind::UnexpectedEof => Error::Corrupt,
                _ if medium::is_damage(&cause) => Error::Corrupt,
                _ => Error::Io { path: self.files.path(position.pack), cause },
            })?;
        Ok(record.into())
    }
}

impl Reader for PackView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.locate(key)?.map(|location| self.read(key, location)).transpose()
    }

    fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        Ok(self.locate(key)?.is_some())
    }

    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.index.keys(prefix, after, limit)
    }
}
