//! Room on the disk to delete and to compact in.
//!
//! Callers keep bulk data out of it, but other programs do not. So while the disk is tight, half of it is
//! held as a file, which is let go when nothing else is left.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::PACK_BYTES;

const FILE: &str = "reserve.space";
/// A small disk gives an eighth of itself instead.
const RESERVE_BYTES: u64 = 2 * PACK_BYTES as u64;
const TIGHT_BYTES: u64 = 2 << 30;

pub(super) struct Reserve {
    directory: PathBuf,
    /// What is in the file.
    held_bytes: AtomicU64,
    /// A pack takes no further batch once it is this long, so that it can be compacted in the reserve.
    pub(super) pack_bytes: u64,
}

/// The file system that a directory is on.
pub(super) struct Disk {
    pub(super) all_bytes: u64,
    free_bytes: u64,
}

impl Disk {
    pub(super) fn of(directory: &Path) -> io::Result<Self> {
        let disk = rustix::fs::statvfs(directory)?;
        let [all_bytes, free_bytes] =
            [disk.f_blocks, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
        (all_bytes > 0)
            .then_some(Self { all_bytes, free_bytes })
            .ok_or(io::ErrorKind::Unsupported.into())
    }

    fn reserve_bytes(&self) -> u64 {
        RESERVE_BYTES.min(self.all_bytes / 8)
    }
}

impl Reserve {
    pub(super) fn new(directory: &Path) -> Self {
        let pack_bytes = Disk::of(directory).map_or(RESERVE_BYTES, |disk| disk.reserve_bytes()) / 2;
        let held_bytes = length(&directory.join(FILE)).into();
        Self { directory: directory.into(), held_bytes, pack_bytes }
    }

    /// What is free on `disk` beyond the reserve.
    pub(super) fn spare_bytes(&self, disk: &Disk) -> u64 {
        (disk.free_bytes + self.held_bytes.load(SeqCst)).saturating_sub(disk.reserve_bytes())
    }

    /// Whether `bytes` can be written and still leave the index room to grow, without which it stops.
    pub(super) fn has_room_for(&self, bytes: u64) -> bool {
        Disk::of(&self.directory).ok().is_none_or(|disk| {
            bytes + disk.reserve_bytes() / 16 <= disk.free_bytes + self.held_bytes.load(SeqCst)
        })
    }

    /// Takes the file or lets it go. The store's one writer calls this before it writes `bytes`.
    pub(super) fn adjust(&self, bytes: usize) {
        let Ok(disk) = Disk::of(&self.directory) else { return };
        let (free, reserve) = (disk.free_bytes.saturating_sub(bytes as u64), disk.reserve_bytes());
        let (is_held, path) = (self.held_bytes.load(SeqCst) > 0, || self.directory.join(FILE));
        if is_held && !(reserve / 8..2 * TIGHT_BYTES).contains(&free) {
            self.held_bytes.store(0, SeqCst);
            let _ = fs::remove_file(path());
        } else if !is_held && (reserve..TIGHT_BYTES).contains(&free) {
            // If the file system cannot do this, the reserve is only a convention.
            let _ = File::create(path()).and_then(|file| allocate(&file, reserve / 2));
            self.held_bytes.store(length(&path()), SeqCst);
        }
    }
}

fn length(file: &Path) -> u64 {
    fs::metadata(file).map_or(0, |file| file.len())
}

#[cfg(target_os = "linux")]
fn allocate(file: &File, bytes: u64) -> io::Result<()> {
    Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, bytes)?)
}

#[cfg(not(target_os = "linux"))]
fn allocate(_: &File, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
