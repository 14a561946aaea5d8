//! Remembers the hashes of a tree's files, so that the next run need not read those that have not changed.
//!
//! It goes by each file's inode and change time, which no program can set back. Losing the cache costs one reading.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use datacube_node::Environment;

const DIRECTORY: &str = "tree-hashes";
/// A write within one tick of the file system's clock leaves the change time as it was.
const TICK: Duration = Duration::from_millis(20);
/// The same, where times are whole seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);
/// So does a write through a memory map, to a page that has not been written back.
const WRITE_BACK: Duration = Duration::from_secs(60);

/// A hash of one state of a file, and of the hash that its contents had.
type Fingerprint = [u8; 16];

pub(crate) struct HashCache {
    path: PathBuf,
    earlier: BTreeSet<Fingerprint>,
    current: RefCell<BTreeSet<Fingerprint>>,
}

impl HashCache {
    /// That of the tree at `root`, which must exist.
    pub(crate) fn open(home: &Path, root: &Path) -> Self {
        let root = root.canonicalize().unwrap_or_else(|_| root.into());
        let name = format!("{:.32}", blake3::hash(root.as_os_str().as_bytes()).to_hex());
        let path = home.join(DIRECTORY).join(name);
        let bytes = fs::read(&path).unwrap_or_default();
        Self {
            path,
            earlier: bytes.as_chunks().0.iter().copied().collect(),
            current: RefCell::default(),
        }
    }

    /// Whether the file that `found` describes is known to have this `hash`.
    pub(crate) fn confirms(&self, found: &Metadata, hash: &[u8]) -> bool {
        let is_known = self.earlier.contains(&fingerprint(found, hash));
        if is_known {
            self.note(found, hash);
        }
        is_known
    }

    /// A file that was read must have been [settled](Self::settle) first, and `found` must be from before that.
    pub(crate) fn note(&self, found: &Metadata, hash: &[u8]) {
        self.current.borrow_mut().insert(fingerprint(found, hash));
    }

    /// Makes sure that any later write to a file will change its change time. Returns false if that cannot be done.
    pub(crate) async fn settle(file: &File, found: &Metadata) -> bool {
        let changed = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
        let Some(age) = Environment::system().wall_clock().checked_sub(changed) else {
            return false;
        };
        if age >= WRITE_BACK {
            return true;
        }
        let Ok(file) = file.try_clone() else { return false };
        let is_written_back =
            matches!(tokio::task::spawn_blocking(move || file.sync_data()).await, Ok(Ok(())));
        tokio::time::sleep(TICK.saturating_sub(age)).await;
        is_written_back && (found.ctime_nsec() != 0 || age > COARSE_TICK)
    }

    /// Unless the run `is_complete`, what it has not got to is kept too.
    pub(crate) fn save(self, is_complete: bool) {
        let mut all = self.current.into_inner();
        all.extend(self.earlier.iter().filter(|_| !is_complete));
        let write = || {
            let directory = self.path.parent().ok_or(io::ErrorKind::NotFound)?;
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            let mut file = tempfile::NamedTempFile::new_in(directory)?;
            file.write_all(Vec::from_iter(all.iter().copied()).as_flattened())?;
            Ok::<_, io::Error>(file.persist(&self.path)?)
        };
        if all != self.earlier
            && let Err(cause) = write()
        {
            tracing::debug!("the hashes of the tree's files could not be saved: {cause}");
        }
    }
}

fn fingerprint(found: &Metadata, hash: &[u8]) -> Fingerprint {
    let times = [found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec()];
    let mut hasher = blake3::Hasher::new();
    hasher.update([found.ino(), found.len()].map(u64::to_le_bytes).as_flattened());
    hasher.update(times.map(i64::to_le_bytes).as_flattened());
    let hash = hasher.update(hash).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}
