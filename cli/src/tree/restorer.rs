//! Making a tree as `put -a` found it.
//!
//! Nothing is ever written through a symbolic link. Each directory on the way is checked before each write, and
//! a caller that writes files concurrently must make the links only after that.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, FileType, Mode, makedev};

use super::inode::{Inode, Kind};
use super::prune::Pruner;
use crate::destination::{TEMPORARY_PREFIX, Taken};
use crate::output::{self, count};

/// Linux's limit on the target of a symbolic link.
pub(crate) const MAX_TARGET_BYTES: u64 = 4095;

pub(crate) struct Restorer<'a> {
    root: &'a Path,
    /// With this, a directory that is in the way is emptied.
    pruner: Option<&'a Pruner<'a>>,
    /// How many paths were deleted from such directories.
    pub(crate) pruned: Cell<u64>,
    pub(crate) taken: Taken,
    /// Each directory of the tree so far, with the attributes that it gets once all in it is written.
    directories: RefCell<BTreeMap<PathBuf, Option<Inode>>>,
    /// For each extended attribute that could not be set, on how many files.
    lost_xattrs: RefCell<BTreeMap<String, u64>>,
}

impl<'a> Restorer<'a> {
    pub(crate) fn new(root: &'a Path, pruner: Option<&'a Pruner<'a>>) -> Self {
        let (pruned, taken, directories, lost_xattrs) = Default::default();
        Self { root, pruner, pruned, taken, directories, lost_xattrs }
    }

    /// Makes the `relative` directory and those that lead to it, in place of any file or link from before.
    pub(crate) fn directory(&self, relative: &Path, inode: Option<Inode>) -> Result<PathBuf> {
        let mut path = self.root.to_owned();
        for part in relative {
            path.push(part);
            let make = || DirBuilder::new().mode(0o700).create(&path);
            let made = match path.symlink_metadata() {
                Ok(found) if found.is_dir() => Ok(()),
                Ok(_) => {
                    self.taken.require_free(&path)?;
                    fs::remove_file(&path).and_then(|()| make())
                }
                Err(_) => make(),
            };
            made.with_context(|| format!("cannot make the directory {}", path.display()))?;
            self.directories.borrow_mut().entry(path.clone()).or_default();
        }
        if let Some(inode) = inode {
            let mode = path.metadata()?.mode();
            if mode & 0o700 != 0o700 {
                fs::set_permissions(&path, Permissions::from_mode(mode | 0o700))?;
            }
            self.directories.borrow_mut().insert(path.clone(), Some(inode));
        }
        Ok(path)
    }

    /// The path for something that is not a directory, once nothing is in the way.
    pub(crate) fn place(&self, relative: &Path) -> Result<PathBuf> {
        let (parent, name) =
            relative.parent().zip(relative.file_name()).context("its key has no name")?;
        let path = self.directory(parent, None)?.join(name);
        if path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
            let in_the_way = format!("the directory {} is in the way", path.display());
            ensure!(
                !self.directories.borrow().contains_key(&path),
                "{in_the_way}, and has other objects"
            );
            if let Some(pruner) = self.pruner {
                pruner.prune(relative, &BTreeSet::new(), &mut |_| {
                    self.pruned.update(|count| count + 1)
                })?;
            }
            match fs::remove_dir(&path) {
                Err(cause)
                    if cause.kind() == ErrorKind::DirectoryNotEmpty && self.pruner.is_none() =>
                {
                    bail!("{in_the_way}; remove it, or add --delete")
                }
                removed => removed.context(in_the_way)?,
            }
        }
        Ok(path)
    }

    /// Makes a symbolic link to `target`, or a special file. Returns false if that was there already.
    pub(crate) fn special(&self, relative: &Path, inode: &Inode, target: &[u8]) -> Result<bool> {
        let path = self.place(relative)?;
        let target = Path::new(OsStr::from_bytes(target));
        if Self::has_special(&path, inode, target) {
            return Ok(false);
        }
        let node = |path: &Path, kind, (major, minor)| {
            Ok(rustix::fs::mknodat(
                CWD,
                path,
                kind,
                Mode::RUSR | Mode::WUSR,
                makedev(major, minor),
            )?)
        };
        self.replace(&path, |path| match inode.kind {
            Kind::Fifo => node(path, FileType::Fifo, (0, 0)),
            Kind::Socket => node(path, FileType::Socket, (0, 0)),
            Kind::Character(major, minor) => node(path, FileType::CharacterDevice, (major, minor)),
            Kind::Block(major, minor) => node(path, FileType::BlockDevice, (major, minor)),
            _ => std::os::unix::fs::symlink(target, path),
        })?;
        self.apply(&path, inode).map(|()| true)
    }

    pub(crate) fn has_special(path: &Path, inode: &Inode, target: &Path) -> bool {
        let is_target = || path.read_link().is_ok_and(|it| it.as_os_str() == target.as_os_str());
        inode.is_applied_to(path) && (inode.kind != Kind::Link || is_target())
    }

    /// Makes a hard link to the `first` path, which must have been restored. Returns false if that was there already.
    pub(crate) fn hard_link(&self, relative: &Path, first: &Path) -> Result<bool> {
        let (first, path) = (self.place(first)?, self.place(relative)?);
        if Self::are_linked(&first, &path) {
            return Ok(false);
        }
        self.replace(&path, |path| fs::hard_link(&first, path)).map(|()| true)
    }

    pub(crate) fn are_linked(one: &Path, other: &Path) -> bool {
        let identity = |path: &Path| path.symlink_metadata().ok().map(|it| (it.dev(), it.ino()));
        identity(one).is_some_and(|it| Some(it) == identity(other))
    }

    fn replace(&self, path: &Path, make: impl Fn(&Path) -> io::Result<()>) -> Result<()> {
        self.taken.require_free(path)?;
        let directory = path.parent().unwrap_or(self.root);
        let made = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(directory, make);
        let placed = made.and_then(|made| Ok(made.into_temp_path().persist(path)?));
        placed.with_context(|| format!("cannot make {}", path.display()))
    }

    pub(crate) fn apply(&self, path: &Path, inode: &Inode) -> Result<()> {
        let lost =
            inode.apply_to(path).with_context(|| format!("cannot restore {}", path.display()))?;
        for name in lost {
            *self.lost_xattrs.borrow_mut().entry(name).or_default() += 1;
        }
        Ok(())
    }

    /// Gives the directories their attributes, innermost first. Returns the failures.
    pub(crate) fn finish(self) -> Vec<anyhow::Error> {
        let directories = self.directories.take().into_iter().rev();
        let restore = |(path, inode): (PathBuf, Option<Inode>)| {
            // The root may be a link that the user named.
            let path = if path == self.root { path.join(".") } else { path };
            self.apply(&path, &inode.filter(|it| !it.is_applied_to(&path))?).err()
        };
        let failures = directories.filter_map(restore).collect();
        for (name, files) in self.lost_xattrs.take() {
            output::warn(format!(
                "the extended attribute {name} could not be set on {}; that may take root, or another file system",
                count(files, "file")
            ));
        }
        failures
    }
}
