//! Returning space. What is live in a wasteful pack is appended again, like any other write. After
//! a checkpoint the pack is renamed out of the store, and it is deleted when no snapshot can want
//! it. A crash at any point leaves each value in the old place, the new, or both.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::sync::{Arc, PoisonError};

use bytes::Bytes;

use super::format::{HEADER_BYTES, PREAMBLE_BYTES, PackId, Position};
use super::index::Location;
use super::medium;
use super::scan::{Record, Scanner};
use super::{INDEX_FILE, NEXT_INDEX_FILE, PACK_BYTES, PackStore};
use crate::Error;

/// Writers wait while this much is appended.
const MOVE_BYTES: usize = 4 << 20;
const MOVE_RECORDS: usize = 1024;
/// The index is copied once its file is this many times its entries, and this much more. Growth alone
/// leaves it at less.
const INDEX_BLOAT: u64 = 4;
const INDEX_SLACK_BYTES: u64 = 256 << 10;
const LEAST_BURST: u64 = 16;

/// The batches since the index was last looked at, and how many there were at the last step.
#[derive(Default)]
pub(super) struct Burst {
    pub(super) batches: u64,
    seen: u64,
}

/// Packs that are out of the store and still on the disk, oldest first.
#[derive(Default)]
pub(super) struct Retired(VecDeque<RetiredPack>);

struct RetiredPack {
    pack: PackId,
    bytes: u64,
    /// This much of it is on the disk twice.
    moved_bytes: u64,
    /// Held by the snapshots that were taken since the pack before it was retired.
    token: Arc<()>,
}

impl PackStore {
    pub(super) fn compact_once(&self, is_urgent: bool) -> Result<bool, Error> {
        let retired = &mut *self.retired.lock().map_err(|_| Error::Stopped)?;
        if self.delete_unread(retired)? {
            return self.shrink_index().map(|()| true);
        }
        let doubled_bytes: u64 = retired.0.iter().map(|pack| pack.moved_bytes).sum();
        let wasteful = {
            let space = &self.tail()?.space;
            space
                .wasteful(is_urgent)
                .filter(|pack| self.reserve.has_room_for(space.live_bytes(*pack)))
        };
        let Some(pack) = wasteful.filter(|_| doubled_bytes < PACK_BYTES.into()) else {
            if self.has_come_to_rest()? {
                self.shrink_index()?;
            }
            return Ok(false);
        };
        if pack.unread_path(&self.directory).try_exists().unwrap_or(true) {
            self.tail()?.space.note_stuck(pack);
            return Ok(true);
        }
        let moved_bytes = {
            let tail = &mut *self.tail()?;
            if tail.writer.end().pack == pack {
                self.seal(tail)?;
            }
            tail.space.live_bytes(pack)
        };
        let path = pack.path(&self.directory);
        let start = Position { pack, offset: PREAMBLE_BYTES };
        let scanned = medium::open_to_read(&path).and_then(|file| {
            let mut scanner = Scanner::new(file)?;
            Ok((scanner.records(start)?, scanner.file_bytes))
        });
        let (records, file_bytes) = match scanned {
            Err(cause) if cause.kind() == ErrorKind::NotFound || medium::is_damage(&cause) => {
                self.tail()?.space.note_stuck(pack);
                return Ok(true);
            }
            scanned => scanned.map_err(Error::at(&path))?,
        };
        let mut left = &records[..];
        while !left.is_empty() {
            left = &left[self.move_some(left)?..];
        }
        let read_bytes: u64 = records.iter().map(|it| u64::from(it.header.record_bytes())).sum();
        if u64::from(PREAMBLE_BYTES) + read_bytes < file_bytes.into() {
            self.renew_deletions(start)?;
        }
        retired.0.extend(self.retire(pack, &records, moved_bytes)?);
        Ok(true)
    }

    /// Appends those that are still needed among the first few `records`, and returns how many it
    /// has dealt with.
    fn move_some(&self, records: &[Record]) -> Result<usize, Error> {
        let (view, mut moves, mut bytes, mut count) = (self.view()?, Vec::new(), 0, 0);
        while count < records.len().min(MOVE_RECORDS) && bytes < MOVE_BYTES {
            let Record { position, header, key } = &records[count];
            let location = Location { position: *position, record_bytes: header.record_bytes() };
            count += 1;
            if header.is_deletion {
                moves.push((&key[..], location, None));
            } else if view.locate(key)? == Some(location) {
                match view.read(key, location) {
                    // It stays, and so does its pack. Most of it may be all that there is.
                    Err(Error::Corrupt) => {}
                    value => moves.push((&key[..], location, Some(value?))),
                }
                bytes += location.record_bytes as usize;
            }
        }
        self.append_moves(moves).map(|()| count)
    }

    /// Part of the pack that starts at `start` could not be read, and any deletion may have been
    /// there. This writes every one that is still needed again, so that the pack can go.
    fn renew_deletions(&self, start: Position) -> Result<(), Error> {
        let mut after = None;
        loop {
            let mut keys = self.current().0.shadowed_keys(after.as_deref(), MOVE_RECORDS)?;
            let deletions = keys.iter().map(|key| {
                let record_bytes = (HEADER_BYTES + key.len()) as u32;
                (&key[..], Location { position: start, record_bytes }, None)
            });
            self.append_moves(deletions.collect())?;
            after = keys.pop();
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// Appends each record that is still needed. One with no value is a deletion.
    fn append_moves(&self, moves: Vec<(&[u8], Location, Option<Bytes>)>) -> Result<(), Error> {
        // Whatever was written meanwhile must not be overtaken.
        let tail = &mut *self.tail()?;
        let (view, (index, _), mut changes, mut carried_bytes) =
            (self.view()?, self.current(), Vec::new(), 0);
        let mut copied = Vec::new();
        for (key, location, value) in moves {
            let is_elsewhere =
                |number: &u32| *number != location.position.pack.number && tail.space.has(*number);
            match (view.locate(key)?, value) {
                (Some(now), Some(value)) if now == location => {
                    copied.push(location);
                    changes.push((key.to_vec(), Some(value)))
                }
                (None, None) if index.shadows(key)?.iter().any(is_elsewhere) => {
                    carried_bytes += u64::from(location.record_bytes);
                    changes.push((key.to_vec(), None));
                }
                _ => {}
            }
        }
        self.append(tail, changes)?;
        tail.space.note_carried(tail.writer.end().pack, carried_bytes);
        copied.into_iter().for_each(|old| tail.space.note_copied(old));
        self.count(tail);
        Ok(())
    }

    fn retire(
        &self,
        pack: PackId,
        records: &[Record],
        moved_bytes: u64,
    ) -> Result<Option<RetiredPack>, Error> {
        let tail = &mut *self.tail()?;
        if tail.space.live_bytes(pack) > 0 {
            tail.space.note_stuck(pack);
            self.count(tail);
            return Ok(None);
        }
        self.checkpoint(tail)?;
        let path = pack.path(&self.directory);
        fs::rename(&path, pack.retired_path(&self.directory)).map_err(Error::at(&path))?;
        // Deletions are dropped on the strength of its having gone.
        self.or_stop(self.sync_directory())?;
        let (index, token) = {
            let current = &mut *self.current.lock().unwrap_or_else(PoisonError::into_inner);
            (current.0.clone(), std::mem::take(&mut current.1))
        };
        self.or_stop(index.forget(pack, records.iter().map(|record| &record.key[..])))?;
        Ok(Some(RetiredPack { pack, bytes: tail.space.retire(pack), moved_bytes, token }))
    }

    /// Deletes the retired packs that no snapshot can read, and returns whether there were any.
    pub(super) fn delete_unread(&self, retired: &mut Retired) -> Result<bool, Error> {
        let before = retired.0.len();
        while let Some(oldest) =
            retired.0.pop_front_if(|oldest| Arc::strong_count(&oldest.token) == 1)
        {
            let path = oldest.pack.retired_path(&self.directory);
            fs::remove_file(&path).map_err(Error::at(&path))?;
            let tail = &mut *self.tail()?;
            tail.space.free(oldest.bytes);
            self.count(tail);
        }
        // Even if there were none, so that a pack which someone else has deleted is missed.
        self.files.close_all();
        Ok(retired.0.len() < before)
    }

    /// Whether a burst of writes has ended since the last call. While a snapshot is open, each write
    /// takes fresh pages of the index, so a burst leaves it far larger than its entries.
    fn has_come_to_rest(&self) -> Result<bool, Error> {
        let Burst { batches, seen } = &mut self.tail()?.burst;
        let is_over = std::mem::replace(seen, *batches) == *batches && *batches >= LEAST_BURST;
        if is_over {
            (*batches, *seen) = (0, 0);
        }
        Ok(is_over)
    }

    /// Writers wait for the copy, which is made only when it is small beside what it returns.
    fn shrink_index(&self) -> Result<(), Error> {
        let [path, next] = [INDEX_FILE, NEXT_INDEX_FILE].map(|file| self.directory.join(file));
        let tail = &mut *self.tail()?;
        let bytes = fs::metadata(&path).map_err(Error::at(&path))?.len();
        let is_bloated = bytes >= tail.space.entry_bytes() * INDEX_BLOAT + INDEX_SLACK_BYTES;
        if !is_bloated || !self.reserve.has_room_for(bytes / 2) {
            return Ok(());
        }
        self.checkpoint(tail)?;
        let copy = self.current().0.copy_to(&next, tail.writer.end());
        let copy =
            copy.and_then(|copy| fs::rename(&next, &path).map(|()| copy).map_err(Error::at(&next)));
        let copy = copy.inspect_err(|_| drop(fs::remove_file(&next)))?;
        self.current.lock().unwrap_or_else(PoisonError::into_inner).0 = copy;
        self.or_stop(self.sync_directory())
    }

    fn sync_directory(&self) -> Result<(), Error> {
        File::open(&*self.directory)
            .and_then(|directory| directory.sync_all())
            .map_err(Error::at(&self.directory))
    }
}
