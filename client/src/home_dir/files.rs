//! Small text files, which are read in the encodings that editors save, and written atomically.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use datacube_protocol::Error;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The text of a file, or `None` if there is no such file.
pub fn read_text(path: &Path) -> Result<Option<String>, Error> {
    match File::open(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        file => file.and_then(text_of).map(Some).map_err(Error::at(path)),
    }
}

/// Reads UTF-8, or UTF-16 if it starts with a byte-order mark.
pub fn text_of(source: impl Read) -> io::Result<String> {
    text_within(source, MAX_FILE_BYTES)
}

/// Like [`text_of`], for a file that may be as long as `max_bytes`.
pub fn text_within(source: impl Read, max_bytes: u64) -> io::Result<String> {
    let invalid = |why: String| io::Error::new(ErrorKind::InvalidData, why);
    let mut bytes = Vec::new();
    if source.take(max_bytes + 1).read_to_end(&mut bytes)? as u64 > max_bytes {
        return Err(invalid(format!("the file is too large, at over {} MiB", max_bytes >> 20)));
    }
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (units, []) => String::from_utf16(&Vec::from_iter(units.iter().copied().map(unit))).ok(),
        _ => None,
    };
    let text = match &bytes[..] {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).ok().map(Into::into),
    };
    text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        let readable = str::from_utf8(&bytes).map_or_else(|error| error.valid_up_to(), |_| 0);
        let line = 1 + bytes[..readable].iter().filter(|&&byte| byte == b'\n').count();
        invalid(format!("line {line} is not UTF-8 text; save the file as UTF-8"))
    })
}

/// Replaces the contents of `path` with `text`, atomically and durably. Only the current user can
/// read the file.
pub fn replace(path: &Path, text: &str) -> Result<(), Error> {
    let write = || {
        let directory = path.parent().ok_or(ErrorKind::InvalidInput)?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(file, "{}", text.trim_end())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(directory)?.sync_all()
    };
    write().map_err(cannot_write(path))
}

/// Creates `directory` if necessary, and waits for an exclusive lock on it. Dropping the returned
/// file releases the lock.
pub fn lock_directory(directory: &Path) -> Result<File, Error> {
    let take = || {
        if !fs::exists(directory)? {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            File::open(directory.join(".."))?.sync_all()?;
        }
        let handle = File::open(directory.join("."))?;
        handle.lock().map(|()| handle)
    };
    take().map_err(Error::at(directory))
}

/// Like [`Error::at`], but adds advice if the file system is read-only, which it often becomes when
/// a disk fails.
pub fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| match cause.kind() {
        ErrorKind::ReadOnlyFilesystem => Error::Setup(format!(
            "{} is on a read-only file system, so the disk may be failing; remount or replace it, or copy your objects out with `datacube salvage`",
            path.display()
        )),
        _ => Error::at(path)(cause),
    }
}

pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}
