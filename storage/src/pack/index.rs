//! Where each key's record is. The packs are the truth; this can be rebuilt from them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::format::{PackId, Position};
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
pub(super) struct Index(Arc<Database>);

impl Index {
    /// Opens or creates the index, and returns its marks if it has any.
    pub(super) fn open(path: &Path) -> Result<(Self, Option<Marks>), Error> {
        guarded(|| {
            let database = Database::builder()
                .set_cache_size(CACHE_BYTES)
                .set_check_integrity_on_open(true)
                .create(path)?;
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
            Ok((Self(Arc::new(database)), marks))
        })
    }

    /// Applies `updates`, which reach to `end`, without waiting for the disk: a crash replays them
    /// from the packs. Returns where each key was before.
    pub(super) fn update(
        &self,
        updates: &[Update],
        end: Position,
    ) -> Result<Vec<Option<Location>>, Error> {
        guarded(|| {
            let mut transaction = self.0.begin_write()?;
            transaction.set_durability(Durability::None)?;
            let (mut table, mut outdated) = (transaction.open_table(LOCATIONS)?, Vec::new());
            for (key, location) in updates {
                let old = match location {
                    Some(location) => table.insert(&key[..], location.to_bytes())?,
                    None => table.remove(&key[..])?,
                };
                let old = old.map(|entry| Location::from_bytes(entry.value()));
                // Within one pack, a value and what outdates it go together.
                if let Some(pack) = old.map(|old| old.position.pack).filter(|old| *old != end.pack)
                {
                    transaction.open_table(SHADOWS)?.insert((&key[..], pack.number), ())?;
                }
                outdated.push(old);
            }
            drop(table);
            transaction.open_table(MARKS)?.insert(END, mark(end))?;
            transaction.commit()?;
            Ok(outdated)
        })
    }

    /// Notes that `pack`, which had values for `keys`, has gone.
    pub(super) fn forget<'a>(
        &self,
        pack: PackId,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Error> {
        guarded(|| {
            let mut transaction = self.0.begin_write()?;
            transaction.set_durability(Durability::None)?;
            let mut shadows = transaction.open_table(SHADOWS)?;
            for key in keys {
                shadows.remove((key, pack.number))?;
            }
            drop(shadows);
            Ok(transaction.commit()?)
        })
    }

    /// The numbers of the packs that have had outdated values for `key`.
    pub(super) fn shadows(&self, key: &[u8]) -> Result<Vec<u32>, Error> {
        guarded(|| {
            let shadows = self.0.begin_read()?.open_table(SHADOWS)?;
            shadows.range((key, 0)..=(key, u32::MAX))?.map(|entry| Ok(entry?.0.value().1)).collect()
        })
    }

    /// Calls `visit` with every key and its location.
    pub(super) fn for_each(&self, mut visit: impl FnMut(&[u8], Location)) -> Result<(), Error> {
        guarded(|| {
            for entry in self.0.begin_read()?.open_table(LOCATIONS)?.iter()? {
                let (key, location) = entry?;
                visit(key.value(), Location::from_bytes(location.value()));
            }
            Ok(())
        })
    }

    /// A new index at `path` with the same entries, and a checkpoint at `position`. redb cannot
    /// shrink a file that has readers.
    pub(super) fn copy_to(&self, path: &Path, position: Position) -> Result<Self, Error> {
        let (mut copy, _) = Self::open(path)?;
        guarded(|| {
            let (source, target) = (self.0.begin_read()?, copy.0.begin_write()?);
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
        })?;
        copy.checkpoint(position)?;
        if let Some(database) = Arc::get_mut(&mut copy.0) {
            guarded(|| Ok(database.compact(redb::CompactionMode::Balanced)?))?;
        }
        Ok(copy)
    }

    /// Makes the index durable. The packs must be durable up to `position` already.
    pub(super) fn checkpoint(&self, position: Position) -> Result<(), Error> {
        guarded(|| {
            let mut transaction = self.0.begin_write()?;
            transaction.set_quick_repair(true);
            transaction.open_table(LOCATIONS)?;
            transaction.open_table(SHADOWS)?;
            for which in [CHECKPOINT, END] {
                transaction.open_table(MARKS)?.insert(which, mark(position))?;
            }
            Ok(transaction.commit()?)
        })
    }

    pub(super) fn view(&self) -> Result<IndexView, Error> {
        let table = guarded(|| Ok(self.0.begin_read()?.open_table(LOCATIONS)?))?;
        Ok(IndexView { table, _index: self.clone() })
    }
}

fn mark(position: Position) -> [u8; 20] {
    Location { position, record_bytes: 0 }.to_bytes()
}

/// The index at one moment.
pub(super) struct IndexView {
    table: ReadOnlyTable<&'static [u8], [u8; 20]>,
    /// It may have been replaced by a copy meanwhile.
    _index: Index,
}

impl IndexView {
    pub(super) fn locate(&self, key: &[u8]) -> Result<Option<Location>, Error> {
        guarded(|| Ok(self.table.get(key)?.map(|entry| Location::from_bytes(entry.value()))))
    }

    pub(super) fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        guarded(|| {
            let mut keys = Vec::new();
            for entry in self.table.range(&scan_start(prefix, after)[..]..)?.take(limit) {
                let key = entry?.0.value().to_vec();
                if !key.starts_with(prefix) {
                    break;
                }
                keys.push(key);
            }
            Ok(keys)
        })
    }
}

/// redb checks its pages only when opening, and may panic on one that rots later.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Error> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result.map_err(|error| Error::Index(error.to_string())),
        Err(_) => Err(Error::Index("a page is damaged".into())),
    }
}
