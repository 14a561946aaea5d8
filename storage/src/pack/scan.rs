//! Finds the records in a pack, skipping whatever is damaged.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;

use super::format::{HEADER_BYTES, Header, Position, RECORD_MAGIC};
use super::medium::{self, PAGE_BYTES, is_damage};
use crate::MAX_KEY_BYTES;

const WINDOW_BYTES: usize = 1 << 20;
const PAGE: u32 = PAGE_BYTES as u32;

pub(super) struct Record {
    pub(super) position: Position,
    pub(super) header: Header,
    pub(super) key: Vec<u8>,
}

impl Record {
    pub(super) fn end_offset(&self) -> u32 {
        self.position.offset.saturating_add(self.header.record_bytes())
    }
}

/// Reads a pack. A page that the disk cannot read comes back as zeros, which start no record.
pub(super) struct Scanner {
    file: File,
    pub(super) file_bytes: u32,
    /// By number. None is read twice, since a disk can take seconds to give up on one.
    bad_pages: BTreeSet<u32>,
}

impl Scanner {
    pub(super) fn new(file: File) -> io::Result<Self> {
        let file_bytes = u32::try_from(file.metadata()?.len()).unwrap_or(u32::MAX);
        Ok(Self { file, file_bytes, bad_pages: BTreeSet::new() })
    }

    pub(super) fn has_bad_pages(&self) -> bool {
        !self.bad_pages.is_empty()
    }

    /// Every record from `position` on whose header is intact, in order.
    pub(super) fn records(&mut self, mut position: Position) -> io::Result<Vec<Record>> {
        let mut records = Vec::new();
        while position.offset < self.file_bytes {
            let bytes = self.read(position.offset, HEADER_BYTES + MAX_KEY_BYTES)?;
            match Header::read(position, &bytes) {
                Some((header, key)) => {
                    let record = Record { position, header, key: key.to_vec() };
                    position.offset = record.end_offset();
                    records.push(record);
                }
                None => position.offset = self.next_record(position)?,
            }
        }
        Ok(records)
    }

    /// Searches one window after `damaged`. Returns where a record starts, or where to search on from.
    fn next_record(&mut self, damaged: Position) -> io::Result<u32> {
        let window = self.read(damaged.offset, WINDOW_BYTES + HEADER_BYTES + MAX_KEY_BYTES)?;
        let searched = window.len().min(WINDOW_BYTES);
        let found = (1..searched).find(|&at| {
            let position = Position { offset: damaged.offset + at as u32, ..damaged };
            window[at..].starts_with(RECORD_MAGIC)
                && Header::read(position, &window[at..]).is_some()
        });
        Ok(damaged.offset + found.unwrap_or(searched) as u32)
    }

    pub(super) fn value_is_intact(&mut self, record: &Record) -> io::Result<bool> {
        let start = record.position.offset + record.header.value_start() as u32;
        let value = self.read(start, record.header.value_bytes as usize)?;
        let is_whole = record.end_offset() <= self.file_bytes;
        Ok(is_whole && crc32fast::hash(&value) == record.header.value_checksum)
    }

    /// Reads everything from `offset` on, and returns where the last unreadable page in that ends.
    pub(super) fn end_of_unreadable(&mut self, offset: u32) -> io::Result<Option<u32>> {
        for start in (offset..self.file_bytes).step_by(WINDOW_BYTES) {
            self.read(start, WINDOW_BYTES)?;
        }
        let end = self.bad_pages.last().map(|page| (page + 1).saturating_mul(PAGE));
        Ok(end.map(|end| end.min(self.file_bytes)).filter(|end| *end > offset))
    }

    /// Up to `length` bytes at `offset`.
    fn read(&mut self, offset: u32, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(self.file_bytes.saturating_sub(offset) as usize)];
        let end = offset + bytes.len() as u32;
        if self.bad_pages.range(offset / PAGE..end.div_ceil(PAGE)).next().is_none() {
            match medium::read(&self.file, &mut bytes, offset.into()) {
                Err(cause) if is_damage(&cause) => {}
                read => return read.map(|()| bytes),
            }
        }
        for piece in medium::pages(offset..end) {
            let page = piece.start / PAGE;
            let buffer = &mut bytes[(piece.start - offset) as usize..][..piece.len()];
            if !self.bad_pages.contains(&page) {
                match medium::read(&self.file, buffer, piece.start.into()) {
                    Err(cause) if is_damage(&cause) => _ = self.bad_pages.insert(page),
                    read => read?,
                }
            }
            if self.bad_pages.contains(&page) {
                buffer.fill(0);
            }
        }
        Ok(bytes)
    }
}
