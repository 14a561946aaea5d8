//! Where each key's record is. The packs are the truth; this can be rebuilt from them.

use std::io::ErrorKind;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use redb::{
    Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};

use super::buffer::Buffer;
use super::format::{PackId, Position};
use super::medium;
use crate::Error;
use crate::store::scan_start;

/// redb would take a gibibyte.
const CACHE_BYTES: usize = 8 << 20;

const LOCATIONS: TableDefinition<&[u8], [u8; 20]> = TableDefinition::new("locations-1");
const MARKS: TableDefinition<u8, [u8; 20]> = TableDefinition::new("marks-1");
/// A key, and then the number of a pack that has an outdated value for it. While there is one, the
/// key's deletion must stay in the packs, or a rebuild of the index would bring that value back.
const SHADOWS: TableDefinition<(&[u8], u32), ()> = TableDefinition::new("shadows-1");
const CHECKPOINT: u8 = 0;
const END: u8 = 1;

/// How far the index has come through the packs.
#[derive(Debug, Clone, Copy)]
pub(super) struct Marks {
    /// Every record before this is both durable and indexed.
    pub(super) checkpoint: Position,
    /// No entry points beyond this. It is past the checkpoint only if redb has saved updates on its
    /// own account, as it does on closing, even when the packs could not be flushed.
    pub(super) end: Position,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Location {
    pub(super) position: Position,
    pub(super) record_bytes: u32,
}

impl Location {
    fn to_bytes(self) -> [u8; 20] {
        let Position { pack, offset } = self.position;
        let words =
            [pack.number, (pack.salt >> 32) as u32, pack.salt as u32, offset, self.record_bytes];
        std::array::from_fn(|at| words[at / 4].to_le_bytes()[at % 4])
    }

    fn from_bytes(bytes: [u8; 20]) -> Self {
        let [number, high, low, offset, record_bytes] =
            std::array::from_fn(|at| u32::from_le_bytes(bytes.as_chunks().0[at]));
        let pack = PackId { number, salt: u64::from(high) << 32 | u64::from(low) };
        Self { position: Position { pack, offset }, record_bytes }
    }
}

/// A key and where its record now is, or `None` if it was deleted.
pub(super) type Update = (Vec<u8>, Option<Location>);

#[derive(Clone)]
pub(super) struct Index {
    latest: Arc<Mutex<Latest>>,
    /// Held while the buffer or the file is changed. Readers do not wait for it.
    writing: Arc<Mutex<()>>,
    database: Arc<Database>,
    /// Set by the first failure, to whether that was damage. After an I/O error, redb fails until
    /// it is reopened, and no longer says why.
    failure: Arc<OnceLock<bool>>,
}

type Locations = ReadOnlyTable<&'static [u8], [u8; 20]>;

#[derive(Default)]
struct Latest {
    buffer: Buffer,
    /// The file as it was last written, once someone has read it.
    table: Option<Arc<Locations>>,
}

/// Why the index failed.
pub(super) enum Failure {
    /// The file is at fault, and must be rebuilt.
    Damage(String),
    /// The file may be sound.
    Other(redb::Error),
}

impl Failure {
    fn of(error: redb::Error) -> Self {
        let is_damage = match &error {
            // The last two come of following a damaged pointer.
            redb::Error::Io(cause) => {
                medium::is_damage(cause)
                    || matches!(
                        cause.kind(),
                        ErrorKind::InvalidData | ErrorKind::InvalidInput | ErrorKind::UnexpectedEof
                    )
            }
            redb::Error::Corrupted(_)
            | redb::Error::UpgradeRequired(_)
            | redb::Error::TableDoesNotExist(_)
            | redb::Error::TableIsMultimap(_)
            | redb::Error::TableTypeMismatch(_)
            | redb::Error::TypeDefinitionChanged(_) => true,
            _ => false,
        };
        if is_damage { Self::Damage(error.to_string()) } else { Self::Other(error) }
    }

    /// As an error in opening the file at `path`.
    pub(super) fn at(self, path: &Path) -> Error {
        match self {
            Self::Other(redb::Error::Io(cause)) => Error::at(path)(cause),
            other => other.into_error(),
        }
    }

    fn into_error(self) -> Error {
        match self {
            Self::Damage(words) => Error::Index(words),
            Self::Other(error) => Error::Index(error.to_string()),
        }
    }
}

impl Index {
    /// Opens or creates the index, and returns its marks if it has any.
    pub(super) fn open(path: &Path) -> Result<(Self, Option<Marks>), Failure> {
        caught(|| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
            let database = medium::open_database(&builder, path)?;
            let marks = match database.begin_read()?.open_table(MARKS) {
                Err(redb::TableError::TableDoesNotExist(_)) => None,
                table => {
                    let table = table?;
                    let position = |entry: redb::AccessGuard<'_, _>| {
                        Location::from_bytes(entry.value()).position
                    };
                    let marks =
                        table.get(CHECKPOINT)?.map(position).zip(table.get(END)?.map(position));
                    marks.map(|(checkpoint, end)| Marks { checkpoint, end })
                }
            };
            let (latest, writing, failure) = Default::default();
            Ok((Self { latest, writing, database: Arc::new(database), failure }, marks))
        })
    }

    /// Makes an index at `path`, where there is none.
    pub(super) fn create(path: &Path) -> Result<Self, Error> {
        let (index, _) = Self::open(path).map_err(|failure| failure.at(path))?;
        // This makes its tables.
        index.commit(|transaction| Ok(transaction.set_durability(Durability::None)?))?;
        Ok(index)
    }

    /// Whether it is of no more use until it is reopened.
    pub(super) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.failure.get() == Some(&true)
    }

    fn guarded<T>(&self, work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Error> {
        caught(work).map_err(|failure| {
            self.failure.get_or_init(|| matches!(failure, Failure::Damage(_)));
            failure.into_error()
        })
    }

    /// Applies `updates`, which reach to `end`, without waiting for the disk: a crash replays them
    /// from the packs. Returns where each key was before.
    pub(super) fn update(
        &self,
        updates: &[Update],
        end: Position,
    ) -> Result<Vec<Option<Location>>, Error> {
        let writing = lock(&self.writing);
        let mut view = self.view()?;
        let mut outdated = Vec::with_capacity(updates.len());
        for (key, location) in updates {
            let old = view.locate(key)?;
            // Within one pack, a value and what outdates it go together.
            let shadow = old.map(|old| old.position.pack).filter(|old| *old != end.pack);
            view.buffer.insert(key, *location, shadow.map(|pack| pack.number));
            outdated.push(old);
        }
        view.buffer.end = Some(end);
        let is_full = view.buffer.is_full();
        lock(&self.latest).buffer = view.buffer;
        drop((view.table, writing));
        if is_full {
            self.drain()?;
        }
        Ok(outdated)
    }

    /// Moves the buffer to the file, without waiting for the disk.
    fn drain(&self) -> Result<(), Error> {
        if lock(&self.latest).buffer.end.is_none() {
            return Ok(());
        }
        self.commit(|transaction| Ok(transaction.set_durability(Durability::None)?))
    }

    /// Moves the buffer to the file, in one transaction with `more`.
    fn commit(
        &self,
        more: impl FnOnce(&mut WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<(), Error> {
        let _writing = lock(&self.writing);
        let buffer = {
            let latest = &mut *lock(&self.latest);
            // While the table is open, redb can reuse no page of it.
            latest.table = None;
            latest.buffer.clone()
        };
        self.guarded(|| {
            let mut transaction = self.database.begin_write()?;
            let mut table = transaction.open_table(LOCATIONS)?;
            let mut shadows = transaction.open_table(SHADOWS)?;
            for (key, change) in buffer.from(&[]) {
                match change.location {
                    Some(location) => table.insert(&key[..], location.to_bytes())?,
                    None => table.remove(&key[..])?,
                };
                for pack in &change.shadows {
                    shadows.insert((&key[..], *pack), ())?;
                }
            }
            drop((table, shadows));
            if let Some(end) = buffer.end {
                transaction.open_table(MARKS)?.insert(END, mark(end))?;
            }
            more(&mut transaction)?;
            Ok(transaction.commit()?)
        })?;
        // Until here, a reader has the whole buffer, and so sees the same with the old table or the new.
        *lock(&self.latest) = Latest::default();
        Ok(())
    }

    /// Notes that `pack`, which had values for `keys`, has gone.
    pub(super) fn forget<'a>(
        &self,
        pack: PackId,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Error> {
        self.commit(|transaction| {
            transaction.set_durability(Durability::None)?;
            let mut shadows = transaction.open_table(SHADOWS)?;
            for key in keys {
                shadows.remove((key, pack.number))?;
            }
            Ok(())
        })
    }

    /// The numbers of the packs that have had outdated values for `key`.
    pub(super) fn shadows(&self, key: &[u8]) -> Result<Vec<u32>, Error> {
        self.drain()?;
        self.guarded(|| {
            let shadows = self.database.begin_read()?.open_table(SHADOWS)?;
            shadows.range((key, 0)..=(key, u32::MAX))?.map(|entry| Ok(entry?.0.value().1)).collect()
        })
    }

    /// Up to `limit` keys above `after` that have had outdated values in some pack, in order.
    pub(super) fn shadowed_keys(
        &self,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.drain()?;
        self.guarded(|| {
            let shadows = self.database.begin_read()?.open_table(SHADOWS)?;
            let start = after.map_or(Bound::Unbounded, |key| Bound::Excluded((key, u32::MAX)));
            let entries = shadows.range((start, Bound::Unbounded))?.take(limit);
            let keys = entries.map(|entry| Ok(entry?.0.value().0.to_vec()));
            let mut keys = keys.collect::<Result<Vec<_>, redb::Error>>()?;
            keys.dedup();
            Ok(keys)
        })
    }

    /// Calls `visit` with every key and its location.
    pub(super) fn for_each(&self, mut visit: impl FnMut(&[u8], Location)) -> Result<(), Error> {
        self.drain()?;
        self.guarded(|| {
            for entry in self.database.begin_read()?.open_table(LOCATIONS)?.iter()? {
                let (key, location) = entry?;
                visit(key.value(), Location::from_bytes(location.value()));
            }
            Ok(())
        })
    }

    /// A new index at `path` with the same entries, and a checkpoint at `position`. redb cannot
    /// shrink a file that has readers.
    pub(super) fn copy_to(&self, path: &Path, position: Position) -> Result<Self, Error> {
        self.drain()?;
        let mut copy = Self::create(path)?;
        // A copy that fails, perhaps for want of room, must not stop the original.
        caught(|| {
            let (source, target) = (self.database.begin_read()?, copy.database.begin_write()?);
            let (mut locations, mut shadows) =
                (target.open_table(LOCATIONS)?, target.open_table(SHADOWS)?);
            for entry in source.open_table(LOCATIONS)?.iter()? {
                let (key, location) = entry?;
                locations.insert(key.value(), location.value())?;
            }
            for entry in source.open_table(SHADOWS)?.iter()? {
                shadows.insert(entry?.0.value(), ())?;
            }
            drop((locations, shadows));
            Ok(target.commit()?)
        })
        .map_err(Failure::into_error)?;
        copy.checkpoint(position)?;
        if let Some(database) = Arc::get_mut(&mut copy.database) {
            caught(|| Ok(database.compact(redb::CompactionMode::Balanced)?))
                .map_err(Failure::into_error)?;
        }
        Ok(copy)
    }

    /// Makes the index durable. The packs must be durable up to `position` already.
    pub(super) fn checkpoint(&self, position: Position) -> Result<(), Error> {
        self.commit(|transaction| {
            transaction.set_quick_repair(true);
            for which in [CHECKPOINT, END] {
                transaction.open_table(MARKS)?.insert(which, mark(position))?;
            }
            Ok(())
        })
    }

    pub(super) fn view(&self) -> Result<IndexView, Error> {
        let latest = &mut *lock(&self.latest);
        let open = || Ok(Arc::new(self.database.begin_read()?.open_table(LOCATIONS)?));
        let table = latest.table.take().map_or_else(|| self.guarded(open), Ok)?;
        latest.table = Some(table.clone());
        Ok(IndexView { buffer: latest.buffer.clone(), table, index: self.clone() })
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn mark(position: Position) -> [u8; 20] {
    Location { position, record_bytes: 0 }.to_bytes()
}

/// The index at one moment.
pub(super) struct IndexView {
    buffer: Buffer,
    table: Arc<Locations>,
    /// It may have been replaced by a copy meanwhile.
    index: Index,
}

impl IndexView {
    pub(super) fn locate(&self, key: &[u8]) -> Result<Option<Location>, Error> {
        if let Some(change) = self.buffer.get(key) {
            return Ok(change.location);
        }
        self.index
            .guarded(|| Ok(self.table.get(key)?.map(|entry| Location::from_bytes(entry.value()))))
    }

    pub(super) fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let start = scan_start(prefix, after);
        let changed = self.buffer.from(&start).take_while(|(key, _)| key.starts_with(prefix));
        let added = changed.filter(|(_, change)| change.location.is_some());
        let mut keys = Vec::from_iter(added.take(limit).map(|(key, _)| key.clone()));
        let most = keys.len().saturating_add(limit);
        self.index.guarded(|| {
            for entry in self.table.range(&start[..]..)? {
                let key = entry?.0;
                let key = key.value();
                if keys.len() == most || !key.starts_with(prefix) {
                    break;
                }
                keys.extend(self.buffer.get(key).is_none().then(|| key.to_vec()));
            }
            Ok(())
        })?;
        keys.sort();
        keys.truncate(limit);
        Ok(keys)
    }
}

/// redb checks its pages only when opening, and may panic on one that rots later.
fn caught<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Failure> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result.map_err(Failure::of),
        Err(_) => Err(Failure::Damage("a page is damaged".into())),
    }
}
