//! `get --delete`: removing from a directory whatever the stored tree does not have.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::exclude::Exclusions;

pub(crate) struct Pruner<'a> {
    pub(crate) root: &'a Path,
    /// DataCube's own, which has the owner's key and is never touched.
    pub(crate) home: &'a Path,
    pub(crate) exclusions: Exclusions<'a>,
    pub(crate) is_dry_run: bool,
}

impl Pruner<'_> {
    /// Removes all under the `relative` directory that is not `wanted`, and tells `removed` of each.
    /// Returns whether the directory is then empty. No link is followed.
    pub(crate) fn prune(
        &self,
        relative: &Path,
        wanted: &BTreeSet<PathBuf>,
        removed: &mut impl FnMut(&Path),
    ) -> Result<bool> {
        let directory = self.root.join(relative);
        let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
        if identity(&directory) == identity(self.home) {
            return Ok(false);
        }
        let cannot = |verb: &str, path: &Path| format!("cannot {verb} {}", path.display());
        let entries = directory.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let mut entries = entries.with_context(|| cannot("read", &directory))?;
        entries.sort_by_key(|entry| entry.file_name());
        let mut is_empty = true;
        for entry in entries {
            let (path, relative) = (entry.path(), relative.join(entry.file_name()));
            let found = entry.metadata().with_context(|| cannot("read", &path))?;
            let is_excluded = self.exclusions.cover(&relative, found.is_dir());
            let mut is_kept = is_excluded || wanted.contains(&relative);
            if found.is_dir() && !is_excluded {
                if !is_kept && !self.is_dry_run {
                    let _ =
                        fs::set_permissions(&path, Permissions::from_mode(found.mode() | 0o700));
                }
                is_kept |= !self.prune(&relative, wanted, removed)?;
            }
            is_empty &= !is_kept;
            if is_kept {
                continue;
            }
            if !self.is_dry_run {
                let removal =
                    if found.is_dir() { fs::remove_dir(&path) } else { fs::remove_file(&path) };
                removal.with_context(|| cannot("delete", &path))?;
            }
            removed(&relative);
        }
        Ok(is_empty)
    }
}
