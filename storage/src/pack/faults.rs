//! Disk faults for tests. A fault belongs to the thread that made it, and lasts until it is dropped.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::{Rc, Weak};

use redb::{BackendError, StorageBackend};
use rustix::io::Errno;

use super::medium::{self, PAGE_BYTES};

thread_local! {
    static FAULTS: RefCell<Vec<Weak<Fault>>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Fault {
    /// Held open, so that no new file gets its inode.
    file: File,
    /// The bytes that fail, or `None` if opening does.
    bytes: Option<Range<u64>>,
    error: Errno,
    fails_once: Cell<bool>,
    has_fired: Cell<bool>,
}

impl Fault {
    /// Reading page `number` of the file fails. So does writing part of it, which reads the rest.
    pub(super) fn page(path: &Path, number: u64, error: Errno) -> Rc<Self> {
        let start = number * PAGE_BYTES as u64;
        Self::new(path, Some(start..start + PAGE_BYTES as u64), error)
    }

    pub(super) fn opening(path: &Path, error: Errno) -> Rc<Self> {
        Self::new(path, None, error)
    }

    fn new(path: &Path, bytes: Option<Range<u64>>, error: Errno) -> Rc<Self> {
        let file = File::open(path).unwrap();
        let fault =
            Rc::new(Self { file, bytes, error, fails_once: false.into(), has_fired: false.into() });
        FAULTS.with_borrow_mut(|faults| faults.push(Rc::downgrade(&fault)));
        fault
    }

    pub(super) fn once(self: Rc<Self>) -> Rc<Self> {
        self.fails_once.set(true);
        self
    }

    pub(super) fn has_fired(&self) -> bool {
        self.has_fired.get()
    }

    /// Whether its file has been deleted or replaced.
    pub(super) fn file_is_gone(&self) -> bool {
        self.file.metadata().unwrap().nlink() == 0
    }
}

fn fire(inode: u64, applies: impl Fn(Option<&Range<u64>>) -> bool) -> io::Result<()> {
    let faults = FAULTS.with_borrow(|faults| Vec::from_iter(faults.iter().flat_map(Weak::upgrade)));
    for fault in faults {
        let is_spent = fault.fails_once.get() && fault.has_fired();
        if !is_spent && fault.file.metadata()?.ino() == inode && applies(fault.bytes.as_ref()) {
            fault.has_fired.set(true);
            return Err(fault.error.into());
        }
    }
    Ok(())
}

pub(super) fn on_open(path: &Path) -> io::Result<()> {
    path.metadata().map_or(Ok(()), |file| fire(file.ino(), |bytes| bytes.is_none()))
}

pub(super) fn on_read(file: &File, offset: u64, length: usize) -> io::Result<()> {
    let end = offset + length as u64;
    let overlaps = |bad: &Range<u64>| offset.max(bad.start) < end.min(bad.end);
    fire(file.metadata()?.ino(), |bytes| bytes.is_some_and(overlaps))
}

pub(super) fn on_write(file: &File, offset: u64, length: usize) -> io::Result<()> {
    let end = offset + length as u64;
    let is_partial = |bad: &Range<u64>| {
        offset.max(bad.start) < end.min(bad.end) && (offset > bad.start || end < bad.end)
    };
    fire(file.metadata()?.ino(), |bytes| bytes.is_some_and(is_partial))
}

/// An index file that meets the faults.
#[derive(Debug)]
pub(super) struct Backend(File);

/// `None` if there is no file yet, which redb then makes in its own way.
pub(super) fn backend(path: &Path) -> io::Result<Option<Backend>> {
    let open = || medium::open(path, File::options().read(true).write(true)).map(Backend);
    path.exists().then(open).transpose()
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(medium::read(&self.0, out, offset)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(medium::write(&self.0, data, offset)?)
    }
}
