//! Changes to a [`State`] that have not been decided yet.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{Application, Era, Genesis, Term, View, encoding};
use datacube_storage::{Batch, Error};
use serde::Serialize;

use super::digest::Digest;
use super::state::State;
use super::table::{Key, Tables};
use crate::records::{BodyKey, Item, ObjectName, Upload};
use crate::views::{Link, Part, Seal, Summary};

pub struct Draft<'a> {
    pub(super) base: &'a State,
    changes: BTreeMap<Vec<u8>, Option<Bytes>>,
    /// Set by the batch's one change of view. A split gives two.
    pub next_views: Vec<View>,
    /// The last term and state of the neighbour that the batch absorbs or succeeds.
    pub absorbed: Option<(Term, Part)>,
    pub is_failover: bool,
    /// For a split: what admitted the founders of its halves.
    pub(super) credentials: Vec<Option<Application>>,
    /// Inline bodies that came, or with `None` went. Only some members hold each, so they are no
    /// part of the agreed state.
    pub bodies: Vec<(BodyKey, Option<Bytes>)>,
    /// What the batch calls for and did not bring.
    pub items: Vec<Item>,
    /// Those whose leases or graves it has changed.
    pub uploads: Vec<Upload>,
    pub last_name: Option<ObjectName>,
}

impl<'a> Draft<'a> {
    pub fn new(base: &'a State) -> Self {
        let (
            changes,
            next_views,
            absorbed,
            is_failover,
            credentials,
            bodies,
            items,
            uploads,
            last_name,
        ) = Default::default();
        Self {
            base,
            changes,
            next_views,
            absorbed,
            is_failover,
            credentials,
            bodies,
            items,
            uploads,
            last_name,
        }
    }

    pub(super) fn put<T: Serialize>(&mut self, key: Key<T>, value: &T) {
        self.changes.insert(key.0, Some(encoding::encode(value).into()));
    }

    pub(super) fn delete<T>(&mut self, key: Key<T>) {
        self.changes.insert(key.0, None);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.next_views.is_empty()
    }

    /// Whether the changes give the cluster another span or era, and so end its log.
    pub fn ends_log(&self) -> bool {
        self.next_views.iter().any(|view| view.incarnation() != self.base.view().incarnation())
    }

    /// Whether other voters, or none, will speak for these keys after the changes.
    pub fn ends_term(&self) -> bool {
        self.next_views.iter().any(|view| view.term() != self.base.view().term())
    }

    /// The view of this log after the changes.
    pub fn view(&self) -> &View {
        self.next_views.first().filter(|_| !self.ends_log()).unwrap_or(self.base.view())
    }

    /// The digest after the changes.
    pub fn digest(&self) -> Result<Digest, Error> {
        let mut digest = self.base.tip.digest;
        for (key, new) in &self.changes {
            self.base.raw(key)?.inspect(|old| digest.remove(key, old));
            new.as_ref().inspect(|new| digest.add(key, new));
        }
        Ok(digest)
    }

    /// What the batch's certificate should say, given the [`digest`](Self::digest).
    pub fn summary(&self, digest: Digest) -> Result<Summary, Error> {
        let height = self.base.height() + 1;
        Ok(Summary(match (&self.next_views[..], &self.absorbed) {
            ([left, right], _) => {
                let half = self.base.scan(left.span())?;
                vec![half.part(left, height), digest.minus(half).part(right, height)]
            }
            ([merged], Some((_, right))) => {
                let sum = digest.plus(Digest::of(right).ok_or(Error::Corrupt)?);
                vec![sum.part(merged, height.max(right.handoff_height()))]
            }
            (next, _) => vec![digest.part(next.first().unwrap_or(self.base.view()), height)],
        }))
    }

    /// The change of view, if there is one, under the batch's `certificate`.
    pub fn link(&self, certificate: Certificate) -> Link {
        let seal = match (&self.absorbed, &self.next_views[..]) {
            (Some((term, part)), _) if self.is_failover => {
                Seal::Guardian(certificate, *term, part.catalog_hash)
            }
            (_, [_, _]) => Seal::Split(certificate, self.credentials.clone()),
            _ => Seal::Consent(certificate),
        };
        Link { views: self.next_views.clone(), seal }
    }

    /// Adds the changes to the tables to `batch`.
    pub fn write(&self, batch: &mut Batch) {
        for (key, value) in &self.changes {
            let key = self.base.stored_key(key).expect("an operation stays within its span");
            match value {
                Some(value) => batch.put(key, value.clone()),
                None => batch.delete(key),
            };
        }
    }
}

impl Tables for Draft<'_> {
    fn genesis(&self) -> &Genesis {
        self.base.genesis()
    }

    fn era(&self) -> Era {
        self.view().era()
    }

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.changes.get(key).map_or_else(|| self.base.raw(key), |change| Ok(change.clone()))
    }

    fn raw_keys(&self, prefix: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Error> {
        let changed =
            self.changes.range(prefix.to_vec()..).take_while(|(key, _)| key.starts_with(prefix));
        let mut keys =
            BTreeSet::from_iter(self.base.raw_keys(prefix, limit + changed.clone().count())?);
        for (key, value) in changed {
            match value {
                Some(_) => keys.insert(key.clone()),
                None => keys.remove(key),
            };
        }
        Ok(keys.into_iter().take(limit).collect())
    }
}
