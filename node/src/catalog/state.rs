//! The catalog as it stood after one batch.

use std::sync::Arc;

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{Settings, Signed, View};
use datacube_storage::{Error, Reader};
use serde::de::DeserializeOwned;

use super::table::{self, Key};
use super::{Digest, Generation, Tables};
use crate::network::Network;
use crate::records::{NameRecord, SegmentRecord};

/// Never changes, so any number of readers can use one while agreement moves on.
pub(crate) struct State {
    pub(crate) network: Network,
    /// The certificate of the last batch, if there has been one.
    pub(crate) tip: Option<Certificate>,
    pub(crate) digest: Digest,
    pub(crate) generation: Generation,
    /// The whole store at that moment.
    pub(crate) reader: Arc<dyn Reader>,
}

/// Some entries of a table, each with its key, and `None` for a value that has rotted.
pub(crate) type Rows<T> = Vec<(Vec<u8>, Option<T>)>;

impl State {
    pub(crate) fn height(&self) -> u64 {
        self.tip.as_ref().map_or(0, |tip| tip.header().height)
    }

    pub(crate) fn view(&self) -> &View {
        self.network.view()
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.network.genesis().settings
    }

    /// Up to `limit` keys of the catalog that start with `prefix` and lie above `after`.
    fn keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let after = after.map(|key| self.generation.key(key));
        let keys = self.reader.keys(&self.generation.key(prefix), after.as_deref(), limit)?;
        let skipped = self.generation.key(&[]).len();
        Ok(keys.into_iter().map(|key| key[skipped..].to_vec()).collect())
    }

    /// The entries under `prefix` and above `after`, until there are `limit` of them or they reach
    /// `limit_bytes`. Also returns whether more follow.
    pub(crate) fn page(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        limit_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, bool), Error> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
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

    pub(crate) fn segments(
        &self,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Rows<Signed<SegmentRecord>>, Error> {
        self.rows(&table::all_segments(), after, limit)
    }

    pub(crate) fn names(
        &self,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Rows<Signed<NameRecord>>, Error> {
        self.rows(&table::all_names(), after, limit)
    }

    fn rows<T: DeserializeOwned>(
        &self,
        all: &Key<T>,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Rows<T>, Error> {
        let row = |key: Vec<u8>| {
            let value = self.raw(&key).ok().flatten().and_then(|bytes| table::decode(&bytes).ok());
            (key, value)
        };
        Ok(self.keys(&all.0, after, limit)?.into_iter().map(row).collect())
    }

    /// Reads the whole catalog, and returns whether it is what the certificate says.
    pub(crate) fn is_intact(&self) -> bool {
        let (mut digest, mut after) = (Digest::default(), None::<Bytes>);
        while let Ok((entries, more)) = self.page(&[], after.as_deref(), 1024, 1 << 20) {
            entries.iter().for_each(|(key, value)| digest.add(key, value));
            if !more {
                return digest == self.digest;
            }
            after = entries.last().map(|(key, _)| key.clone());
        }
        false
    }
}

impl Tables for State {
    fn network(&self) -> &Network {
        &self.network
    }

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.reader.get(&self.generation.key(key))
    }
}
