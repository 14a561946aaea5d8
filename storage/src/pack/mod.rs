//! The store on disk: append-only packs, and an index that can be rebuilt from them.
//!
//! A write goes to the newest pack and then to the index, neither waiting for the disk. A sync
//! flushes the pack alone. Now and then a *checkpoint* flushes the pack and only then the index, so
//! the index on disk never points at bytes that are not. Opening replays the packs from there.

mod buffer;
mod compact;
mod direct;
#[cfg(test)]
mod fault_tests;
#[cfg(test)]
mod faults;
mod files;
mod format;
mod index;
mod medium;
mod open;
mod replay;
mod reserve;
mod scan;
mod space;
mod view;
mod writer;

use std::fs::File;

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use self::files::Files;
use self::format::{PackId, Position};
use self::index::{Index, Location};
pub use self::open::Recovery;
use self::reserve::{Disk, Reserve};
use self::space::Space;
use self::view::PackView;
use self::writer::{Flush, Writer};
use crate::{Batch, Change, Error, Reader, Store};

const INDEX_FILE: &str = "index.redb";
const NEXT_INDEX_FILE: &str = "index.next";

/// A pack takes no further batch once it is this long, or on a small disk less.
const PACK_BYTES: u32 = 64 << 20;
/// With the size of a pack, this bounds the replay after a crash.
const BATCHES_PER_CHECKPOINT: u32 = 4096;

/// A [`Store`] in a directory. Values of any size share pack files, so none costs an inode.
pub struct PackStore {
    directory: Arc<Path>,
    files: Arc<Files>,
    /// The index, and a token that each snapshot of it holds. See [`compact`].
    current: Mutex<(Index, Arc<()>)>,
    tail: Mutex<Tail>,
    /// Held during a step of compaction.
    retired: Mutex<compact::Retired>,
    /// Held during a flush. Whoever waits for it often finds the work done.
    flushing: Mutex<()>,
    /// Keeps a sync and a checkpoint apart: of two flushes at once, only one hears of a failure.
    in_kernel: Mutex<()>,
    /// After a failed flush the kernel may have dropped the pages, and a retry would prove nothing.
    stopped: AtomicBool,
    used_bytes: AtomicU64,
    reserve: Reserve,
    flushes: AtomicU64,
    recovery: Recovery,
    _lock: File,
}

/// What [`PackStore::measure`] finds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Footprint {
    /// As [`Store::used_bytes`].
    pub used_bytes: u64,
    /// As [`Store::spare_bytes`].
    pub spare_bytes: u64,
    /// The size of the disk that it is on.
    pub disk_bytes: u64,
}

struct Tail {
    writer: Writer,
    space: Space,
    batches_since_checkpoint: u32,
    burst: compact::Burst,
    /// The newest pack was begun because a write to the last one failed, and has taken none yet.
    is_replacement: bool,
}

impl PackStore {
    /// Opens the store in `directory`, creating or recovering it as needed.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        let open::Opened { lock, index, writer, space, reserve, recovery } =
            open::open(directory.as_ref())?;

        let tail = Tail {
            writer,
            space,
            batches_since_checkpoint: 0,
            burst: Default::default(),
            is_replacement: false,
        };
        Ok(Self {
            directory: directory.as_ref().into(),
            files: Files::new(directory.as_ref().into()).into(),
            current: Mutex::new((index, Arc::default())),
            used_bytes: tail.space.used_bytes().into(),
            reserve,
            retired: Mutex::default(),
            tail: Mutex::new(tail),
            flushing: Mutex::new(()),
            in_kernel: Mutex::new(()),
            stopped: false.into(),
            flushes: 0.into(),
            recovery,
            _lock: lock,
        })
    }

    /// Measures the store in `directory` without opening it, so another process may have it open. The
    /// directory need not exist yet.
    pub fn measure(directory: &Path) -> Result<Footprint, Error> {
        let nearest = directory.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
        let disk = Disk::of(nearest).map_err(Error::at(nearest))?;
        let files = directory.read_dir().into_iter().flatten().flatten();
        let packs =
            files.filter(|it| it.file_name().to_str().and_then(PackId::from_file_name).is_some());
        Ok(Footprint {
            used_bytes: packs.filter_map(|pack| Some(pack.metadata().ok()?.len())).sum(),
            spare_bytes: Reserve::new(directory).spare_bytes(&disk),
            disk_bytes: disk.all_bytes,
        })
    }

    /// Reads what is in the packs in `directory`, which may be damaged or read-only. It ignores their
    /// index and writes nothing there. It makes an index of its own at `index`, which must not exist.
    pub fn salvage(directory: &Path, index: &Path) -> Result<Arc<dyn Reader>, Error> {
        let view = open::index_afresh(directory, index)?.view()?;
        Ok(Arc::new(PackView::new(Files::new(directory.into()).into(), view, Arc::default())))
    }

    /// What opening had to repair.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// The keys whose values are [missing](Recovery::missing_values). Writers wait meanwhile.
    pub fn missing_keys(&self) -> Result<Vec<Vec<u8>>, Error> {
        let _tail = self.tail()?;
        let packs = open::list_packs(&self.directory)?;
        let mut keys = Vec::new();
        self.current().0.for_each(|key, at| keys.extend(packs.lack(at).then(|| key.to_vec())))?;
        Ok(keys)
    }

    /// How many calls to [`Store::sync`] have had to flush the disk themselves.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(SeqCst)
    }

    fn tail(&self) -> Result<MutexGuard<'_, Tail>, Error> {
        let tail = self.tail.lock().map_err(|_| Error::Stopped)?;
        let is_stopped = self.stopped.load(SeqCst) || self.current().0.has_failed();
        if is_stopped { Err(Error::Stopped) } else { Ok(tail) }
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
        self.reserve.adjust(0);
        let durable = self.flush(tail.writer.begin_flush())?;
        tail.writer.flushed(durable);
        tail.batches_since_checkpoint = 0;
        self.or_stop(self.current().0.checkpoint(durable))
    }

    fn current(&self) -> (Index, Arc<()>) {
        self.current.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Starts the next pack.
    fn seal(&self, tail: &mut Tail) -> Result<(), Error> {
        self.checkpoint(tail)?;
        let number = tail.writer.end().pack.number.saturating_add(1);
        tail.writer = Writer::create(&self.directory, number)?;
        self.count(tail);
        Ok(())
    }

    fn append(&self, tail: &mut Tail, changes: Vec<Change>) -> Result<(), Error> {
        if changes.is_empty() {
            return Ok(());
        }
        self.reserve.adjust(changes.iter().flat_map(|(_, value)| value).map(Bytes::len).sum());
        if u64::from(tail.writer.end().offset) >= self.reserve.pack_bytes {
            self.seal(tail)?;
        } else if tail.batches_since_checkpoint >= BATCHES_PER_CHECKPOINT {
            self.checkpoint(tail)?;
        }
        let locations = self.write_records(tail, &changes)?;
        let located = changes.into_iter().zip(locations);
        let updates = Vec::from_iter(located.map(|((key, value), at)| (key, value.map(|_| at))));
        tail.batches_since_checkpoint += 1;
        tail.burst.batches += 1;
        self.count(tail);
        let outdated = self.or_stop(self.current().0.update(&updates, tail.writer.end()))?;
        for ((key, new), old) in updates.iter().zip(outdated) {
            tail.space.note(key, old, *new);
        }
        Ok(())
    }

    /// Writing part of a page reads the rest of it, so a pack whose last page is bad can take no more.
    fn write_records(&self, tail: &mut Tail, changes: &[Change]) -> Result<Vec<Location>, Error> {
        let mut written = tail.writer.append(changes);
        if written.as_ref().is_err_and(Error::is_damage) && !tail.is_replacement {
            self.seal(tail)?;
            tail.is_replacement = true;
            written = tail.writer.append(changes);
        }
        tail.is_replacement &= written.is_err();
        match written {
            Err(Error::Stopped) => self.or_stop(written),
            _ => written,
        }
    }

    fn count(&self, tail: &mut Tail) {
        tail.space.grow_to(tail.writer.end());
        self.used_bytes.store(tail.space.used_bytes(), SeqCst);
    }

    fn view(&self) -> Result<PackView, Error> {
        // Under the lock, or the view could be of an index that has just been replaced.
        let current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(PackView::new(self.files.clone(), current.0.view()?, current.1.clone()))
    }
}

impl Error {
    fn is_damage(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if medium::is_damage(cause))
    }
}

impl Store for PackStore {
    fn write(&self, batch: Batch) -> Result<(), Error> {
        let changes = batch.into_changes()?;
        self.append(&mut *self.tail()?, changes)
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
        self.count(&mut tail);
        Ok(())
    }

    fn snapshot(&self) -> Result<Arc<dyn Reader>, Error> {
        Ok(Arc::new(self.view()?))
    }

    fn used_bytes(&self) -> u64 {
        self.used_bytes.load(SeqCst)
    }

    fn live_bytes(&self) -> u64 {
        self.tail().map_or_else(|_| self.used_bytes(), |tail| tail.space.all_live_bytes())
    }

    fn spare_bytes(&self) -> Option<u64> {
        Disk::of(&self.directory).ok().map(|disk| self.reserve.spare_bytes(&disk))
    }

    fn compact(&self, is_urgent: bool) -> Result<bool, Error> {
        self.compact_once(is_urgent)
    }
}

impl Reader for PackStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.view()?.get(key)
    }

    fn get_each(&self, keys: &[Vec<u8>]) -> Vec<Result<Option<Bytes>, Error>> {
        match self.view() {
            Ok(view) => view.get_each(keys),
            Err(_) => keys.iter().map(|key| self.get(key)).collect(),
        }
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
        let _ = self.retired.lock().map(|mut retired| self.delete_unread(&mut retired));
    }
}
