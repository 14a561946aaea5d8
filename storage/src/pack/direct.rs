//! Direct I/O: bulk reads and writes that bypass the page cache.
//!
//! Filling the cache costs several times what the transfer does, and what a node stores is seldom
//! read again soon. Direct I/O takes only whole pages, and some file systems do not support it.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;

use super::medium::{self, PAGE_BYTES};

/// For less than this, waiting for the disk costs more than the cache does.
pub(super) const BULK_BYTES: usize = 128 << 10;

/// `path` opened for direct transfers, if the system allows that.
pub(super) fn open(path: &Path, options: &mut OpenOptions) -> Option<File> {
    #[cfg(target_os = "linux")]
    {
        use std::os::unix::fs::OpenOptionsExt;
        options.custom_flags(rustix::fs::OFlags::DIRECT.bits() as i32).open(path).ok()
    }
    #[cfg(not(target_os = "linux"))]
    {
        let _ = (path, options);
        None
    }
}

/// Bytes on their way to a file, whose pages in memory line up with the file's.
pub(super) struct Staging {
    offset: u64,
    buffer: Vec<u8>,
    /// Where in the buffer the byte for `offset` is.
    start: usize,
}

impl Staging {
    /// For `bytes` that are to go at `offset`.
    pub(super) fn new(offset: u64, bytes: usize) -> Self {
        let mut buffer = Vec::<u8>::with_capacity(bytes + PAGE_BYTES);
        let start = (offset as usize).wrapping_sub(buffer.as_ptr().addr()) % PAGE_BYTES;
        buffer.resize(start, 0);
        Self { offset, buffer, start }
    }

    /// To append to.
    pub(super) fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.buffer
    }

    /// Writes its whole pages through `direct` if they are many, and the rest through `file`. No page
    /// goes both ways.
    pub(super) fn write(self, file: &File, direct: Option<&File>) -> io::Result<()> {
        let (bytes, offset) = (&self.buffer[self.start..], self.offset);
        let Some(direct) = direct.filter(|_| bytes.len() >= BULK_BYTES) else {
            return medium::write(file, bytes, offset);
        };
        let pages_at = offset.next_multiple_of(PAGE_BYTES as u64);
        let (head, rest) = bytes.split_at((pages_at - offset) as usize);
        let (pages, tail) = rest.split_at(rest.len() - rest.len() % PAGE_BYTES);
        medium::write(file, head, offset)?;
        match medium::write(direct, pages, pages_at) {
            Err(cause) if cause.kind() == ErrorKind::InvalidInput => {
                medium::write(file, pages, pages_at)
            }
            written => written,
        }?;
        medium::write(file, tail, pages_at + pages.len() as u64)
    }
}

/// So many `bytes` at `offset`, or `None` if they could not be read this way.
pub(super) fn read(path: &Path, offset: u64, bytes: usize) -> Option<Bytes> {
    let (file, skipped) = (open(path, File::options().read(true))?, offset as usize % PAGE_BYTES);
    let pages_bytes = (skipped + bytes).next_multiple_of(PAGE_BYTES);
    let mut buffer = vec![0; pages_bytes + PAGE_BYTES];
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
    let read = file.read_at(&mut buffer[start..][..pages_bytes], offset - skipped as u64).ok()?;
    (read >= skipped + bytes)
        .then(|| Bytes::from(buffer).slice(start + skipped..start + skipped + bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_land_and_come_back_exactly_at_any_offset_beside_cached_ones() {
        let directory = tempfile::tempdir().unwrap();
        let (path, mut expected) = (directory.path().join("pack"), Vec::new());
        let file = File::create(&path).unwrap();
        let direct = open(&path, File::options().write(true));
        let lengths =
            [BULK_BYTES, 1, BULK_BYTES, PAGE_BYTES - 1, BULK_BYTES + 1, 27, 3 * BULK_BYTES - 9];
        for length in lengths {
            let (offset, bytes) = (expected.len(), (0..length).map(|at| (at % 251 + length) as u8));
            let mut staging = Staging::new(offset as u64, length);
            staging.buffer().extend(bytes.clone());
            staging.write(&file, direct.as_ref()).unwrap();
            expected.extend(bytes);
            assert!(std::fs::read(&path).unwrap() == expected);
            let read = |length| read(&path, offset as u64, length);
            assert!(read(length).as_deref() == direct.as_ref().map(|_| &expected[offset..]));
            assert_eq!(read(length + 1), None);
        }
    }
}
