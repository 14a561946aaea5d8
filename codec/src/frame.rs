//! Shards that say what they are a shard of, so that plain files can hold them.
//!
//! A file is cut into segments of [`SEGMENT_BYTES`], each encoded with one
//! [`Code`] under its own hash. A frame is one shard of one segment:
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 8 | `DCSHARD\0` |
//! | 2 | Format version, 1 |
//! | 2 | Code: 1 for Online, 2 for LT, 3 for regenerating |
//! | 4 | Shard index |
//! | 8 | Segment number |
//! | 8 | Length of the file |
//! | 32 | BLAKE3 of the file |
//! | 32 | BLAKE3 of the segment |
//! | 32 | BLAKE3 of the shard |
//! | 32 | BLAKE3 of the fields above |
//! | the rest | The shard |
//!
//! Numbers are little-endian. The checksums detect damage, not forgery.

use crate::{Error, Hash, Scheme, regenerating};

/// How much of a file each segment holds. The last holds the remainder.
pub const SEGMENT_BYTES: usize = 4 << 20;
/// The length of a frame before its shard.
pub const HEADER_BYTES: usize = 160;

const MAGIC: &[u8; 8] = b"DCSHARD\0";
const VERSION: u16 = 1;

/// The codes that a frame can be in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Code {
    /// The standard Online code.
    Online = 1,
    /// The standard LT code.
    Lt = 2,
    /// The regenerating code of which seven shards decode.
    Regenerating = 3,
}

impl Code {
    /// All of them.
    pub const ALL: &[Self] = &[Self::Online, Self::Lt, Self::Regenerating];

    /// What encodes and decodes it.
    pub fn scheme(self) -> Scheme {
        match self {
            Self::Online => Scheme::online(),
            Self::Lt => Scheme::lt(),
            Self::Regenerating => {
                Scheme::Regenerating(regenerating::Code::new(7).expect("seven is valid"))
            }
        }
    }

    /// Where the frame of segment `number` starts, among frames laid end to end in order.
    pub fn offset(self, number: u64) -> u64 {
        number.saturating_mul((HEADER_BYTES + self.scheme().shard_bytes(SEGMENT_BYTES)) as u64)
    }
}

/// The file that frames were made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    /// BLAKE3 of the whole file.
    pub hash: Hash,
    /// Its length.
    pub bytes: u64,
    /// What it was encoded with.
    pub code: Code,
}

impl Source {
    /// How many segments it is cut into. An empty file has one, of no bytes.
    pub fn segments(&self) -> u64 {
        self.bytes.div_ceil(SEGMENT_BYTES as u64).max(1)
    }

    /// The length of segment `number`.
    pub fn segment_bytes(&self, number: u64) -> usize {
        let before = number.saturating_mul(SEGMENT_BYTES as u64);
        self.bytes.saturating_sub(before).min(SEGMENT_BYTES as u64) as usize
    }

    /// The length of each frame of segment `number`.
    pub fn frame_bytes(&self, number: u64) -> usize {
        HEADER_BYTES + self.code.scheme().shard_bytes(self.segment_bytes(number))
    }
}

/// What a frame says about its shard.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The whole file.
    pub source: Source,
    /// Which of its segments.
    pub segment: u64,
    /// The segment's hash, which is also the key of its code graph.
    pub key: Hash,
    /// Which of that segment's shards.
    pub index: u32,
    shard_hash: Hash,
}

impl Header {
    /// The header for `shard`.
    pub fn new(source: Source, segment: u64, key: Hash, index: u32, shard: &[u8]) -> Self {
        Self { source, segment, key, index, shard_hash: blake3::hash(shard).into() }
    }

    /// The bytes that go before the shard.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [
            &MAGIC[..],
            &VERSION.to_le_bytes(),
            &(self.source.code as u16).to_le_bytes(),
            &self.index.to_le_bytes(),
            &self.segment.to_le_bytes(),
            &self.source.bytes.to_le_bytes(),
            &self.source.hash,
            &self.key,
            &self.shard_hash,
        ]
        .concat();
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes
    }

    /// Reads the header at the start of `frame`, without checking the shard.
    pub fn parse(frame: &[u8]) -> Result<Self, Error> {
        let (mut fields, checksum) =
            frame.get(..HEADER_BYTES).and_then(<[u8]>::split_last_chunk).ok_or(Error::Damaged)?;
        if blake3::hash(fields).as_bytes() != checksum || take(&mut fields)? != *MAGIC {
            return Err(Error::Damaged);
        }
        let version = u16::from_le_bytes(take(&mut fields)?);
        let code = u16::from_le_bytes(take(&mut fields)?);
        let code = Code::ALL.iter().find(|known| **known as u16 == code && version == VERSION);
        let code = *code.ok_or(Error::Version(version))?;
        let index = u32::from_le_bytes(take(&mut fields)?);
        let segment = u64::from_le_bytes(take(&mut fields)?);
        let source = Source {
            bytes: u64::from_le_bytes(take(&mut fields)?),
            hash: take(&mut fields)?,
            code,
        };
        Ok(Self { source, segment, index, key: take(&mut fields)?, shard_hash: take(&mut fields)? })
    }
}

/// Checks the frame at the start of `frame`, and returns its header and its shard.
pub fn open(frame: &[u8]) -> Result<(Header, &[u8]), Error> {
    let header = Header::parse(frame)?;
    match frame.get(HEADER_BYTES..header.source.frame_bytes(header.segment)) {
        Some(shard) if blake3::hash(shard) == header.shard_hash => Ok((header, shard)),
        _ => Err(Error::Damaged),
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Error> {
    let (field, rest) = bytes.split_first_chunk().ok_or(Error::Damaged)?;
    *bytes = rest;
    Ok(*field)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Header, Vec<u8>) {
        let shard = [7; 512];
        let header = Header::new(
            Source { hash: [1; 32], bytes: 100, code: Code::Online },
            0,
            [2; 32],
            5,
            &shard,
        );
        let frame = [&header.to_bytes()[..], &shard].concat();
        (header, frame)
    }

    #[test]
    fn a_frame_opens_and_its_bytes_are_pinned() {
        let (header, frame) = sample();
        assert_eq!(open(&frame).unwrap(), (header, &[7; 512][..]));
        assert_eq!(&frame[..16], b"DCSHARD\0\x01\0\x01\0\x05\0\0\0");
        assert_eq!(&blake3::hash(&frame).to_hex()[..16], "8aa416a24f332a3e");
    }

    #[test]
    fn any_flipped_or_missing_byte_is_noticed() {
        let (_, frame) = sample();
        for at in 0..frame.len() {
            let mut damaged = frame.clone();
            damaged[at] ^= 0x10;
            assert_eq!(open(&damaged), Err(Error::Damaged));
            assert_eq!(open(&frame[..at]), Err(Error::Damaged));
        }
    }

    #[test]
    fn a_newer_format_is_refused_by_number() {
        let (_, mut frame) = sample();
        frame[8] = 2;
        let checksum = blake3::hash(&frame[..128]);
        frame[128..160].copy_from_slice(checksum.as_bytes());
        assert_eq!(open(&frame), Err(Error::Version(2)));
    }
}
