//! The store on disk: append-only packs, and an index that can be rebuilt from them.
//!
//! A write goes to the newest pack and then to the index, neither waiting for the disk. A sync
//! flushes the pack alone. Now and then a *checkpoint* flushes the pack and only then the index, so
//! the index on disk never points at bytes that are not. Opening replays the packs from there.

mod format;
mod index;
mod open;
mod replay;
mod writer;

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;

use self::format::{HEADER_BYTES, Header, Position};
use self::index::{Index, IndexView};
pub use self::open::Recovery;
use self::writer::{Flush, Writer};
use crate::{Batch, Error, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reader, Store};

/// A pack takes no further batch once it is this long.
const PACK_BYTES: u32 = 64 << 20;
/// With the size of a pack, this bounds the replay after a crash.
const BATCHES_PER_CHECKPOINT: u32 = 4096;

/// A [`Store`] in a directory. Values of any size share pack files, so none costs an inode.
pub struct PackStore {
    directory: Arc<Path>,
    index: Index,
    tail: Mutex<Tail>,
    /// Held during a flush. Whoever waits for it often finds the work done.
    flushing: Mutex<()>,
    /// Keeps a sync and a checkpoint apart: of two flushes at once, only one hears of a failure.
    in_kernel: Mutex<()>,
    /// After a failed flush the kernel may have dropped the pages, and a retry would prove nothing.
    stopped: AtomicBool,
    used_bytes: AtomicU64,
    flushes: AtomicU64,
    recovery: Recovery,
    _lock: File,
}

struct Tail {
    writer: Writer,
    sealed_bytes: u64,
    batches_since_checkpoint: u32,
}

impl Tail {
    fn used_bytes(&self) -> u64 {
        self.sealed_bytes + u64::from(self.writer.end().offset)
    }
}

impl PackStore {
    /// Opens the store in `directory`, creating or recovering it as needed.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        let open::Opened { lock, index, writer, sealed_bytes, recovery } =
            open::open(directory.as_ref())?;
        let tail = Tail { writer, sealed_bytes, batches_since_checkpoint: 0 };
        Ok(Self {
            directory: directory.as_ref().into(),
            index,
            used_bytes: tail.used_bytes().into(),
            tail: Mutex::new(tail),
            flushing: Mutex::new(()),
            in_kernel: Mutex::new(()),
            stopped: false.into(),
            flushes: 0.into(),
            recovery,
            _lock: lock,
        })
    }

    /// What opening had to repair.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// How many calls to [`Store::sync`] have had to flush the disk themselves.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(SeqCst)
    }

    fn tail(&self) -> Result<MutexGuard<'_, Tail>, Error> {
        self.tail.lock().ok().filter(|_| !self.stopped.load(SeqCst)).ok_or(Error::Stopped)
    }

    fn or_stop<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|_| self.stopped.store(true, SeqCst))
    }

    fn flush(&self, flush: Flush) -> Result<Position, Error> {
        let _alone = self
            .in_kernel
            .lock()
            .ok()
            .filter(|_| !self.stopped.load(SeqCst))
            .ok_or(Error::Stopped)?;
        self.or_stop(flush.run())
    }

    fn checkpoint(&self, tail: &mut Tail) -> Result<(), Error> {
        let durable = self.flush(tail.writer.begin_flush())?;
        tail.writer.flushed(durable);
        tail.batches_since_checkpoint = 0;
        self.or_stop(self.index.checkpoint(durable))
    }

    fn make_room(&self, tail: &mut Tail) -> Result<(), Error> {
        let end = tail.writer.end();
        if end.offset >= PACK_BYTES || tail.batches_since_checkpoint >= BATCHES_PER_CHECKPOINT {
            self.checkpoint(tail)?;
        }
        if end.offset >= PACK_BYTES {
            tail.writer = Writer::create(&self.directory, end.pack.number.saturating_add(1))?;
            tail.sealed_bytes += u64::from(end.offset);
        }
        Ok(())
    }

    fn view(&self) -> Result<PackView, Error> {
        Ok(PackView { directory: self.directory.clone(), index: self.index.view()? })
    }
}

impl Store for PackStore {
    fn write(&self, batch: Batch) -> Result<(), Error> {
        let changes = batch.into_changes()?;
        let mut tail = self.tail()?;
        if changes.is_empty() {
            return Ok(());
        }
        self.make_room(&mut tail)?;
        let updates = match tail.writer.append(changes) {
            stopped @ Err(Error::Stopped) => self.or_stop(stopped)?,
            other => other?,
        };
        tail.batches_since_checkpoint += 1;
        self.used_bytes.store(tail.used_bytes(), SeqCst);
        self.or_stop(self.index.update(&updates, tail.writer.end()))
    }

    fn sync(&self) -> Result<(), Error> {
        let wanted = self.tail()?.writer.last_batch();
        let _flushing = self.flushing.lock().map_err(|_| Error::Stopped)?;
        let flush = match self.tail()? {
            tail if tail.writer.is_durable(wanted) => return Ok(()),
            tail => tail.writer.begin_flush(),
        };
        let durable = self.flush(flush)?;
        self.flushes.fetch_add(1, SeqCst);
        let mut tail = self.tail()?;
        tail.writer.flushed(durable);
        tail.writer.mark();
        self.used_bytes.store(tail.used_bytes(), SeqCst);
        Ok(())
    }

    fn snapshot(&self) -> Result<Arc<dyn Reader>, Error> {
        Ok(Arc::new(self.view()?))
    }

    fn used_bytes(&self) -> u64 {
        self.used_bytes.load(SeqCst)
    }
}

impl Reader for PackStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.view()?.get(key)
    }

    fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        self.view()?.contains(key)
    }

    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.view()?.keys(prefix, after, limit)
    }
}

impl Drop for PackStore {
    fn drop(&mut self) {
        // If this fails, the next open replays a little more.
        let _ = self.tail().and_then(|mut tail| self.checkpoint(&mut tail));
    }
}

struct PackView {
    directory: Arc<Path>,
    index: IndexView,
}

impl Reader for PackView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let Some(location) = self.index.locate(key)? else { return Ok(None) };
        let (position, record_bytes) = (location.position, location.record_bytes as usize);
        if record_bytes > HEADER_BYTES + MAX_KEY_BYTES + MAX_VALUE_BYTES {
            return Err(Error::Corrupt);
        }
        let path = position.pack.path(&self.directory);
        let mut record = vec![0; record_bytes];
        File::open(&path)
            .and_then(|file| file.read_exact_at(&mut record, position.offset.into()))
            .map_err(|cause| match cause.kind() {
                ErrorKind::NotFound | ErrorKind::UnexpectedEof => Error::Corrupt,
                _ => Error::Io { path, cause },
            })?;
        let (header, _) = Header::read(position, &record)
            .filter(|(header, found)| *found == key && !header.is_deletion)
            .ok_or(Error::Corrupt)?;
        let value = Bytes::from(record).slice(header.value_start()..);
        (crc32fast::hash(&value) == header.value_checksum)
            .then_some(Some(value))
            .ok_or(Error::Corrupt)
    }

    fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        Ok(self.index.locate(key)?.is_some())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_saved_after_a_failed_flush_does_not_hide_what_was_acknowledged() {
        let directory = tempfile::tempdir().unwrap();
        let store = PackStore::open(&directory).unwrap();
        store.write(Batch::new().put("key", "acknowledged").clone()).unwrap();
        store.sync().unwrap();
        let durable = store.tail().unwrap().writer.last_batch();
        store.write(Batch::new().put("key", "never flushed").clone()).unwrap();
        store.stopped.store(true, SeqCst);
        drop(store);

        let pack = File::options().write(true).open(durable.pack.path(directory.path())).unwrap();
        pack.set_len(durable.offset.into()).unwrap();
        let store = PackStore::open(&directory).unwrap();
        assert!(store.recovery().rebuilt_index);
        assert_eq!(store.get(b"key").unwrap().unwrap(), "acknowledged");
    }
}
