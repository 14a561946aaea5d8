//! Brings the index and the packs back into step.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::format::{self, PREAMBLE_BYTES, PackId, Position};
use super::index::Index;
use super::replay::replay;
use super::writer::Writer;
use crate::Error;

/// What opening a [`PackStore`](super::PackStore) had to do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// The index was missing or damaged, and was rebuilt from the packs.
    pub rebuilt_index: bool,
    /// Stretches of durable records that were found unreadable. Their keys are unknown, so each
    /// such key now reads as it was before that record was written.
    pub damaged_regions: u64,
}

pub(super) struct Opened {
    pub(super) lock: File,
    pub(super) index: Index,
    pub(super) writer: Writer,
    /// The size of all packs but the newest.
    pub(super) sealed_bytes: u64,
    pub(super) recovery: Recovery,
}

pub(super) fn open(directory: &Path) -> Result<Opened, Error> {
    let lock = lock(directory)?;
    let packs = list_packs(directory)?;
    let (index, checkpoint) = open_index(directory, &packs)?;
    let mut recovery =
        Recovery { rebuilt_index: checkpoint.is_none() && !packs.is_empty(), damaged_regions: 0 };

    let mut end = None;
    for (at, &(pack, _)) in packs.iter().enumerate() {
        let start = match checkpoint {
            Some(checkpoint) if pack < checkpoint.pack => continue,
            Some(checkpoint) if pack == checkpoint.pack => checkpoint,
            _ => Position { pack, offset: PREAMBLE_BYTES },
        };
        let path = pack.path(directory);
        let found = File::open(&path)
            .and_then(|file| replay(&file, start, at + 1 == packs.len()))
            .map_err(Error::at(&path))?;
        index.update(&found.updates)?;
        recovery.damaged_regions += found.damaged_regions;
        end = Some(Position { pack, offset: found.end_offset });
    }
    let writer = match end {
        Some(end) => Writer::resume(directory, end)?,
        None => Writer::create(directory, 1)?,
    };
    index.checkpoint(writer.end())?;
    let sealed_bytes = packs.iter().rev().skip(1).map(|(_, bytes)| bytes).sum();
    Ok(Opened { lock, index, writer, sealed_bytes, recovery })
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

/// Each pack with its size, oldest first.
fn list_packs(directory: &Path) -> Result<Vec<(PackId, u64)>, Error> {
    let mut packs = Vec::new();
    for entry in fs::read_dir(directory).map_err(Error::at(directory))? {
        let entry = entry.map_err(Error::at(directory))?;
        let Some(pack) = entry.file_name().to_str().and_then(PackId::from_file_name) else {
            continue;
        };
        let path = entry.path();
        let file = File::open(&path).map_err(Error::at(&path))?;
        let mut preamble = [0; PREAMBLE_BYTES as usize];
        if file.read_exact_at(&mut preamble, 0).is_ok() {
            format::check_version(&preamble)?;
        }
        packs.push((pack, file.metadata().map_err(Error::at(&path))?.len()));
    }
    packs.sort();
    Ok(packs)
}

/// The index with its checkpoint, or an empty one if it is damaged or does not fit the packs.
fn open_index(
    directory: &Path,
    packs: &[(PackId, u64)],
) -> Result<(Index, Option<Position>), Error> {
    let path = directory.join("index.redb");
    if let Ok((index, Some(checkpoint))) = Index::open(&path) {
        let reaches = |&(pack, bytes)| pack == checkpoint.pack && bytes >= checkpoint.offset.into();
        if packs.iter().any(|entry: &(PackId, u64)| reaches(entry)) {
            return Ok((index, Some(checkpoint)));
        }
    }
    if path.exists() {
        fs::remove_file(&path).map_err(Error::at(&path))?;
    }
    Index::open(&path)
}
