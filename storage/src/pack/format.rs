//! The bytes of a pack file. Numbers are little-endian.
//!
//! A pack starts with `DCPACK\0\0`, a 32-bit version and the CRC-32 of those. Records follow:
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 4 | `DCr1` |
//! | 1 | Flags: 1 for a deletion, 2 for the last record of a batch, 4 for a mark |
//! | 2 | Length of the key |
//! | 4 | Length of the value |
//! | 4 | How much of this pack was durable when the record was written |
//! | 4 | CRC-32 of the value |
//! | 8 | BLAKE3 of the pack's salt, the record's offset, the fields above and the key |
//! | the rest | The key, then the value |
//!
//! A mark has no key or value. One follows each flush, only to say how much is now durable.
//!
//! After damage, recovery searches forward for the next record. The salt keeps it from mistaking
//! part of a value, which anyone may have chosen, for one. It is in the file's name, where damage
//! to the contents cannot reach it.

use std::path::{Path, PathBuf};

use crate::{Error, MAX_KEY_BYTES, MAX_VALUE_BYTES};

pub(super) const PREAMBLE_BYTES: u32 = 16;
pub(super) const HEADER_BYTES: usize = 27;
pub(super) const RECORD_MAGIC: &[u8; 4] = b"DCr1";

pub(super) const RETIRED_EXTENSION: &str = "retired";
const PACK_MAGIC: &[u8; 8] = b"DCPACK\0\0";
const VERSION: u32 = 1;
const FIELD_BYTES: usize = 19;
const DELETION: u8 = 1;
const ENDS_BATCH: u8 = 2;
const MARK: u8 = 4;

/// Names a pack. Packs were written in the order of their numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PackId {
    pub(super) number: u32,
    pub(super) salt: u64,
}

impl PackId {
    pub(super) fn path(&self, directory: &Path) -> PathBuf {
        directory.join(format!("{:08x}-{:016x}.pack", self.number, self.salt))
    }

    /// Where it is after compaction, while snapshots may still read it. It is no part of the store.
    pub(super) fn retired_path(&self, directory: &Path) -> PathBuf {
        self.path(directory).with_extension(RETIRED_EXTENSION)
    }

    /// An empty file there says that the index may lack some of the pack's records.
    pub(super) fn unread_path(&self, directory: &Path) -> PathBuf {
        self.path(directory).with_extension("unread")
    }

    pub(super) fn from_file_name(name: &str) -> Option<Self> {
        let (number, salt) = name.strip_suffix(".pack")?.split_once('-')?;
        let id = Self {
            number: u32::from_str_radix(number, 16).ok()?,
            salt: u64::from_str_radix(salt, 16).ok()?,
        };
        (id.path(Path::new("")) == Path::new(name)).then_some(id)
    }
}

/// A place in a pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) pack: PackId,
    pub(super) offset: u32,
}

pub(super) fn preamble() -> Vec<u8> {
    let mut bytes = [&PACK_MAGIC[..], &VERSION.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Refuses an intact preamble of another version. A damaged one passes, since each record has its
/// own proof of format.
pub(super) fn check_version(preamble: &[u8; PREAMBLE_BYTES as usize]) -> Result<(), Error> {
    let intact = crc32fast::hash(&preamble[..12]) == word(preamble, 12);
    match word(preamble, 8) {
        version if intact && version != VERSION => Err(Error::Version(version)),
        _ => Ok(()),
    }
}

/// The fixed part of a record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) is_deletion: bool,
    pub(super) ends_batch: bool,
    pub(super) is_mark: bool,
    pub(super) key_bytes: u16,
    pub(super) value_bytes: u32,
    pub(super) durable_bytes: u32,
    pub(super) value_checksum: u32,
}

impl Header {
    pub(super) fn record_bytes(&self) -> u32 {
        self.value_start() as u32 + self.value_bytes
    }

    pub(super) fn value_start(&self) -> usize {
        HEADER_BYTES + usize::from(self.key_bytes)
    }

    /// Appends this header and `key`, as they would stand at `position`.
    pub(super) fn write(&self, position: Position, key: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        output.extend(RECORD_MAGIC);
        let flags =
            [(self.is_deletion, DELETION), (self.ends_batch, ENDS_BATCH), (self.is_mark, MARK)];
        output.push(flags.iter().map(|&(is_set, flag)| u8::from(is_set) * flag).sum());
        output.extend(self.key_bytes.to_le_bytes());
        for field in [self.value_bytes, self.durable_bytes, self.value_checksum] {
            output.extend(field.to_le_bytes());
        }
        output.extend(seal(position, &output[start..], key));
        output.extend(key);
    }

    /// The header and key at the start of `bytes`, if a record was written at `position`.
    pub(super) fn read(position: Position, bytes: &[u8]) -> Option<(Self, &[u8])> {
        let fixed = bytes.get(..HEADER_BYTES).filter(|fixed| fixed.starts_with(RECORD_MAGIC))?;
        let header = Self {
            is_deletion: fixed[4] & DELETION != 0,
            ends_batch: fixed[4] & ENDS_BATCH != 0,
            is_mark: fixed[4] & MARK != 0,
            key_bytes: u16::from_le_bytes([fixed[5], fixed[6]]),
            value_bytes: word(fixed, 7),
            durable_bytes: word(fixed, 11),
            value_checksum: word(fixed, 15),
        };
        let key = bytes.get(HEADER_BYTES..header.value_start())?;
        let (fields, sealed) = fixed.split_at(FIELD_BYTES);
        let within = key.len() <= MAX_KEY_BYTES && header.value_bytes as usize <= MAX_VALUE_BYTES;
        (within && seal(position, fields, key) == sealed).then_some((header, key))
    }
}

fn seal(position: Position, fields: &[u8], key: &[u8]) -> [u8; 8] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&position.pack.salt.to_le_bytes()).update(&position.offset.to_le_bytes());
    let mut seal = [0; 8];
    hasher.update(fields).update(key).finalize_xof().fill(&mut seal);
    seal
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: Position = Position { pack: PackId { number: 1, salt: 0xABCD }, offset: 16 };
    const HEADER: Header = Header {
        is_deletion: false,
        ends_batch: true,
        is_mark: false,
        key_bytes: 3,
        value_bytes: 5,
        durable_bytes: 16,
        value_checksum: 0x01020304,
    };

    #[test]
    fn golden_bytes_pin_the_format() {
        let mut bytes = preamble();
        HEADER.write(HERE, b"key", &mut bytes);
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(
            hex,
            "44435041434b000001000000ea27452e4443723102030005000000100000000403020109b150de232348556b6579"
        );
        assert_eq!(PackId::from_file_name("00000001-000000000000abcd.pack"), Some(HERE.pack));
        assert_eq!(PackId::from_file_name("1-abcd.pack"), None);
    }

    #[test]
    fn a_record_is_recognised_only_where_it_was_written() {
        let mut bytes = Vec::new();
        HEADER.write(HERE, b"key", &mut bytes);
        assert_eq!(Header::read(HERE, &bytes), Some((HEADER, &b"key"[..])));
        assert_eq!(Header::read(Position { offset: 17, ..HERE }, &bytes), None);
        let other = PackId { salt: 1, ..HERE.pack };
        assert_eq!(Header::read(Position { pack: other, ..HERE }, &bytes), None);
    }
}
