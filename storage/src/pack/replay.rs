//! Reads a pack back after a crash, telling a torn tail from rot.
//!
//! Writes that were never synced may reach the disk in any order, so everything from the first
//! flawed batch on must go. But a flaw in what *was* synced is rot, and must not take the good
//! records after it along. Each record says how much of its pack was durable when it was written,
//! which shows where the one region ends and the other begins.
//!
//! A page that the disk cannot read is no sign of a torn write, and may hide the only record of a
//! flush. So everything up to the last such page is taken to have been synced.

use std::io;

use super::format::Position;
use super::index::{Location, Update};
use super::scan::Scanner;

/// What a pack holds from some position on.
pub(super) struct Replay {
    pub(super) updates: Vec<Update>,
    /// Where the last batch that counts ends.
    pub(super) end_offset: u32,
    /// How much of the pack is known to have been synced.
    pub(super) durable_bytes: u32,
    /// Stretches of records that can no longer be read, and were or may have been synced.
    pub(super) damaged_regions: u64,
}

/// Replays `pack` from `start`. Only the newest pack can have a torn tail, because a pack is synced
/// before the next is begun.
pub(super) fn replay(pack: &mut Scanner, start: Position, is_newest: bool) -> io::Result<Replay> {
    let records = pack.records(start)?;
    let durable_bytes = match is_newest {
        true => records.iter().map(|record| record.header.durable_bytes).max().unwrap_or(0),
        false => pack.file_bytes,
    };
    let unreadable_end = pack.end_of_unreadable(durable_bytes.max(start.offset))?;
    // Nothing before this is cut off. A record that starts on a bad page may end far beyond it.
    let kept_bytes = unreadable_end.map_or(durable_bytes, |end| {
        let mut starts = records.iter().map(|record| record.position.offset);
        starts.find(|start| *start >= end).unwrap_or(pack.file_bytes)
    });

    let mut replay =
        Replay { updates: Vec::new(), end_offset: start.offset, durable_bytes, damaged_regions: 0 };
    let (mut expected, mut complete) = (start.offset, 0);
    for record in records {
        if record.position.offset != expected {
            if record.position.offset > kept_bytes {
                break;
            }
            replay.damaged_regions += 1;
        }
        let is_kept = record.position.offset < kept_bytes;
        expected = record.position.offset;
        if !is_kept && !pack.value_is_intact(&record)? {
            break;
        }
        expected = record.end_offset();
        let location =
            Location { position: record.position, record_bytes: record.header.record_bytes() };
        if !record.header.is_mark {
            replay.updates.push((record.key, (!record.header.is_deletion).then_some(location)));
        }
        if is_kept || record.header.ends_batch {
            (replay.end_offset, complete) = (expected, replay.updates.len());
        }
    }
    replay.updates.truncate(complete);
    replay.damaged_regions += u64::from(expected < kept_bytes);
    // Part of a batch may have been kept, which the caller must hear of even if no key is lost.
    replay.damaged_regions = replay.damaged_regions.max(unreadable_end.is_some().into());
    replay.end_offset = replay.end_offset.max(kept_bytes);
    Ok(replay)
}
