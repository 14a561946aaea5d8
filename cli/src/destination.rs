//! Where fetched bytes go. A file appears whole or not at all.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempPath;
use tokio::fs::File;
use tokio::io::{AsyncWrite, AsyncWriteExt, Stdout};

pub(crate) enum Destination {
    Stdout(Stdout),
    /// A device or a pipe, which must be written to and not replaced.
    Special(File),
    /// The temporary file is removed if this is dropped unfinished.
    File {
        file: File,
        temporary: TempPath,
        path: PathBuf,
    },
}

impl Destination {
    /// For a path that the user typed: `-`, a special file, or a file, perhaps through a link.
    pub(crate) async fn open(path: &Path) -> Result<Self> {
        if is_standard_stream(path) {
            return Ok(Self::Stdout(tokio::io::stdout()));
        }
        match fs::metadata(path) {
            Ok(found) if found.is_file() => Self::replacing(&fs::canonicalize(path)?),
            Ok(found) if !found.is_dir() => {
                let file = File::options().write(true).open(path).await;
                Ok(Self::Special(file.with_context(|| cannot_write(path))?))
            }
            _ => Self::replacing(path),
        }
    }

    /// For a file at exactly `path`. A link that is there is replaced, not followed.
    pub(crate) fn replacing(path: &Path) -> Result<Self> {
        let existing = fs::symlink_metadata(path).ok();
        if existing.as_ref().is_some_and(|found| found.is_dir()) {
            bail!("{}: it is a directory", cannot_write(path));
        }
        let directory =
            path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        if !directory.is_dir() {
            bail!("{}: there is no directory {}", cannot_write(path), directory.display());
        }
        let kept = existing
            .filter(|found| found.is_file())
            .map(|found| found.permissions().mode() & 0o777);
        let mut builder = tempfile::Builder::new();
        builder.prefix(".datacube-").permissions(Permissions::from_mode(kept.unwrap_or(0o666)));
        let (file, temporary) =
            builder.tempfile_in(directory).with_context(|| cannot_write(path))?.into_parts();
        Ok(Self::File { file: file.into(), temporary, path: path.into() })
    }

    pub(crate) fn writer(&mut self) -> &mut (dyn AsyncWrite + Unpin) {
        match self {
            Self::Stdout(stdout) => stdout,
            Self::Special(file) | Self::File { file, .. } => file,
        }
    }

    pub(crate) async fn finish(mut self) -> Result<()> {
        self.writer().flush().await?;
        if let Self::File { file, temporary, path } = self {
            file.sync_all().await.with_context(|| cannot_write(&path))?;
            temporary
                .persist(&path)
                .map_err(|failure| failure.error)
                .with_context(|| cannot_write(&path))?;
        }
        Ok(())
    }
}

pub(crate) fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Makes the directories of `relative` under `root`, and returns the path that it names there.
///
/// Keys are not paths, and anyone with the owner's key may have chosen them. So this refuses any
/// that could lead outside `root`, by its own parts or through a link that is there already.
pub(crate) fn place_under(root: &Path, relative: &str) -> Result<PathBuf> {
    let parts: Vec<&str> = relative.strip_suffix('/').unwrap_or(relative).split('/').collect();
    if parts.iter().any(|part| matches!(*part, "" | "." | "..") || part.contains('\0')) {
        bail!("its key is not a safe path; fetch it by itself, to a path of your choice");
    }
    let directories = parts.len() - usize::from(!relative.ends_with('/'));
    let mut path = root.to_owned();
    for part in &parts[..directories] {
        path.push(part);
        match fs::create_dir(&path) {
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
                return Err(cause).with_context(|| cannot_write(&path));
            }
            _ if fs::symlink_metadata(&path)?.is_dir() => {}
            _ => bail!("{} is in the way: it is a file or a link, not a directory", path.display()),
        }
    }
    path.extend(&parts[directories..]);
    Ok(path)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
