//! Who could use a file when it was stored, so that it never comes back more open than that.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use datacube_node::Attributes;

/// The attributes that `put` keeps with an object. These names are a stored format.
const FILE: &str = "access";
const DIRECTORIES: &str = "directory-access";

const SET_GROUP_ID: u32 = 0o2000;

/// The permission bits of a file or a directory, and the group that they speak of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Access {
    mode: u32,
    group: u32,
}

impl Access {
    /// For a file whose original is unknown, and so may have been secret.
    pub(crate) const PRIVATE_FILE: Self = Self { mode: 0o600, group: 0 };
    pub(crate) const PRIVATE_DIRECTORY: Self = Self { mode: 0o700, group: 0 };

    pub(crate) fn of(file: &File) -> io::Result<Self> {
        let found = file.metadata()?;
        Ok(Self::new(found.mode(), found.gid(), has_acl(file)))
    }

    pub(crate) fn new(mode: u32, group: u32, has_acl: bool) -> Self {
        // An ACL can shut out users whom the mode seems to let in.
        Self { mode: mode & if has_acl { 0o700 } else { 0o777 }, group }
    }

    /// Of the regular file or the directory at `path`. If that cannot be opened, it is taken to be private.
    pub(crate) fn at(path: &Path) -> Self {
        File::open(path).and_then(|file| Self::of(&file)).unwrap_or(Self::PRIVATE_FILE)
    }

    /// The mode for something new in `directory`. If that gets another group, the group and everyone
    /// else get only what both had.
    pub(crate) fn mode_in(self, directory: &Path) -> u32 {
        let inherited = directory.metadata().ok().filter(|it| it.mode() & SET_GROUP_ID != 0);
        let group = inherited.map_or(rustix::process::getegid().as_raw(), |it| it.gid());
        if group == self.group { self.mode } else { self.mode_for_any_group() }
    }

    pub(crate) fn mode_for_any_group(self) -> u32 {
        let common = self.mode & (self.mode >> 3) & 0o007;
        (self.mode & 0o700) | (common << 3) | common
    }

    /// What both allow.
    pub(crate) fn and(self, other: Self) -> Self {
        let mode = match self.group == other.group {
            true => self.mode & other.mode,
            false => self.mode_for_any_group() & other.mode_for_any_group(),
        };
        Self { mode, ..self }
    }

    /// For a file that holds the same bytes in another form.
    pub(crate) fn as_data(self) -> Self {
        Self { mode: (self.mode & 0o066) | 0o600, ..self }
    }

    /// Takes from what is at `path` whatever its mode gives to others beyond this.
    pub(crate) fn restrict(self, path: &Path) -> io::Result<()> {
        let mode = path.metadata()?.mode() & 0o7777;
        match mode & 0o077 & !self.mode {
            0 => Ok(()),
            excess => fs::set_permissions(path, Permissions::from_mode(mode & !excess)),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let (mode, group) = text.split_once(':')?;
        Some(Self { mode: u32::from_str_radix(mode, 8).ok()? & 0o777, group: group.parse().ok()? })
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03o}:{}", self.mode, self.group)
    }
}

#[cfg(target_os = "linux")]
fn has_acl(file: &File) -> bool {
    rustix::fs::fgetxattr(file, "system.posix_acl_access", &mut [0u8; 0]).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn has_acl(_: &File) -> bool {
    false
}

/// What an object records of its file, and of the directories that it was in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) file: Option<Access>,
    /// From the root of the tree that was stored, inward.
    pub(crate) directories: Vec<Access>,
}

impl Origin {
    /// What cannot be read is unknown.
    pub(crate) fn of(attributes: &Attributes) -> Self {
        let list = |text: &String| text.split(',').map(Access::parse).collect();
        Self {
            file: attributes.get(FILE).and_then(|text| Access::parse(text)),
            directories: attributes.get(DIRECTORIES).and_then(list).unwrap_or_default(),
        }
    }

    pub(crate) fn record_in(&self, attributes: &mut Attributes) {
        attributes.extend(self.file.map(|file| (FILE.into(), file.to_string())));
        if !self.directories.is_empty() {
            let list = Vec::from_iter(self.directories.iter().map(Access::to_string));
            attributes.insert(DIRECTORIES.into(), list.join(","));
        }
    }

    /// Of the directory that is so many `levels` above the one that held the file.
    pub(crate) fn directory(&self, levels: usize) -> Option<Access> {
        self.directories.iter().rev().nth(levels).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_attributes_are_pinned_and_nonsense_in_them_is_unknown() {
        let access = |mode, group| Access { mode, group };
        let directories = vec![access(0o755, 0), access(0o070, 7)];
        let origin = Origin { file: Some(access(0o640, 1000)), directories };
        let mut attributes = Attributes::new();
        origin.record_in(&mut attributes);
        assert_eq!(attributes["access"], "640:1000");
        assert_eq!(attributes["directory-access"], "755:0,070:7");
        assert_eq!(Origin::of(&attributes), origin);

        attributes.values_mut().for_each(|value| value.push_str(",9"));
        assert_eq!(Origin::of(&attributes), Origin::default());
        assert_eq!(Access::parse("4755:0"), Some(access(0o755, 0)));
    }

    #[test]
    fn another_group_gets_only_what_everyone_had() {
        let here = tempfile::tempdir().unwrap();
        let own = tempfile::tempfile_in(&here).unwrap().metadata().unwrap().gid();
        for (mode, elsewhere) in [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600), (0o755, 0o755)] {
            assert_eq!(Access { mode, group: own }.mode_in(here.path()), mode);
            assert_eq!(Access { mode, group: own ^ 1 }.mode_in(here.path()), elsewhere);
        }
    }
}
