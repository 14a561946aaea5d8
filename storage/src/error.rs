use std::io;
use std::path::{Path, PathBuf};

/// Why a store could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller passed a key, value or batch over its limit. Nothing was written.
    #[error("the {what} is over the limit of {limit_bytes} bytes")]
    TooLarge {
        /// `key`, `value` or `batch`.
        what: &'static str,
        /// The limit.
        limit_bytes: usize,
    },
    /// The disk has no room. Nothing was written, and the store still works.
    #[error("the disk is full")]
    Full,
    /// This value is no longer what was written, or the disk cannot read it. Other values may be fine.
    #[error("a stored value is damaged")]
    Corrupt,
    /// Another process has the store open.
    #[error("the store is in use by another process")]
    Locked,
    /// A newer release wrote this store. Nothing was touched.
    #[error("the store is in pack format {0}, which needs a newer release")]
    Version(u32),
    /// The operating system refused.
    #[error("{}: {cause}", path.display())]
    Io {
        /// The file or directory concerned.
        path: PathBuf,
        /// What it said.
        cause: io::Error,
    },
    /// The index failed. The store may then take no writes until it is reopened, which rebuilds the
    /// index if it is damaged.
    #[error("the store's index failed: {0}")]
    Index(String),
    /// An earlier failure left it unknown what is on disk, so the store takes no more writes until
    /// it is reopened.
    #[error("the store stopped taking writes after a disk failure")]
    Stopped,
}

impl Error {
    /// For `map_err`: an error of the operating system about `path`.
    pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io { path: path.to_owned(), cause },
        }
    }
}
