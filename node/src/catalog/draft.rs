//! Changes to a [`State`] that have not been decided yet.

use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_overlay::{Id, View, encoding};
use datacube_storage::{Batch, Error};
use serde::Serialize;

use super::table::Key;
use super::{Digest, State, Tables};
use crate::network::Network;

pub(crate) struct Draft<'a> {
    base: &'a State,
    changes: BTreeMap<Vec<u8>, Option<Bytes>>,
    /// Set by the batch's one change of view.
    pub(crate) next_view: Option<View>,
    /// Inline bodies that came, or with `None` went. Only some members hold each, so they are no
    /// part of the agreed state.
    pub(crate) bodies: Vec<(Id, Option<Bytes>)>,
    /// The segments that were recorded.
    pub(crate) segments: Vec<Id>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(base: &'a State) -> Self {
        Self {
            base,
            changes: BTreeMap::new(),
            next_view: None,
            bodies: Vec::new(),
            segments: Vec::new(),
        }
    }

    pub(super) fn put<T: Serialize>(&mut self, key: Key<T>, value: &T) {
        self.changes.insert(key.0, Some(encoding::encode(value).into()));
    }

    pub(super) fn delete<T>(&mut self, key: Key<T>) {
        self.changes.insert(key.0, None);
    }

    /// The view after the changes.
    pub(crate) fn view(&self) -> &View {
        self.next_view.as_ref().unwrap_or(self.base.view())
    }

    /// The digest after the changes.
    pub(crate) fn digest(&self) -> Result<Digest, Error> {
        let mut digest = self.base.digest;
        for (key, new) in &self.changes {
            self.base.raw(key)?.inspect(|old| digest.remove(key, old));
            new.as_ref().inspect(|new| digest.add(key, new));
        }
        Ok(digest)
    }

    /// Adds the changes to the tables to `batch`.
    pub(crate) fn write(&self, batch: &mut Batch) {
        for (key, value) in &self.changes {
            match value {
                Some(value) => batch.put(self.base.generation.key(key), value.clone()),
                None => batch.delete(self.base.generation.key(key)),
            };
        }
    }
}

impl Tables for Draft<'_> {
    fn network(&self) -> &Network {
        &self.base.network
    }

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.changes.get(key).map_or_else(|| self.base.raw(key), |change| Ok(change.clone()))
    }
}
