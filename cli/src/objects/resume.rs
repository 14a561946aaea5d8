//! Telling which files of a tree an earlier run has finished. It goes by their contents, so a
//! file that has changed since is never passed over.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use datacube_node::{Attributes, Class, Entry, PutOptions};
use md5::{Digest, Md5};
use rustix::fs::{Mode, OFlags};
use tokio::io::{AsyncRead, ReadBuf};

use crate::tree::HashCache;

/// The attributes that `put -r` keeps with each object. These names are a stored format.
const HASH: &str = "blake3";
const KEEPING: &str = "put-options";

/// What an object's bytes must hash to.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Contents {
    size: u64,
    hash: Hash,
}

#[derive(Clone, Copy, PartialEq)]
enum Hash {
    Blake3(blake3::Hash),
    Md5([u8; 16]),
}

impl Contents {
    /// Of any object, unless it was put together from parts.
    pub(super) fn of(entry: &Entry) -> Option<Self> {
        let blake3 = entry.attributes.get(HASH).and_then(|hex| hex.parse().ok());
        Some(Self {
            size: entry.size,
            hash: blake3.map(Hash::Blake3).or(entry.md5.map(Hash::Md5))?,
        })
    }

    /// Of an object that `put -r` has stored as `options` ask. MD5 is not enough here: two files can be
    /// made to share one, and the second would then never be stored.
    pub(super) fn if_stored_as(entry: &Entry, options: &PutOptions) -> Option<Self> {
        let is_same = entry.attributes.get(KEEPING) == Some(&keeping(options))
            && options.class.is_none_or(|class| {
                class == entry.class || class == Class::Auto || entry.size == 0
            });
        Self::of(entry).filter(|it| is_same && matches!(it.hash, Hash::Blake3(_)))
    }

    pub(super) fn hash(&self) -> &[u8] {
        match &self.hash {
            Hash::Blake3(hash) => hash.as_bytes(),
            Hash::Md5(hash) => hash,
        }
    }

    pub(super) fn are(self, bytes: &[u8]) -> bool {
        self.size == bytes.len() as u64 && self.hash.of(bytes).is_ok_and(|hash| hash == self.hash)
    }

    /// Whether they are those of the plain file at `path`. The file is read unless `cache` knows.
    pub(super) async fn are_in(self, path: &Path, cache: Option<&HashCache>) -> bool {
        let is_candidate = |found: &Metadata| found.is_file() && found.len() == self.size;
        let Some(found) = path.symlink_metadata().ok().filter(is_candidate) else { return false };
        if cache.is_some_and(|cache| cache.confirms(&found, self.hash())) {
            return true;
        }
        let Ok(file) = open_file(path) else { return false };
        let is_settled = cache.is_some() && HashCache::settle(&file, &found).await;
        let hashed = tokio::task::spawn_blocking(move || self.hash.of(file)).await;
        let is_same = matches!(hashed, Ok(Ok(hash)) if hash == self.hash);
        cache.filter(|_| is_same && is_settled).inspect(|cache| cache.note(&found, self.hash()));
        is_same
    }
}

/// Opens a file of a tree. It fails, and does not wait, if a link or a pipe has taken the file's place.
pub(super) fn open_file(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    file.metadata()?
        .is_file()
        .then_some(file)
        .ok_or_else(|| io::Error::other("it is no longer a file"))
}

impl Hash {
    /// One of the same kind.
    fn of(self, mut file: impl Read) -> io::Result<Self> {
        if let Self::Blake3(_) = self {
            return Ok(Self::Blake3(blake3::Hasher::new().update_reader(file)?.finalize()));
        }
        let (mut hasher, mut buffer) = (Md5::new(), vec![0; 64 << 10]);
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok(Self::Md5(hasher.finalize().into())),
                length => hasher.update(&buffer[..length]),
            }
        }
    }
}

fn keeping(options: &PutOptions) -> String {
    let class = options.class.map(|class| class.to_string()).unwrap_or_default();
    format!("{class},{},{}", options.copies.unwrap_or(0), options.nines.unwrap_or(0))
}

/// What to keep with an object of a tree, whose bytes have this `hash`.
pub(super) fn attributes(hash: blake3::Hash, options: &PutOptions) -> Attributes {
    [(HASH.into(), hash.to_string()), (KEEPING.into(), keeping(options))].into()
}

/// Hashes the very bytes that are stored, since a file can change between two readings.
pub(super) struct Hashing<R> {
    source: R,
    hasher: Box<blake3::Hasher>,
}

impl<R> Hashing<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, hasher: Box::default() }
    }

    /// The hash of what has been read, and its length.
    pub(super) fn finish(self) -> (blake3::Hash, u64) {
        (self.hasher.finalize(), self.hasher.count())
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Hashing<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.source).poll_read(context, buffer))?;
        self.hasher.update(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}
