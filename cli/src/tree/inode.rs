//! All that `cp -a` keeps of a file beside its contents, and how that is kept among an object's attributes. These
//! names are a stored format.
//!
//! | Name | Value |
//! | --- | --- |
//! | `inode` | `KIND MODE USER GROUP MODIFIED ACCESSED`. The mode is octal, and a time is `SECONDS.NANOSECONDS` |
//! | `inode-links` | The same for all the paths of a tree that are hard links to one file |
//! | `inode-xattr:NAME` | An extended attribute, such as an ACL. Its name and its value are in Base64 |

use std::collections::BTreeMap;
use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use data_encoding::BASE64;
use datacube_node::Attributes;
use rustix::fs::{self as sys, AtFlags, CWD, FileType, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use crate::access::Access;

const INODE: &str = "inode";
const LINKS: &str = "inode-links";
const XATTR: &str = "inode-xattr:";

const SET_IDS: u32 = 0o6000;
const ACLS: &[u8] = b"system.posix_acl_";
/// Linux's limit on a list of extended attributes, and on each value.
const MAX_XATTR_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    /// A file with holes.
    Sparse,
    Directory,
    /// A symbolic link. The object's contents are its target.
    Link,
    Fifo,
    Socket,
    /// A device, with its major and minor numbers.
    Character(u32, u32),
    Block(u32, u32),
}

impl Kind {
    fn of(found: &Metadata) -> Self {
        let (major, minor) = (sys::major(found.rdev() as _), sys::minor(found.rdev() as _));
        match FileType::from_raw_mode(found.mode() as _) {
            FileType::Directory => Self::Directory,
            FileType::Symlink => Self::Link,
            FileType::Fifo => Self::Fifo,
            FileType::Socket => Self::Socket,
            FileType::CharacterDevice => Self::Character(major, minor),
            FileType::BlockDevice => Self::Block(major, minor),
            _ if found.blocks().saturating_mul(512) < found.len() => Self::Sparse,
            _ => Self::File,
        }
    }

    pub(crate) fn is_file(self) -> bool {
        matches!(self, Self::File | Self::Sparse)
    }

    fn name(self) -> String {
        match self {
            Self::File => "file".into(),
            Self::Sparse => "sparse".into(),
            Self::Directory => "directory".into(),
            Self::Link => "link".into(),
            Self::Fifo => "fifo".into(),
            Self::Socket => "socket".into(),
            Self::Character(major, minor) => format!("character:{major}:{minor}"),
            Self::Block(major, minor) => format!("block:{major}:{minor}"),
        }
    }

    fn named(name: &str) -> Option<Self> {
        let mut numbers = name.split(':').skip(1).map(|number| number.parse().unwrap_or(0));
        let (major, minor) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        let plain =
            [Self::File, Self::Sparse, Self::Directory, Self::Link, Self::Fifo, Self::Socket];
        let devices = [Self::Character(major, minor), Self::Block(major, minor)];
        plain.into_iter().chain(devices).find(|kind| kind.name() == name)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Inode {
    pub(crate) kind: Kind,
    mode: u32,
    user: u32,
    group: u32,
    modified: Timespec,
    accessed: Timespec,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Shared by the hard links to one file.
    pub(crate) links: Option<String>,
}

impl Inode {
    /// Of what is at `path`, which `found` describes. A symbolic link is not followed.
    pub(crate) fn read(path: &Path, found: &Metadata) -> io::Result<Self> {
        let time = |tv_sec, nanoseconds: i64| Timespec { tv_sec, tv_nsec: nanoseconds as _ };
        Ok(Self {
            kind: Kind::of(found),
            mode: found.mode() & 0o7777,
            user: found.uid(),
            group: found.gid(),
            modified: time(found.mtime(), found.mtime_nsec()),
            accessed: time(found.atime(), found.atime_nsec()),
            xattrs: read_xattrs(path)?,
            links: None,
        })
    }

    /// `None` for an object that `put -a` did not store, or whose attributes cannot be read.
    pub(crate) fn of(attributes: &Attributes) -> Option<Self> {
        let fields = Vec::from_iter(attributes.get(INODE)?.split(' '));
        let [kind, mode, user, group, modified, accessed] = fields.try_into().ok()?;
        let time = |text: &str| {
            let (seconds, nanoseconds) = text.split_once('.')?;
            let tv_nsec = nanoseconds.parse().ok().filter(|it| (0..1_000_000_000).contains(it))?;
            Some(Timespec { tv_sec: seconds.parse().ok()?, tv_nsec })
        };
        let xattr = |(name, value): (&String, &String)| {
            let name = BASE64.decode(name.strip_prefix(XATTR)?.as_bytes()).ok()?;
            Some((name, BASE64.decode(value.as_bytes()).ok()?))
        };
        Some(Self {
            kind: Kind::named(kind)?,
            mode: u32::from_str_radix(mode, 8).ok()? & 0o7777,
            user: user.parse().ok()?,
            group: group.parse().ok()?,
            modified: time(modified)?,
            accessed: time(accessed)?,
            xattrs: attributes.iter().filter_map(xattr).collect(),
            links: attributes.get(LINKS).cloned(),
        })
    }

    /// Takes away whatever an inode has recorded in `attributes`.
    pub(crate) fn erase_from(attributes: &mut Attributes) {
        attributes.retain(|name, _| name != INODE && name != LINKS && !name.starts_with(XATTR));
    }

    pub(crate) fn record_in(&self, attributes: &mut Attributes) {
        let Self { kind, mode, user, group, .. } = self;
        let [modified, accessed] =
            [self.modified, self.accessed].map(|it| format!("{}.{:09}", it.tv_sec, it.tv_nsec));
        Self::erase_from(attributes);
        attributes.insert(
            INODE.into(),
            format!("{} {mode:o} {user} {group} {modified} {accessed}", kind.name()),
        );
        attributes.extend(self.links.clone().map(|links| (LINKS.into(), links)));
        for (name, value) in &self.xattrs {
            attributes.insert(format!("{XATTR}{}", BASE64.encode(name)), BASE64.encode(value));
        }
    }

    /// What `get -r` goes by.
    pub(crate) fn access(&self) -> Access {
        Access::new(self.mode, self.group, self.xattrs.keys().any(|name| name.starts_with(ACLS)))
    }

    /// Whether the two differ in more than what reading a file can change, or how its disk lays it out.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        let is_same_kind = self.kind == other.kind || (self.kind.is_file() && other.kind.is_file());
        !is_same_kind
            || (self.mode, self.user, self.group) != (other.mode, other.user, other.group)
            || self.modified != other.modified
            || self.xattrs != other.xattrs
            || self.links != other.links
    }

    /// Whether what is at `path` has these attributes, but perhaps for an owner that this user could not give it.
    pub(crate) fn is_applied_to(&self, path: &Path) -> bool {
        let Ok(mut found) = path.symlink_metadata().and_then(|it| Self::read(path, &it)) else {
            return false;
        };
        let wanted = self.as_owned_by(&found);
        found.xattrs.retain(|name, _| wanted.xattrs.contains_key(name) || is_removable(name));
        found.links.clone_from(&wanted.links);
        !wanted.differs_from(&found)
    }

    /// Gives these attributes to what is at `path`, which must be of the same kind. As with `cp -a`, only root can give
    /// a file away. Returns the names of the extended attributes that could not be set.
    pub(crate) fn apply_to(&self, path: &Path) -> Result<Vec<String>> {
        let chown = |user, group| std::os::unix::fs::lchown(path, user, group);
        if chown(Some(self.user), Some(self.group)).is_err() {
            let _ = chown(None, Some(self.group));
        }
        let found = Self::read(path, &path.symlink_metadata()?)?;
        let wanted = self.with_owner(found.user, found.group);
        let set_mode = |mode| match self.kind {
            Kind::Link => Ok(()),
            _ => fs::set_permissions(path, Permissions::from_mode(mode))
                .context("cannot set its mode"),
        };
        let mut lost = Vec::new();
        if found.xattrs != wanted.xattrs {
            // Changing them takes permission to write.
            set_mode(found.mode | 0o200)?;
            let extra = found.xattrs.keys().filter(|name| !wanted.xattrs.contains_key(*name));
            extra
                .filter(|name| is_removable(name))
                .try_for_each(|name| sys::lremovexattr(path, &name[..]))?;
            for (name, value) in &wanted.xattrs {
                if sys::lsetxattr(path, &name[..], value, XattrFlags::empty()).is_err() {
                    lost.push(String::from_utf8_lossy(name).into_owned());
                }
            }
        }
        // Without its ACL, the mode may let in users whom that shut out.
        let has_lost_acl = lost.iter().any(|name| name == "system.posix_acl_access");
        set_mode(if has_lost_acl { wanted.mode & !0o077 } else { wanted.mode })?;
        let times = Timestamps { last_access: self.accessed, last_modification: self.modified };
        sys::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)
            .context("cannot set its times")?;
        Ok(lost)
    }

    fn as_owned_by(&self, found: &Self) -> Self {
        match rustix::process::geteuid().is_root() {
            true => self.clone(),
            false => self.with_owner(found.user, found.group),
        }
    }

    /// Under another owner, a file must neither run as that one, nor be open to more users than it was.
    fn with_owner(&self, user: u32, group: u32) -> Self {
        let mut mode = self.mode;
        if (user, group) != (self.user, self.group) && self.kind != Kind::Directory {
            mode &= !SET_IDS;
        }
        if group != self.group && self.kind != Kind::Link {
            mode = (mode & !0o777) | Access::new(mode, group, false).mode_for_any_group();
        }
        Self { mode, user, group, ..self.clone() }
    }
}

/// The system gives new files others, such as security labels, which must stay.
fn is_removable(name: &[u8]) -> bool {
    name.starts_with(b"user.") || name.starts_with(ACLS) || name == b"security.capability"
}

fn read_xattrs(path: &Path) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    if matches!(sys::llistxattr(path, &mut [0u8; 1]), Ok(0) | Err(Errno::NOTSUP)) {
        return Ok(BTreeMap::new());
    }
    let mut buffer = vec![0u8; MAX_XATTR_BYTES];
    let length = sys::llistxattr(path, &mut buffer[..])?;
    let names = buffer[..length].to_vec();
    let mut xattrs = BTreeMap::new();
    for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let length = sys::lgetxattr(path, name, &mut buffer[..])?;
        xattrs.insert(name.to_vec(), buffer[..length].to_vec());
    }
    Ok(xattrs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> Inode {
        Inode {
            kind: Kind::Block(8, 1),
            mode: 0o6750,
            user: 1000,
            group: 6,
            modified: Timespec { tv_sec: -1, tv_nsec: 5 },
            accessed: Timespec { tv_sec: 7, tv_nsec: 0 },
            xattrs: [(b"user.a".into(), vec![0xff])].into(),
            links: Some("f".into()),
        }
    }

    #[test]
    fn the_attributes_are_pinned_and_nonsense_in_them_is_unknown() {
        let mut attributes = Attributes::new();
        example().record_in(&mut attributes);
        let expected = [
            ("inode", "block:8:1 6750 1000 6 -1.000000005 7.000000000"),
            ("inode-links", "f"),
            ("inode-xattr:dXNlci5h", "/w=="),
        ];
        assert!(attributes.iter().map(|(name, value)| (&name[..], &value[..])).eq(expected));
        assert!(!Inode::of(&attributes).unwrap().differs_from(&example()));
        for nonsense in
            ["", "block 0 0 0 0.0 0.0", "file 0 0 0 0.1000000000 0.0", "file 8 0 0 0.0 0.0"]
        {
            assert!(Inode::of(&[("inode".into(), nonsense.into())].into()).is_none(), "{nonsense}");
        }
    }

    #[test]
    fn under_another_owner_a_file_gains_no_privilege_and_no_reader() {
        let mode = |user, group| example().with_owner(user, group).mode;
        assert_eq!([mode(1000, 6), mode(1, 6), mode(1000, 1)], [0o6750, 0o750, 0o700]);
    }
}
