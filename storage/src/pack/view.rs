//! Reading the packs through the index as it was at one moment.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;

use super::direct;
use super::files::Files;
use super::format::{HEADER_BYTES, Header, Position};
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
        value_in(self.read_records(location)?, key, location.position)
    }

    /// One record, or several that lie end to end.
    fn read_records(&self, location: Location) -> Result<Bytes, Error> {
        let Location { position, record_bytes } = location;
        let bytes = record_bytes as usize;
        if bytes > HEADER_BYTES + MAX_KEY_BYTES + MAX_VALUE_BYTES {
            return Err(Error::Corrupt);
        }
        let bulk = (bytes >= direct::BULK_BYTES)
            .then(|| direct::read(&self.files.path(position.pack), position.offset.into(), bytes));
        bulk.flatten().map_or_else(|| self.read_cached(location), Ok)
    }

    /// The values of `keys` from one read, if their records lie end to end and are all sound.
    fn read_together(&self, keys: &[Vec<u8>]) -> Option<Vec<Bytes>> {
        let locations =
            keys.iter().map(|key| self.locate(key).ok()?).collect::<Option<Vec<_>>>()?;
        let position = locations.first()?.position;
        let extend = |end: u32, next: &Location| {
            let follows = next.position == Position { offset: end, ..position };
            end.checked_add(next.record_bytes).filter(|_| follows)
        };
        let record_bytes = locations.iter().try_fold(position.offset, extend)? - position.offset;
        let mut records = self.read_records(Location { position, record_bytes }).ok()?;
        let value = |(key, at): (&Vec<u8>, Location)| {
            value_in(records.split_to(at.record_bytes as usize), key, at.position).ok()
        };
        keys.iter().zip(locations).map(value).collect()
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

/// The value in `record`, which should be that of `key` and was read at `position`.
fn value_in(record: Bytes, key: &[u8], position: Position) -> Result<Bytes, Error> {
    let (header, _) = Header::read(position, &record)
        .filter(|(header, found)| *found == key && !header.is_deletion)
        .ok_or(Error::Corrupt)?;
    let value = record.slice(header.value_start()..);
    (crc32fast::hash(&value) == header.value_checksum).then_some(value).ok_or(Error::Corrupt)
}

impl Reader for PackView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.locate(key)?.map(|location| self.read(key, location)).transpose()
    }

    fn get_each(&self, keys: &[Vec<u8>]) -> Vec<Result<Option<Bytes>, Error>> {
        match self.read_together(keys) {
            Some(values) => values.into_iter().map(|value| Ok(Some(value))).collect(),
            // Damage then costs only the values that it is in.
            None => keys.iter().map(|key| self.get(key)).collect(),
        }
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
