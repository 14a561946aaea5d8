//! Room on the disk to delete and to compact in.
//!
//! Callers keep bulk data out of it, but other programs do not. So while the disk is tight, half of it is
//! held as a file, which is let go when nothing else is left.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::PACK_BYTES;

const FILE: &str = "reserve.space";
/// A small disk gives an eighth of itself instead.
const RESERVE_BYTES: u64 = 2 * PACK_BYTES as u64;
const TIGHT_BYTES: u64 = 2 << 30;

pub(super) fn of_disk(disk_bytes: u64) -> u64 {
    RESERVE_BYTES.min(disk_bytes / 8)
}

pub(super) struct Reserve {
    directory: PathBuf,
    held_bytes: u64,
    /// A pack takes no further batch once it is this long, so that it can be compacted in the reserve.
    pub(super) pack_bytes: u64,
}

/// What is free on the disk of `directory`, and its reserve.
fn measure(directory: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(directory).ok().filter(|disk| disk.f_blocks > 0)?;
    let [all, free] = [disk.f_blocks, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
    Some((free, of_disk(all)))
}

/// What is free beyond the reserve, of which `held_bytes` are in the file.
pub(super) fn spare_bytes(directory: &Path, held_bytes: u64) -> Option<u64> {
    measure(directory).map(|(free, reserve)| (free + held_bytes).saturating_sub(reserve))
}

impl Reserve {
    pub(super) fn new(directory: &Path) -> Self {
        let held_bytes = fs::metadata(directory.join(FILE)).map_or(0, |file| file.len());
        let pack_bytes = measure(directory).map_or(RESERVE_BYTES, |(_, reserve)| reserve) / 2;
        Self { directory: directory.into(), held_bytes, pack_bytes }
    }

    /// Whether `bytes` can be written and still leave the index room to grow, without which it stops.
    pub(super) fn has_room_for(&self, bytes: u64) -> bool {
        let disk = measure(&self.directory);
        disk.is_none_or(|(free, reserve)| bytes + reserve / 16 <= free + self.held_bytes)
    }

    /// Call this before writing `bytes`. It returns how much is now held.
    pub(super) fn adjust(&mut self, bytes: u64) -> u64 {
        let Some((free, reserve)) = measure(&self.directory) else { return self.held_bytes };
        let free = free.saturating_sub(bytes);
        let path = || self.directory.join(FILE);
        if self.held_bytes > 0 && !(reserve / 8..2 * TIGHT_BYTES).contains(&free) {
            let _ = fs::remove_file(path());
            self.held_bytes = 0;
        } else if self.held_bytes == 0 && (reserve..TIGHT_BYTES).contains(&free) {
            // If the file system cannot do this, the reserve is only a convention.
            let _ = File::create(path()).and_then(|file| allocate(&file, reserve / 2));
            self.held_bytes = fs::metadata(path()).map_or(0, |file| file.len());
        }
        self.held_bytes
    }
}

#[cfg(target_os = "linux")]
fn allocate(file: &File, bytes: u64) -> std::io::Result<()> {
    Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, bytes)?)
}

#[cfg(not(target_os = "linux"))]
fn allocate(_: &File, _: u64) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
