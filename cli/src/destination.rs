//! Where fetched bytes go. A file appears whole or not at all, and is never more open than its original.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use datacube_node::Reader;
use indicatif::ProgressBar;
use rustix::fs::{AtFlags, CWD, linkat};
use tempfile::TempPath;
use tokio::task::spawn_blocking;

use crate::access::{Access, Origin};
use crate::output;

const HOLE_BYTES: usize = 4096;
pub(crate) const TEMPORARY_PREFIX: &str = ".datacube-";

pub(crate) struct Destination {
    file: Arc<File>,
    path: PathBuf,
    /// A device or a pipe has none, for it must be written to and not replaced.
    temporary: Option<Temporary>,
    /// Whether blocks of zeros are left as holes.
    pub(crate) leaves_holes: bool,
}

/// Where the bytes are until they are all there. Either goes if it is dropped.
enum Temporary {
    /// A file with no name in this directory, which goes even if the process is killed.
    Unnamed(PathBuf),
    Named(TempPath),
}

impl Destination {
    /// For a path that the user typed: `-`, a special file, or a file, perhaps through a link.
    pub(crate) async fn open(path: &Path, original: Option<Access>) -> Result<Self> {
        let special = |file: File| Self {
            file: file.into(),
            path: path.into(),
            temporary: None,
            leaves_holes: false,
        };
        if is_standard_stream(path) {
            return Ok(special(std::io::stdout().as_fd().try_clone_to_owned()?.into()));
        }
        match fs::metadata(path) {
            Ok(found) if found.is_file() => Self::replacing(&fs::canonicalize(path)?, original),
            Ok(found) if !found.is_dir() => {
                let file = tokio::fs::File::options().write(true).open(path).await;
                Ok(special(file.with_context(|| cannot_write(path))?.into_std().await))
            }
            _ => Self::replacing(path, original),
        }
    }

    /// For a file at exactly `path`. A link that is there is replaced, not followed. It allows no
    /// more than the `original` did, nor than the file that it replaces.
    pub(crate) fn replacing(path: &Path, original: Option<Access>) -> Result<Self> {
        let existing = match fs::symlink_metadata(path) {
            Err(cause) if cause.kind() == ErrorKind::InvalidFilename => {
                return Err(cause).with_context(|| cannot_write(path));
            }
            existing => existing.ok(),
        };
        if existing.as_ref().is_some_and(|found| found.is_dir()) {
            bail!("{}: it is a directory", cannot_write(path));
        }
        let directory =
            path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        if !directory.is_dir() {
            bail!("{}: there is no directory {}", cannot_write(path), directory.display());
        }
        let replaced = existing.filter(|found| found.is_file()).map(|_| Access::at(path));
        let mode = match (original, replaced) {
            (Some(original), Some(replaced)) => {
                original.mode_in(directory) & replaced.mode_in(directory)
            }
            (None, Some(replaced)) => replaced.mode_in(directory) & 0o700,
            (original, None) => original.unwrap_or(Access::PRIVATE_FILE).mode_in(directory),
        };
        let (file, temporary) =
            Temporary::new(directory, mode).with_context(|| cannot_write(path))?;
        Ok(Self {
            file: file.into(),
            path: path.into(),
            temporary: Some(temporary),
            leaves_holes: false,
        })
    }

    /// Whether it is a plain file. Any other may be standard output under another name.
    pub(crate) fn is_file(&self) -> bool {
        self.temporary.is_some()
    }

    pub(crate) async fn write(&self, bytes: impl AsRef<[u8]> + Send + 'static) -> Result<()> {
        match self.leaves_holes {
            true => self.with_file(move |file| write_with_holes(file, bytes.as_ref())).await,
            false => self.with_file(move |mut file| file.write_all(bytes.as_ref())).await,
        }
    }

    /// Writes all that `reader` gives, and returns its length.
    pub(crate) async fn receive(&self, mut reader: Reader, bar: &ProgressBar) -> Result<u64> {
        let mut bytes = 0;
        while let Some(piece) = reader.next().await? {
            let length = piece.len() as u64;
            self.write(piece).await?;
            bar.inc(length);
            bytes += length;
        }
        Ok(bytes)
    }

    pub(crate) async fn finish(self) -> Result<()> {
        self.finish_among(&Taken::default()).await
    }

    /// Like [`finish`](Self::finish), unless that would replace a file which is `taken`.
    pub(crate) async fn finish_among(mut self, taken: &Taken) -> Result<()> {
        let Some(temporary) = self.temporary.take() else { return Ok(()) };
        self.with_file(File::sync_all).await?;
        taken.require_free(&self.path)?;
        temporary.persist(&self.file, &self.path).with_context(|| cannot_write(&self.path))?;
        taken.take(&self.path)
    }

    async fn with_file(
        &self,
        work: impl FnOnce(&File) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let file = self.file.clone();
        spawn_blocking(move || work(&file)).await?.with_context(|| cannot_write(&self.path))
    }
}

fn write_with_holes(mut file: &File, bytes: &[u8]) -> io::Result<()> {
    for block in bytes.chunks(HOLE_BYTES) {
        match block.iter().all(|byte| *byte == 0) {
            true => file.seek_relative(block.len() as i64)?,
            false => file.write_all(block)?,
        }
    }
    file.set_len({ file }.stream_position()?)
}

/// The files that one command has given to objects. On some disks, `A` and `a` are one file.
#[derive(Default)]
pub(crate) struct Taken(RefCell<BTreeSet<(u64, u64)>>);

impl Taken {
    pub(crate) fn require_free(&self, path: &Path) -> Result<()> {
        if identity(path).is_some_and(|file| self.0.borrow().contains(&file)) {
            bail!(
                "{}: this disk takes it for another key's file; fetch it by itself, to another name",
                cannot_write(path)
            );
        }
        Ok(())
    }

    /// For a file that is about to be replaced by another form of itself.
    pub(crate) fn give_back(&self, path: &Path) {
        identity(path).inspect(|file| _ = self.0.borrow_mut().remove(file));
    }

    pub(crate) fn take(&self, path: &Path) -> Result<()> {
        self.require_free(path).map(|()| self.0.borrow_mut().extend(identity(path)))
    }
}

/// A file with several links has none, since replacing one of them leaves the others.
fn identity(path: &Path) -> Option<(u64, u64)> {
    let file = path.symlink_metadata().ok().filter(|file| file.nlink() == 1)?;
    Some((file.dev(), file.ino()))
}

impl Temporary {
    fn new(directory: &Path, mode: u32) -> io::Result<(File, Self)> {
        #[cfg(target_os = "linux")]
        {
            use std::os::unix::fs::OpenOptionsExt;
            let flags = rustix::fs::OFlags::TMPFILE.bits() as i32;
            let unnamed =
                File::options().write(true).mode(mode).custom_flags(flags).open(directory);
            if let Some(file) = unnamed.ok().filter(|file| handle(file).exists()) {
                return Ok((file, Self::Unnamed(directory.into())));
            }
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix(TEMPORARY_PREFIX).permissions(Permissions::from_mode(mode));
        let (file, path) = builder.tempfile_in(directory)?.into_parts();
        Ok((file, Self::Named(path)))
    }

    fn persist(self, file: &File, path: &Path) -> io::Result<()> {
        let link = |to: &Path| Ok(linkat(CWD, handle(file), CWD, to, AtFlags::SYMLINK_FOLLOW)?);
        let named = match self {
            Self::Named(named) => named,
            Self::Unnamed(_) if link(path).is_ok() => return Ok(()),
            // A link cannot take another file's place, and a rename can.
            Self::Unnamed(directory) => tempfile::Builder::new()
                .prefix(TEMPORARY_PREFIX)
                .make_in(directory, link)?
                .into_temp_path(),
        };
        Ok(named.persist(path)?)
    }
}

/// The path by which a file with no name can be given one.
fn handle(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

pub(crate) fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Makes the directories of the safe path `relative` under `root`, and returns the path that it names there. It
/// refuses to go through a link that is there already, since that could lead outside `root`.
pub(crate) fn place_under(
    root: &Path,
    relative: &Path,
    is_directory: bool,
    origin: &Origin,
) -> Result<PathBuf> {
    let parts = Vec::from_iter(relative);
    let directories = parts.len().saturating_sub(usize::from(!is_directory));
    let mut path = root.to_owned();
    for (part, levels) in parts.iter().zip((0..directories).rev()) {
        path.push(part);
        let original = origin.directory(levels);
        match make_directory(&path, original) {
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
                return Err(cause).with_context(|| cannot_write(&path));
            }
            _ if fs::symlink_metadata(&path)?.is_dir() => restrict(&path, original),
            _ => bail!("{} is in the way: it is a file or a link, not a directory", path.display()),
        }
    }
    path.extend(&parts[directories..]);
    Ok(path)
}

/// Makes the directory `root` for a tree, with any that lead to it. One that exists is left as it is.
pub(crate) fn make_root(root: &Path, original: Option<Access>) -> Result<()> {
    let make = || {
        root.parent().map_or(Ok(()), fs::create_dir_all)?;
        make_directory(root, original)
    };
    // This also sees to a path like `a/.`, and fails if a file is in the way.
    make()
        .or_else(|_| DirBuilder::new().recursive(true).mode(0o700).create(root))
        .with_context(|| format!("cannot make the directory {}", root.display()))
}

/// Its owner can always write in it, or nothing could be fetched into it.
fn make_directory(path: &Path, original: Option<Access>) -> io::Result<()> {
    let parent = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    let mode = original.unwrap_or(Access::PRIVATE_DIRECTORY).mode_in(parent);
    DirBuilder::new().mode(mode | 0o700).create(path)
}

/// Makes something that is there already no more open than its `original`, if that is known.
pub(crate) fn restrict(path: &Path, original: Option<Access>) {
    if let Some(Err(cause)) = original.map(|original| original.restrict(path)) {
        output::warn(format!("{} is more open than its original: {cause}", path.display()));
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn two_paths_to_one_file_are_not_given_to_two_objects() {
        let (root, taken) = (tempfile::tempdir().unwrap(), Taken::default());
        // This link does what a disk that ignores case would.
        std::os::unix::fs::symlink(".", root.path().join("alias")).unwrap();
        let fetch = async |name: &'static str| {
            let destination = Destination::replacing(&root.path().join(name), None)?;
            destination.write(name).await?;
            destination.finish_among(&taken).await
        };
        fs::write(root.path().join("a"), "from before").unwrap();
        fetch("a").await.unwrap();
        assert!(fetch("alias/a").await.unwrap_err().to_string().contains("another key's file"));
        fetch("alias/b").await.unwrap();
        assert_eq!(fs::read(root.path().join("a")).unwrap(), b"a");
    }
}
