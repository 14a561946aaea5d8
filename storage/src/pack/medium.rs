//! The calls that reach the disk, and which of their failures are damage. Tests inject faults here.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::io::Errno;

#[cfg(test)]
use super::faults;

/// The page cache reads this much at a time, so one bad sector costs this much.
pub(super) const PAGE_BYTES: usize = 4096;

/// How Linux reports a sector that cannot be read, or that fails a checksum of the file system's.
const DAMAGE: &[Errno] = &[
    Errno::IO,
    Errno::BADMSG,
    Errno::ILSEQ,
    #[cfg(target_os = "linux")]
    Errno::NODATA,
    #[cfg(target_os = "linux")]
    Errno::UCLEAN,
];

/// Whether stored bytes are at fault. Any other error, such as too many open files, says nothing
/// about them, and nothing may be given up on its account.
pub(super) fn is_damage(cause: &io::Error) -> bool {
    DAMAGE.iter().any(|damage| cause.raw_os_error() == Some(damage.raw_os_error()))
}

/// `bytes`, cut wherever a page ends.
pub(super) fn pages(bytes: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    const PAGE: u32 = PAGE_BYTES as u32;
    (bytes.start / PAGE..bytes.end.div_ceil(PAGE)).map(move |page| {
        (page * PAGE).max(bytes.start)..(page + 1).saturating_mul(PAGE).min(bytes.end)
    })
}

pub(super) fn open(path: &Path, options: &OpenOptions) -> io::Result<File> {
    #[cfg(test)]
    faults::on_open(path)?;
    options.open(path)
}

pub(super) fn open_to_read(path: &Path) -> io::Result<File> {
    open(path, File::options().read(true))
}

pub(super) fn read(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    #[cfg(test)]
    faults::on_read(file, offset, buffer.len())?;
    file.read_exact_at(buffer, offset)
}

pub(super) fn write(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    #[cfg(test)]
    faults::on_write(file, offset, bytes.len())?;
    file.write_all_at(bytes, offset)
}

pub(super) fn open_database(
    builder: &redb::Builder,
    path: &Path,
) -> Result<redb::Database, redb::DatabaseError> {
    #[cfg(test)]
    if let Some(backend) = faults::backend(path)? {
        return builder.create_with_backend(backend);
    }
    builder.create(path)
}
