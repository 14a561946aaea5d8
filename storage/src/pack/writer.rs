//! Appends batches to the newest pack.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::direct::{self, Staging};
use super::format::{self, HEADER_BYTES, Header, PREAMBLE_BYTES, PackId, Position};
use super::index::Location;
use super::medium::{self, is_damage};
use crate::{Change, Error};

const REWRITE_BYTES: u32 = 1 << 20;

pub(super) struct Writer {
    file: Arc<File>,
    /// The same file. Flushing the other also flushes what was written through this.
    direct: Option<File>,
    path: PathBuf,
    end: Position,
    /// Where the last batch ends. Only marks lie beyond.
    last_batch: Position,
    durable_bytes: u32,
}

/// A flush that can run while the writer goes on appending.
pub(super) struct Flush {
    file: Arc<File>,
    path: PathBuf,
    end: Position,
}

impl Flush {
    /// Returns how far the packs are now durable.
    pub(super) fn run(self) -> Result<Position, Error> {
        self.file.sync_data().map_err(|cause| Error::Io { path: self.path, cause })?;
        Ok(self.end)
    }
}

impl Writer {
    /// Starts pack `number`.
    pub(super) fn create(directory: &Path, number: u32) -> Result<Self, Error> {
        let salt = getrandom::u64().map_err(io::Error::other).map_err(Error::at(directory))?;
        let pack = PackId { number, salt };
        Self::resume(directory, Position { pack, offset: PREAMBLE_BYTES }, PREAMBLE_BYTES)
            .inspect_err(|_| {
                // Left behind, it would pass for the newest pack and hide a torn tail in the real one.
                let _ = std::fs::remove_file(pack.path(directory));
            })
    }

    /// Continues a pack at `end`, discarding whatever lies beyond, and makes the rest durable.
    /// Only the first `durable_bytes` are known to be so already.
    pub(super) fn resume(
        directory: &Path,
        end: Position,
        durable_bytes: u32,
    ) -> Result<Self, Error> {
        let path = end.pack.path(directory);
        let prepare = || {
            let file = medium::open(
                &path,
                OpenOptions::new().read(true).write(true).create(true).truncate(false),
            )?;
            let file_bytes = file.metadata()?.len();
            if end.offset == PREAMBLE_BYTES {
                match medium::write(&file, &format::preamble(), 0) {
                    // Each record has its own proof of format.
                    Err(cause) if is_damage(&cause) && file_bytes >= PREAMBLE_BYTES.into() => {}
                    written => written?,
                }
            }
            set_length(&file, end.offset)?;
            // After a failed flush, the kernel can keep pages that it will never write, and report
            // later flushes of them as successful. Writing them again makes them dirty.
            for start in (durable_bytes..end.offset).step_by(REWRITE_BYTES as usize) {
                let bytes = start..start.saturating_add(REWRITE_BYTES).min(end.offset);
                if !rewrite(&file, bytes.clone())? {
                    medium::pages(bytes).try_for_each(|page| rewrite(&file, page).map(drop))?;
                }
            }
            file.sync_all()?;
            File::open(directory)?.sync_all()?;
            Ok(Arc::new(file))
        };
        let file = prepare().map_err(Error::at(&path))?;
        let direct = direct::open(&path, OpenOptions::new().write(true));
        Ok(Self { file, direct, path, end, last_batch: end, durable_bytes: end.offset })
    }

    pub(super) fn end(&self) -> Position {
        self.end
    }

    pub(super) fn last_batch(&self) -> Position {
        self.last_batch
    }

    pub(super) fn is_durable(&self, position: Position) -> bool {
        position <= Position { offset: self.durable_bytes, ..self.end }
    }

    pub(super) fn begin_flush(&self) -> Flush {
        Flush { file: self.file.clone(), path: self.path.clone(), end: self.end }
    }

    pub(super) fn flushed(&mut self, position: Position) {
        if position.pack == self.end.pack {
            self.durable_bytes = self.durable_bytes.max(position.offset);
        }
    }

    /// Notes in the pack how much of it is durable. Without that, rot in the last flush would look
    /// like a torn write and be cut off in silence. The mark itself need not survive.
    pub(super) fn mark(&mut self) {
        let header = Header {
            is_mark: true,
            ends_batch: true,
            durable_bytes: self.durable_bytes,
            ..Header::default()
        };
        let mut bytes = Vec::new();
        header.write(self.end, &[], &mut bytes);
        if medium::write(&self.file, &bytes, self.end.offset.into()).is_ok() {
            self.end.offset += header.record_bytes();
        }
    }

    /// Appends one batch, and returns where each record is. If that fails with anything but
    /// [`Error::Stopped`], the pack is as it was.
    pub(super) fn append(&mut self, changes: &[Change]) -> Result<Vec<Location>, Error> {
        self.append_records(changes).or_else(|cause| {
            set_length(&self.file, self.end.offset).map_err(|_| Error::Stopped)?;
            Err(Error::at(&self.path)(cause))
        })
    }

    fn append_records(&mut self, changes: &[Change]) -> io::Result<Vec<Location>> {
        let (mut position, count) = (self.end, changes.len());
        let record_bytes = |(key, value): &Change| {
            HEADER_BYTES + key.len() + value.as_ref().map_or(0, |it| it.len())
        };
        let mut staging =
            Staging::new(position.offset.into(), changes.iter().map(record_bytes).sum());
        let mut locations = Vec::with_capacity(count);
        for (key, change) in changes {
            let value = change.as_deref().unwrap_or_default();
            let header = Header {
                is_deletion: change.is_none(),
                ends_batch: locations.len() + 1 == count,
                is_mark: false,
                key_bytes: key.len() as u16,
                value_bytes: value.len() as u32,
                durable_bytes: self.durable_bytes,
                value_checksum: crc32fast::hash(value),
            };
            header.write(position, key, staging.buffer());
            staging.buffer().extend_from_slice(value);
            let location = Location { position, record_bytes: header.record_bytes() };
            locations.push(location);
            position.offset += location.record_bytes;
        }
        staging.write(&self.file, self.direct.as_ref())?;
        (self.end, self.last_batch) = (position, position);
        Ok(locations)
    }
}

/// Leaves a file that is so long already alone, since truncating rewrites its last page.
fn set_length(file: &File, bytes: u32) -> io::Result<()> {
    if file.metadata()?.len() == u64::from(bytes) { Ok(()) } else { file.set_len(bytes.into()) }
}

/// Writes `bytes` over themselves. Returns whether they could be read.
fn rewrite(file: &File, bytes: Range<u32>) -> io::Result<bool> {
    let mut buffer = vec![0; bytes.len()];
    match medium::read(file, &mut buffer, bytes.start.into()) {
        Err(cause) if is_damage(&cause) => return Ok(false),
        read => read?,
    }
    medium::write(file, &buffer, bytes.start.into()).map(|()| true)
}
