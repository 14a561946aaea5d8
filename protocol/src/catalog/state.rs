//! The catalog as it stood after one batch.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use datacube_overlay::{Era, Genesis, Span, View};
use datacube_storage::{Error, Reader};

use super::digest::Digest;
use super::table::{self, Tables};
use super::tip::Tip;
use crate::sync::lock;
use crate::views::Cluster;

/// An immutable snapshot of a catalog. Any number of readers can use it while consensus continues.
pub struct State {
    genesis: Arc<Genesis>,
    pub tip: Tip,
    /// The whole store at that moment.
    pub reader: Arc<dyn Reader>,
    /// Caches the digest of the last span that was scanned. A split is evaluated several times
    /// before it is decided, and each evaluation needs the digest of one half.
    scanned: Mutex<Option<(Span, Digest)>>,
}

impl State {
    pub fn new(genesis: Arc<Genesis>, tip: Tip, reader: Arc<dyn Reader>) -> Self {
        Self { genesis, tip, reader, scanned: Mutex::default() }
    }

    /// The same catalog, read through a later `reader`. The cached digest of a half is kept,
    /// because scanning for a split can take longer than a consensus round. The cached digest of
    /// the whole is dropped, because entries may have become corrupt since the scan.
    pub fn reread(&self, reader: Arc<dyn Reader>) -> Self {
        let scanned = lock(&self.scanned).filter(|(span, _)| *span != self.view().span());
        Self {
            scanned: scanned.into(),
            ..Self::new(self.genesis.clone(), self.tip.clone(), reader)
        }
    }

    pub fn height(&self) -> u64 {
        self.tip.height
    }

    pub fn cluster(&self) -> &Cluster {
        &self.tip.cluster
    }

    pub fn view(&self) -> &View {
        self.tip.cluster.view()
    }

    /// The key in the store of the catalog's `key`, if that is in its span.
    pub(super) fn stored_key(&self, key: &[u8]) -> Option<Vec<u8>> {
        let (position, _) = table::parse(key)?;
        let (_, generation) =
            self.tip.locations.iter().find(|(span, _)| span.contains(&position))?;
        Some(generation.key(key))
    }

    /// Up to `limit` keys of the catalog that start with `prefix` and lie above `after`.
    pub(super) fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let mut keys = Vec::new();
        for (span, generation) in &self.tip.locations {
            // Every key is longer than the position that it starts with, and so sorts after it.
            let first = span.first();
            let skipped = generation.key(&[]).len();
            let after = generation.key(after.unwrap_or_default().max(&first.0));
            let stored =
                self.reader.keys(&generation.key(prefix), Some(&after), limit - keys.len())?;
            let is_within =
                |key: &Vec<u8>| table::parse(key).is_some_and(|(at, _)| span.contains(&at));
            keys.extend(
                stored.into_iter().map(|key| key[skipped..].to_vec()).take_while(is_within),
            );
        }
        Ok(keys)
    }

    /// The entries under `prefix` and above `after`, until there are `limit` of them or they reach
    /// `limit_bytes`. Also returns whether more follow.
    pub fn page(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        limit_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, bool), Error> {
        let mut entries = Vec::new();
        let mut bytes = 0;
        for key in self.keys(prefix, after, limit + 1)? {
            if entries.len() == limit || bytes >= limit_bytes {
                return Ok((entries, true));
            }
            let value = self.raw(&key)?.ok_or(Error::Corrupt)?;
            bytes += key.len() + value.len();
            entries.push((key.into(), value));
        }
        Ok((entries, false))
    }

    /// Reads every entry in `span`, and returns their digest.
    pub(super) fn scan(&self, span: Span) -> Result<Digest, Error> {
        if let Some((_, digest)) = lock(&self.scanned).filter(|(scanned, _)| *scanned == span) {
            return Ok(digest);
        }
        let mut digest = Digest::default();
        let mut after = Bytes::from(span.first().0.to_vec());
        loop {
            let (mut entries, more) = self.page(&[], Some(&after), 1024, 1 << 20)?;
            entries.retain(|(key, _)| table::parse(key).is_some_and(|(at, _)| span.contains(&at)));
            entries.iter().for_each(|(key, value)| digest.add(key, value));
            match entries.pop() {
                Some((last, _)) if more => after = last,
                _ => break,
            }
        }
        *lock(&self.scanned) = Some((span, digest));
        Ok(digest)
    }

    /// Reads the whole catalog, and returns whether it is what the certificate says.
    pub fn is_intact(&self) -> bool {
        self.scan(self.view().span()).is_ok_and(|digest| digest == self.tip.digest)
    }
}

impl Tables for State {
    fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    fn era(&self) -> Era {
        self.view().era()
    }

    fn span(&self) -> Span {
        self.view().span()
    }

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.stored_key(key).map_or(Ok(None), |key| self.reader.get(&key))
    }

    fn raw_keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        self.keys(prefix, after, limit)
    }
}
