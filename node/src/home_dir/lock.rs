//! The lock files that say which process runs a home directory's node, and which processes use it.
//! The operating system releases a lock when its process dies, so a lock is never stale.

use std::fmt::Display;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use datacube_client::home_dir::cannot_write;
use datacube_overlay::Address;
use datacube_protocol::Error;

const NODE_LOCK: &str = "node.lock";
const GUESTS_LOCK: &str = "guests.lock";
const ADMIN_PREFIX: &str = "admin ";
const ADVERTISED_PREFIX: &str = "advertised ";
const HAS_RUN: &str = "has run";

/// The exclusive right to run the node. The file holds the id of the process that has the lock and,
/// once they are known, the node's addresses.
pub(super) struct NodeLock {
    file: File,
    path: PathBuf,
    /// Whether any earlier holder of the lock got as far as listening.
    pub(super) has_run: bool,
}

/// The process that has the [`NodeLock`].
pub(super) struct Holder {
    pub(super) pid: u32,
    pub(super) address: Option<SocketAddr>,
    pub(super) admin: Option<SocketAddr>,
    pub(super) advertised: Option<Address>,
}

impl NodeLock {
    /// Takes the lock. Returns `None` if another process holds it, even briefly to see who the
    /// holder is.
    pub(super) fn try_take(home: &Path) -> Result<Option<Self>, Error> {
        let path = home.join(NODE_LOCK);
        let take = || {
            let mut file = open(&path)?;
            if !succeeded(file.try_lock())? {
                return Ok(None);
            }
            let has_run = says_has_run(&path);
            file.set_len(0)?;
            file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
            if has_run {
                file.write_all(format!("{HAS_RUN}\n").as_bytes())?;
            }
            Ok(Some((file, has_run)))
        };
        Ok(take().map_err(cannot_write(&path))?.map(|(file, has_run)| Self { file, path, has_run }))
    }

    pub(super) fn announce(&mut self, address: SocketAddr) -> Result<(), Error> {
        self.say("", address)
    }

    pub(super) fn announce_admin(&mut self, address: SocketAddr) -> Result<(), Error> {
        self.say(ADMIN_PREFIX, address)
    }

    pub(super) fn announce_advertised(&mut self, address: &Address) -> Result<(), Error> {
        self.say(ADVERTISED_PREFIX, address)
    }

    fn say(&mut self, prefix: &str, address: impl Display) -> Result<(), Error> {
        let line = format!("{prefix}{address}\n");
        self.file.write_all(line.as_bytes()).map_err(Error::at(&self.path))
    }

    /// Like [`has_run`](Self::has_run), without taking the lock.
    #[cfg(feature = "binary")]
    pub(super) fn has_run_in(home: &Path) -> bool {
        says_has_run(&home.join(NODE_LOCK))
    }

    /// The process that holds the lock, if there is one and it has written its process id yet.
    pub(super) fn holder(home: &Path) -> Result<Option<Holder>, Error> {
        let path = home.join(NODE_LOCK);
        let read = || match File::open(&path) {
            Ok(file) if !succeeded(file.try_lock_shared())? => io::read_to_string(file),
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(cause),
            _ => Ok(String::new()),
        };
        let text = read().map_err(Error::at(&path))?;
        let pid = lines(&text).next().and_then(|pid| pid.parse().ok());
        Ok(pid.map(|pid| Holder {
            pid,
            address: said(&text, ""),
            admin: said(&text, ADMIN_PREFIX),
            advertised: said(&text, ADVERTISED_PREFIX),
        }))
    }
}

fn says_has_run(path: &Path) -> bool {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    said::<SocketAddr>(&text, "").is_some() || lines(&text).any(|line| line == HAS_RUN)
}

/// The complete lines of `text`. A last line that is still being written is left out.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'))
}

fn said<T: FromStr>(text: &str, prefix: &str) -> Option<T> {
    lines(text).find_map(|line| line.strip_prefix(prefix)?.parse().ok())
}

/// Each process that uses a node run by another process holds this lock shared. A process that runs
/// the node only for its own command takes the lock exclusively before it stops the node, and so
/// waits for those guests to finish.
pub(super) struct GuestLock {
    _file: File,
}

impl GuestLock {
    pub(super) fn try_share(home: &Path) -> Result<Option<Self>, Error> {
        Self::try_with(home, File::try_lock_shared)
    }

    pub(super) fn try_take_alone(home: &Path) -> Result<Option<Self>, Error> {
        Self::try_with(home, File::try_lock)
    }

    fn try_with(
        home: &Path,
        lock: fn(&File) -> Result<(), TryLockError>,
    ) -> Result<Option<Self>, Error> {
        let path = home.join(GUESTS_LOCK);
        let take = |file: File| Ok(succeeded(lock(&file))?.then_some(Self { _file: file }));
        open(&path).and_then(take).map_err(cannot_write(&path))
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).open(path)
}

fn succeeded(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}
