//! Finding what a local tree has to store.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use datacube_node::{Attributes, ObjectName};
use walkdir::{DirEntry, WalkDir};

use super::many::Tally;
use crate::access::Access;
use crate::args::{Place, Put};
use crate::output;
use crate::tree::{Exclusions, keys};

/// Something in a tree to store.
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) name: ObjectName,
    /// `None` unless it is a regular file. A directory is kept as an empty object whose key ends in `/`.
    pub(super) bytes: Option<u64>,
    /// For `-r`: of the directories that it is in, or is.
    pub(super) directories: Vec<Access>,
    /// For `-a`: what its key cannot say of its path.
    pub(super) attributes: Attributes,
    /// For `-a`: what it shares with the other hard links to it.
    pub(super) links: Option<String>,
}

#[derive(Default)]
pub(super) struct Survey {
    pub(super) found: Vec<Found>,
    /// Each relative path that exists, stored or not, and whether it is a directory.
    pub(super) present: BTreeSet<(PathBuf, bool)>,
    /// For each file with several links, a hash of the first key that it has.
    links: BTreeMap<(u64, u64), String>,
    directories: Vec<Access>,
}

impl Survey {
    /// Says what is left out, and tells `tally` of what cannot be read.
    pub(super) fn of(put: &Put, home: &Path, tally: &mut Tally) -> Self {
        let mut survey = Self::default();
        // Only a directory can have this added to its path, so a link to one is followed.
        let root = put.path.join(".");
        let is_home = |path: &Path| path.canonicalize().ok() == home.canonicalize().ok();
        let mut walk = WalkDir::new(&root).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    tally.fail(&anyhow::anyhow!("{error}"));
                    continue;
                }
            };
            let is_directory = entry.file_type().is_dir();
            let relative = entry.path().strip_prefix(&root).unwrap_or(entry.path());
            let path = if entry.depth() == 0 { root.clone() } else { put.path.join(relative) };
            survey.present.insert((relative.into(), is_directory));
            let is_own = is_directory && is_home(&path);
            if is_own {
                // Its store would grow as fast as it was read.
                output::warn(format!("left out {}, which is DataCube's own home", path.display()));
            }
            if is_own || Exclusions(&put.tree.exclude).cover(relative, is_directory) {
                if is_directory {
                    walk.skip_current_dir();
                }
                continue;
            }
            let found = match put.tree.archive {
                true => survey.archived(&entry, &path, relative, &put.place).map(Some),
                false => survey.plain(&entry, &path, relative, &put.place),
            };
            match found.with_context(|| format!("cannot store {}", path.display())) {
                Ok(found) => survey.found.extend(found),
                Err(error) => tally.fail(&error),
            }
        }
        survey
    }

    /// Of one file, link or special file, for `-a`.
    pub(super) fn of_one(path: &Path, name: ObjectName) -> Result<Self> {
        let metadata = path.symlink_metadata()?;
        let bytes = metadata.is_file().then_some(metadata.len());
        let (directories, attributes, links) = Default::default();
        let found = Found { path: path.into(), name, bytes, directories, attributes, links };
        Ok(Self { found: vec![found], ..Self::default() })
    }

    fn archived(
        &mut self,
        entry: &DirEntry,
        path: &Path,
        relative: &Path,
        place: &Place,
    ) -> Result<Found> {
        let metadata = entry.metadata()?;
        let (key, attributes) = keys::key_of(&place.directory(), relative, metadata.is_dir());
        let links = (metadata.nlink() > 1 && !metadata.is_dir()).then(|| {
            let first = || format!("{:.32}", blake3::hash(key.as_bytes()).to_hex());
            self.links.entry((metadata.dev(), metadata.ino())).or_insert_with(first).clone()
        });
        let bytes = metadata.is_file().then_some(metadata.len());
        Ok(Found {
            path: path.into(),
            name: place.named(key)?,
            bytes,
            directories: Vec::new(),
            attributes,
            links,
        })
    }

    /// Only files and empty directories are stored.
    fn plain(
        &mut self,
        entry: &DirEntry,
        path: &Path,
        relative: &Path,
        place: &Place,
    ) -> Result<Option<Found>> {
        let is_directory = entry.file_type().is_dir();
        if !is_directory && !entry.file_type().is_file() {
            output::warn(format!(
                "left out {}, which is a link or a special file; -a stores those",
                path.display()
            ));
            return Ok(None);
        }
        self.directories.truncate(entry.depth());
        self.directories.extend(is_directory.then(|| Access::at(path)));
        let is_root = entry.depth() == 0;
        // The walk itself reports a directory that cannot be read.
        let is_empty = || path.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        if is_directory && ((is_root && place.key.is_empty()) || !is_empty()) {
            return Ok(None);
        }
        let relative = relative
            .to_str()
            .context("its name is not UTF-8, as a key must be; rename it, or use -a")?;
        let slash = if is_directory && !is_root { "/" } else { "" };
        Ok(Some(Found {
            path: path.into(),
            name: place.named(format!("{}{relative}{slash}", place.directory()))?,
            bytes: (!is_directory).then(|| entry.metadata().map(|it| it.len())).transpose()?,
            directories: self.directories.clone(),
            attributes: Attributes::new(),
            links: None,
        }))
    }
}
