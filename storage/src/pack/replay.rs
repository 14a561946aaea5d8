//! Reads a pack back after a crash, telling a torn tail from rot.
//!
//! Writes that were never synced may reach the disk in any order, so everything from the first
//! flawed batch on must go. But a flaw in what *was* synced is rot, and must not take the good
//! records after it along. Each record says how much of its pack was durable when it was written,
//! which shows where the one region ends and the other begins.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::format::{HEADER_BYTES, Header, Position, RECORD_MAGIC};
use super::index::{Location, Update};
use crate::MAX_KEY_BYTES;

const SEARCH_WINDOW_BYTES: usize = 1 << 20;

/// What a pack holds from some position on.
pub(super) struct Replay {
    pub(super) updates: Vec<Update>,
    /// Where the last batch that counts ends.
    pub(super) end_offset: u32,
    /// How much of the pack is known to have been synced.
    pub(super) durable_bytes: u32,
    /// Stretches of synced records that can no longer be read.
    pub(super) damaged_regions: u64,
}

pub(super) struct Record {
    pub(super) position: Position,
    pub(super) header: Header,
    pub(super) key: Vec<u8>,
}

impl Record {
    fn end_offset(&self) -> u32 {
        self.position.offset.saturating_add(self.header.record_bytes())
    }
}

/// Replays `file` from `start`. Only the newest pack can have a torn tail, because a pack is synced
/// before the next is begun.
pub(super) fn replay(file: &File, start: Position, is_newest: bool) -> io::Result<Replay> {
    let file_bytes = u32::try_from(file.metadata()?.len()).unwrap_or(u32::MAX);
    let records = scan(file, start, file_bytes)?;
    let durable_bytes = match is_newest {
        true => records.iter().map(|record| record.header.durable_bytes).max().unwrap_or(0),
        false => file_bytes,
    };

    let mut replay =
        Replay { updates: Vec::new(), end_offset: start.offset, durable_bytes, damaged_regions: 0 };
    let (mut expected, mut complete) = (start.offset, 0);
    for record in records {
        if record.position.offset != expected {
            if expected >= durable_bytes {
                break;
            }
            replay.damaged_regions += 1;
            if record.position.offset > durable_bytes {
                break;
            }
        }
        let is_durable = record.position.offset < durable_bytes;
        if !is_durable && !value_is_intact(file, &record, file_bytes)? {
            break;
        }
        expected = record.end_offset();
        let location =
            Location { position: record.position, record_bytes: record.header.record_bytes() };
        if !record.header.is_mark {
            replay.updates.push((record.key, (!record.header.is_deletion).then_some(location)));
        }
        if is_durable || record.header.ends_batch {
            (replay.end_offset, complete) = (expected, replay.updates.len());
        }
    }
    replay.updates.truncate(complete);
    replay.damaged_regions += u64::from(!is_newest && expected < file_bytes);
    replay.end_offset = replay.end_offset.max(durable_bytes);
    Ok(replay)
}

/// Every record whose header is intact, in order.
pub(super) fn scan(
    file: &File,
    mut position: Position,
    file_bytes: u32,
) -> io::Result<Vec<Record>> {
    let mut records = Vec::new();
    while position.offset < file_bytes {
        let bytes = read(file, position.offset, HEADER_BYTES + MAX_KEY_BYTES, file_bytes)?;
        match Header::read(position, &bytes) {
            Some((header, key)) => {
                let record = Record { position, header, key: key.to_vec() };
                position.offset = record.end_offset();
                records.push(record);
            }
            None => position.offset = next_record(file, position, file_bytes)?,
        }
    }
    Ok(records)
}

/// Searches one window after `damaged`. Returns where a record starts, or where to search on from.
fn next_record(file: &File, damaged: Position, file_bytes: u32) -> io::Result<u32> {
    let length = SEARCH_WINDOW_BYTES + HEADER_BYTES + MAX_KEY_BYTES;
    let window = read(file, damaged.offset, length, file_bytes)?;
    let searched = window.len().min(SEARCH_WINDOW_BYTES);
    let found = (1..searched).find(|&at| {
        let position = Position { offset: damaged.offset + at as u32, ..damaged };
        window[at..].starts_with(RECORD_MAGIC) && Header::read(position, &window[at..]).is_some()
    });
    Ok(damaged.offset + found.unwrap_or(searched) as u32)
}

fn value_is_intact(file: &File, record: &Record, file_bytes: u32) -> io::Result<bool> {
    let start = record.position.offset + record.header.value_start() as u32;
    let value = read(file, start, record.header.value_bytes as usize, file_bytes)?;
    Ok(record.end_offset() <= file_bytes && crc32fast::hash(&value) == record.header.value_checksum)
}

/// Up to `length` bytes at `offset`.
fn read(file: &File, offset: u32, length: usize, file_bytes: u32) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length.min(file_bytes.saturating_sub(offset) as usize)];
    file.read_exact_at(&mut bytes, offset.into())?;
    Ok(bytes)
}
