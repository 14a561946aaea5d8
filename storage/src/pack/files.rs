//! The packs that were read last, kept open. Opening one costs more than reading a small record.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lru::LruCache;

use super::format::PackId;
use super::medium;

const MAX_OPEN: NonZeroUsize = NonZeroUsize::new(16).unwrap();

pub(super) struct Files {
    directory: Arc<Path>,
    open: Mutex<LruCache<PackId, Arc<File>>>,
}

impl Files {
    pub(super) fn new(directory: Arc<Path>) -> Self {
        Self { directory, open: LruCache::new(MAX_OPEN).into() }
    }

    pub(super) fn path(&self, pack: PackId) -> PathBuf {
        pack.path(&self.directory)
    }

    /// The file of `pack`, which may have been retired.
    pub(super) fn open(&self, pack: PackId) -> io::Result<Arc<File>> {
        if let Some(file) = self.lock().get(&pack) {
            return Ok(file.clone());
        }
        let file = medium::open_to_read(&self.path(pack)).or_else(|cause| match cause.kind() {
            ErrorKind::NotFound => medium::open_to_read(&pack.retired_path(&self.directory)),
            _ => Err(cause),
        });
        let file = Arc::new(file?);
        self.lock().put(pack, file.clone());
        Ok(file)
    }

    /// A file that has been deleted keeps its space, and seems to be there, for as long as it is open.
    pub(super) fn close_all(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, LruCache<PackId, Arc<File>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
