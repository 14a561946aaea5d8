//! How much of each pack is still wanted, and so which is worth compacting.

use std::collections::BTreeMap;

use super::format::{PackId, Position};
use super::index::Location;

/// Less is not worth a flush and a new file.
const LEAST_GARBAGE_BYTES: u64 = 32 << 10;
/// A pack is compacted once one part in this many is garbage.
const GARBAGE_SHARE: u64 = 4;
const URGENT_GARBAGE_SHARE: u64 = 32;
/// What an entry takes in the index, beside its key.
const ENTRY_BYTES: u64 = 32;

#[derive(Default)]
pub(super) struct Space {
    packs: BTreeMap<PackId, Usage>,
    /// Of every pack on the disk, retired ones too. What compaction has copied counts once.
    used_bytes: u64,
    /// The least that the index could take.
    entry_bytes: u64,
}

#[derive(Default)]
struct Usage {
    bytes: u64,
    live_bytes: u64,
    /// Deletions that compaction has brought here because they are still needed.
    carried_bytes: u64,
    /// What compaction has copied out of it, and so does not count as used here.
    copied_bytes: u64,
    /// Something live in it could not be read. It is tried again when less of it is live.
    is_stuck: bool,
}

impl Space {
    /// Packs of these sizes with nothing live in them yet, of which the newest ends at `end`.
    pub(super) fn of(packs: Vec<(PackId, u64)>, end: Position) -> Self {
        let used_bytes = packs.iter().map(|(_, bytes)| bytes).sum();
        let packs =
            packs.into_iter().map(|(pack, bytes)| (pack, Usage { bytes, ..Usage::default() }));
        let mut space = Self { packs: packs.collect(), used_bytes, entry_bytes: 0 };
        space.grow_to(end);
        space
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub(super) fn entry_bytes(&self) -> u64 {
        self.entry_bytes
    }

    pub(super) fn has(&self, number: u32) -> bool {
        let first = self.packs.range(PackId { number, salt: 0 }..).next();
        first.is_some_and(|(pack, _)| pack.number == number)
    }

    pub(super) fn live_bytes(&self, pack: PackId) -> u64 {
        self.packs.get(&pack).map_or(0, |usage| usage.live_bytes)
    }

    pub(super) fn all_live_bytes(&self) -> u64 {
        self.packs.values().map(|usage| usage.live_bytes).sum()
    }

    pub(super) fn grow_to(&mut self, end: Position) {
        let usage = self.packs.entry(end.pack).or_default();
        self.used_bytes = self.used_bytes - usage.bytes + u64::from(end.offset);
        usage.bytes = end.offset.into();
    }

    /// Notes that `key` has moved.
    pub(super) fn note(&mut self, key: &[u8], old: Option<Location>, new: Option<Location>) {
        let entry_bytes = key.len() as u64 + ENTRY_BYTES;
        if let Some(old) = old {
            self.entry_bytes = self.entry_bytes.saturating_sub(entry_bytes);
            self.packs.entry(old.position.pack).and_modify(|usage| {
                usage.live_bytes = usage.live_bytes.saturating_sub(old.record_bytes.into());
                usage.is_stuck = false;
            });
        }
        if let Some(new) = new {
            self.entry_bytes += entry_bytes;
            let bytes = u64::from(new.record_bytes);
            self.packs.entry(new.position.pack).and_modify(|usage| usage.live_bytes += bytes);
        }
    }

    pub(super) fn note_carried(&mut self, pack: PackId, bytes: u64) {
        self.packs.entry(pack).and_modify(|usage| usage.carried_bytes += bytes);
    }

    pub(super) fn note_copied(&mut self, old: Location) {
        self.packs.entry(old.position.pack).and_modify(|usage| {
            let bytes = u64::from(old.record_bytes).min(usage.bytes - usage.copied_bytes);
            usage.copied_bytes += bytes;
            self.used_bytes -= bytes;
        });
    }

    /// The pack stays for now, so all of it counts as used again.
    pub(super) fn note_stuck(&mut self, pack: PackId) {
        self.packs.entry(pack).and_modify(|usage| {
            usage.is_stuck = true;
            self.used_bytes += std::mem::take(&mut usage.copied_bytes);
        });
    }

    /// Takes `pack` out of the store, and returns how much of it counts as used until it is
    /// [freed](Self::free).
    pub(super) fn retire(&mut self, pack: PackId) -> u64 {
        self.packs.remove(&pack).map_or(0, |usage| usage.bytes - usage.copied_bytes)
    }

    pub(super) fn free(&mut self, bytes: u64) {
        self.used_bytes -= bytes;
    }

    /// The pack to compact next. Old ones go first, since their going lets later deletions go. If
    /// it `is_urgent` there may be no room to copy into, so the emptiest does.
    pub(super) fn wasteful(&self, is_urgent: bool) -> Option<PackId> {
        let share = if is_urgent { URGENT_GARBAGE_SHARE } else { GARBAGE_SHARE };
        let wasteful = self.packs.iter().filter(|(_, usage)| {
            let garbage = usage.bytes.saturating_sub(usage.live_bytes + usage.carried_bytes);
            !usage.is_stuck && garbage >= LEAST_GARBAGE_BYTES.max(usage.bytes / share)
        });
        wasteful
            .min_by_key(|(_, usage)| usage.live_bytes * u64::from(is_urgent))
            .map(|(pack, _)| *pack)
    }
}
