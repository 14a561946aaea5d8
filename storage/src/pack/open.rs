//! Brings the index and the packs back into step.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;

use super::format::{self, PREAMBLE_BYTES, PackId, Position, RETIRED_EXTENSION};
use super::index::{Failure, Index, Location};
use super::medium::{self, is_damage};
use super::replay::replay;
use super::reserve::Reserve;
use super::scan::Scanner;
use super::space::Space;
use super::writer::Writer;
use super::{INDEX_FILE, NEXT_INDEX_FILE};
use crate::Error;

/// What opening a [`PackStore`](super::PackStore) had to do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// The index was missing or damaged, and was rebuilt from the packs.
    pub rebuilt_index: bool,
    /// Stretches of durable records that were found unreadable. Their keys are unknown, so each
    /// such key now reads as it was before that record was written. The values that are missing
    /// count as one more.
    pub damaged_regions: u64,
    /// Values in packs that are gone, cut short or impossible to open. Their keys are still listed,
    /// and reading one fails.
    pub missing_values: u64,
}

/// The pack files in a directory.
pub(super) struct Packs {
    /// Each with its size, oldest first.
    all: Vec<(PackId, u64)>,
    /// The sizes of those that can be opened.
    readable: BTreeMap<PackId, u64>,
}

impl Packs {
    /// Whether the record at `location` is beyond what can be read.
    pub(super) fn lack(&self, Location { position, record_bytes }: Location) -> bool {
        let end = u64::from(position.offset) + u64::from(record_bytes);
        self.readable.get(&position.pack).is_none_or(|bytes| *bytes < end)
    }
}

#[derive(Default)]
struct Findings {
    recovery: Recovery,
    /// The packs that gave read errors, and so may have records that the index lacks.
    unread: Vec<PackId>,
}

/// How the newest pack ends.
#[derive(Clone, Copy)]
struct End {
    position: Position,
    /// How much of it is known to be durable, or `None` if it is too damaged to open.
    durable_bytes: Option<u32>,
}

pub(super) struct Opened {
    pub(super) lock: File,
    pub(super) index: Index,
    pub(super) writer: Writer,
    pub(super) space: Space,
    pub(super) reserve: Reserve,
    pub(super) recovery: Recovery,
}

pub(super) fn open(directory: &Path) -> Result<Opened, Error> {
    let lock = lock(directory)?;
    let listed = list_packs(directory)?;
    let packs = &listed.all;
    remove_litter(directory)?;
    let reserve = Reserve::new(directory);
    reserve.adjust(0);
    let path = directory.join(INDEX_FILE);
    let mut findings = Findings::default();
    let (index, end) = match reuse_index(directory, packs, &mut findings)? {
        Some(sound) => sound,
        None => {
            findings = Findings::default();
            findings.recovery.rebuilt_index = !packs.is_empty();
            if path.exists() {
                fs::remove_file(&path).map_err(Error::at(&path))?;
            }
            let index = Index::create(&path)?;
            let end = catch_up(directory, packs, &index, None, &mut findings)?;
            (index, end)
        }
    };
    mark_unread(directory, packs, &findings)?;
    let writer = match end {
        Some(End { position, durable_bytes: Some(durable_bytes) }) => {
            Writer::resume(directory, position, durable_bytes)?
        }
        Some(end) => Writer::create(directory, end.position.pack.number.saturating_add(1))?,
        None => Writer::create(directory, 1)?,
    };
    index.checkpoint(writer.end())?;
    let mut space = Space::of(packs.clone(), writer.end());
    let mut recovery = findings.recovery;
    index.for_each(|key, location| {
        space.note(key, None, Some(location));
        recovery.missing_values += u64::from(listed.lack(location));
    })?;
    recovery.damaged_regions += u64::from(recovery.missing_values > 0);
    Ok(Opened { lock, index, writer, space, reserve, recovery })
}

/// The index on disk, brought up to date, or `None` if it must be rebuilt.
fn reuse_index(
    directory: &Path,
    packs: &[(PackId, u64)],
    findings: &mut Findings,
) -> Result<Option<(Index, Option<End>)>, Error> {
    let path = directory.join(INDEX_FILE);
    let (index, marks) = match Index::open(&path) {
        Ok((index, Some(marks))) => (index, marks),
        Ok((_, None)) | Err(Failure::Damage(_)) => return Ok(None),
        // The directory is locked, so this is a snapshot from before the store was reopened. It
        // keeps the old file.
        Err(Failure::Other(redb::Error::DatabaseAlreadyOpen)) => return Ok(None),
        Err(failure) => return Err(failure.at(&path)),
    };
    let has_checkpoint = |&(pack, bytes): &(PackId, u64)| {
        pack == marks.checkpoint.pack && bytes >= marks.checkpoint.offset.into()
    };
    if !packs.iter().any(has_checkpoint) {
        return Ok(None);
    }
    let end = match catch_up(directory, packs, &index, Some(marks.checkpoint), findings) {
        Err(_) if index.is_damaged() => return Ok(None),
        end => end?,
    };
    Ok(end.is_some_and(|end| end.position >= marks.end).then_some((index, end)))
}

/// Keeps compaction from the packs that could not be read in full. The error may pass, and then a
/// rebuilt index or `salvage` finds their records.
fn mark_unread(
    directory: &Path,
    packs: &[(PackId, u64)],
    findings: &Findings,
) -> Result<(), Error> {
    for (pack, _) in packs {
        let mark = pack.unread_path(directory);
        if findings.unread.contains(pack) {
            let create = || File::create(&mark).and_then(|_| File::open(directory)?.sync_all());
            create().map_err(Error::at(&mark))?;
        } else if findings.recovery.rebuilt_index && mark.exists() {
            fs::remove_file(&mark).map_err(Error::at(&mark))?;
        }
    }
    Ok(())
}

/// A new index at `path` of the packs in `directory`, which is only read.
pub(super) fn index_afresh(directory: &Path, path: &Path) -> Result<Index, Error> {
    let packs = list_packs(directory)?.all;
    let index = Index::create(path)?;
    let nowhere = Position { pack: PackId { number: 0, salt: 0 }, offset: 0 };
    let end = catch_up(directory, &packs, &index, None, &mut Findings::default())?;
    index.checkpoint(end.map_or(nowhere, |end| end.position)).map(|()| index)
}

/// Deletes what a compaction that was cut short has left.
fn remove_litter(directory: &Path) -> Result<(), Error> {
    for entry in fs::read_dir(directory).map_err(Error::at(directory))? {
        let path = entry.map_err(Error::at(directory))?.path();
        if path.extension().is_some_and(|it| it == RETIRED_EXTENSION)
            || path.ends_with(NEXT_INDEX_FILE)
        {
            fs::remove_file(&path).map_err(Error::at(&path))?;
        }
    }
    Ok(())
}

/// Creates `directory` durably if need be, and claims it for this process.
fn lock(directory: &Path) -> Result<File, Error> {
    let create = || {
        fs::create_dir_all(directory)?;
        File::open(directory.join(".."))?.sync_all()?;
        File::open(directory)
    };
    let handle = create().map_err(Error::at(directory))?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::WouldBlock) => Err(Error::Locked),
        Err(TryLockError::Error(cause)) => Err(Error::at(directory)(cause)),
    }
}

pub(super) fn list_packs(directory: &Path) -> Result<Packs, Error> {
    let (mut all, mut readable) = (Vec::new(), BTreeMap::new());
    for entry in fs::read_dir(directory).map_err(Error::at(directory))? {
        let entry = entry.map_err(Error::at(directory))?;
        let Some(pack) = entry.file_name().to_str().and_then(PackId::from_file_name) else {
            continue;
        };
        let path = entry.path();
        let mut preamble = [0; PREAMBLE_BYTES as usize];
        let file = medium::open_to_read(&path);
        let is_open = file.is_ok();
        match file.and_then(|file| medium::read(&file, &mut preamble, 0)) {
            Ok(()) => format::check_version(&preamble)?,
            Err(cause) if cause.kind() == ErrorKind::UnexpectedEof || is_damage(&cause) => {}
            Err(cause) => return Err(Error::at(&path)(cause)),
        }
        let bytes = match path.metadata() {
            Err(cause) if is_damage(&cause) => 0,
            found => found.map_err(Error::at(&path))?.len(),
        };
        all.push((pack, bytes));
        readable.extend(is_open.then_some((pack, bytes)));
    }
    all.sort();
    Ok(Packs { all, readable })
}

/// Replays the packs from `checkpoint` into `index`. Returns how the newest ends.
fn catch_up(
    directory: &Path,
    packs: &[(PackId, u64)],
    index: &Index,
    checkpoint: Option<Position>,
    findings: &mut Findings,
) -> Result<Option<End>, Error> {
    let mut end = None;
    for (at, &(pack, _)) in packs.iter().enumerate() {
        let start = match checkpoint {
            Some(checkpoint) if pack < checkpoint.pack => continue,
            Some(checkpoint) if pack == checkpoint.pack => checkpoint,
            _ => Position { pack, offset: PREAMBLE_BYTES },
        };
        let path = pack.path(directory);
        let mut scanner = match medium::open_to_read(&path).and_then(Scanner::new) {
            Err(cause) if is_damage(&cause) => {
                findings.recovery.damaged_regions += 1;
                findings.unread.push(pack);
                end = Some(End { position: start, durable_bytes: None });
                continue;
            }
            scanner => scanner.map_err(Error::at(&path))?,
        };
        let found = replay(&mut scanner, start, at + 1 == packs.len()).map_err(Error::at(&path))?;
        let position = Position { pack, offset: found.end_offset };
        index.update(&found.updates, position)?;
        findings.recovery.damaged_regions += found.damaged_regions;
        findings.unread.extend(scanner.has_bad_pages().then_some(pack));
        end = Some(End { position, durable_bytes: Some(found.durable_bytes.max(start.offset)) });
    }
    Ok(end)
}
