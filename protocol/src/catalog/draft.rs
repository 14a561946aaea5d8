//! Changes to a [`State`] that have not been decided yet.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datacube_consensus::Certificate;
use datacube_overlay::{Application, Era, Genesis, Id, Span, Term, View, encoding};
use datacube_storage::{Batch, Error};
use serde::Serialize;

use super::digest::Digest;
use super::state::State;
use super::table::{Key, Tables, parse};
use crate::levels::Level;
use crate::records::{BodyKey, Item, ObjectName, Upload};
use crate::views::{Link, Part, Seal, Summary};

/// A key's new value, or `None` if it is deleted.
type Change = Option<Bytes>;

/// The changes that one batch makes on top of a [`State`], kept in memory until they are written.
pub struct Draft<'a> {
    pub(super) base: &'a State,
    changes: BTreeMap<Vec<u8>, Change>,
    /// While a [`checkpoint`](Self::checkpoint) is open: each key that has changed since, with its change before.
    undo: Option<Vec<(Vec<u8>, Option<Change>)>>,
    /// The new view, or two after a split. A batch may change the view only once.
    pub next_views: Vec<View>,
    /// The last term and state of the neighbour that the batch absorbs or takes over.
    pub absorbed: Option<(Term, Part)>,
    /// Whether that neighbour is taken over after losing its quorum, and did not agree to a merge.
    pub is_failover: bool,
    /// For a split: the applications that prove that the founders of each half were invited.
    pub(super) credentials: Vec<Option<Application>>,
    /// The inline bodies that the batch adds, or with `None` removes. Only some members hold each
    /// body, so bodies are not part of the agreed state.
    pub bodies: Vec<(BodyKey, Option<Bytes>)>,
    /// The items that the batch refers to but does not contain, which their holders may have to
    /// fetch.
    pub items: Vec<Item>,
    /// The uploads whose leases or pending deletions the batch has changed.
    pub uploads: Vec<Upload>,
    /// The positions of the buckets whose rules the batch has changed.
    pub ruled_buckets: Vec<Id>,
    /// The name that the batch bound last.
    pub last_name: Option<ObjectName>,
    /// The protocol level that the batch raises the log to, if it raises it.
    pub raised_level: Option<Level>,
}

impl<'a> Draft<'a> {
    pub fn new(base: &'a State) -> Self {
        Self {
            base,
            changes: BTreeMap::new(),
            undo: None,
            next_views: Vec::new(),
            absorbed: None,
            is_failover: false,
            credentials: Vec::new(),
            bodies: Vec::new(),
            items: Vec::new(),
            uploads: Vec::new(),
            ruled_buckets: Vec::new(),
            last_name: None,
            raised_level: None,
        }
    }

    pub(super) fn put<T: Serialize>(&mut self, key: Key<T>, value: &T) {
        self.change(key.0, Some(encoding::encode(value).into()));
    }

    pub(super) fn delete<T>(&mut self, key: Key<T>) {
        self.change(key.0, None);
    }

    fn change(&mut self, key: Vec<u8>, value: Change) {
        if let Some(undo) = &mut self.undo {
            undo.push((key.clone(), self.changes.get(&key).cloned()));
        }
        self.changes.insert(key, value);
    }

    /// Runs a `rule` that checks as it goes, and takes back its changes unless `is_kept` accepts its result.
    pub(super) fn checkpoint<T>(
        &mut self,
        rule: impl FnOnce(&mut Self) -> T,
        is_kept: impl FnOnce(&T) -> bool,
    ) -> T {
        let lengths = [self.bodies.len(), self.items.len(), self.uploads.len()];
        assert!(self.undo.replace(Vec::new()).is_none(), "checkpoints do not nest");
        let result = rule(self);
        let undo = self.undo.take().unwrap_or_default();
        if !is_kept(&result) {
            for (key, before) in undo.into_iter().rev() {
                match before {
                    Some(change) => self.changes.insert(key, change),
                    None => self.changes.remove(&key),
                };
            }
            let [bodies, items, uploads] = lengths;
            self.bodies.truncate(bodies);
            self.items.truncate(items);
            self.uploads.truncate(uploads);
        }
        result
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.next_views.is_empty()
    }

    /// Whether the changes give the cluster another span or era, and so end its log.
    pub fn ends_log(&self) -> bool {
        self.next_views.iter().any(|view| view.incarnation() != self.base.view().incarnation())
    }

    /// Whether the changes end the term, so that other voters, or none, will decide for these keys.
    pub fn ends_term(&self) -> bool {
        self.next_views.iter().any(|view| view.term() != self.base.view().term())
    }

    /// The view of this log after the changes.
    pub fn view(&self) -> &View {
        self.next_views.first().filter(|_| !self.ends_log()).unwrap_or(self.base.view())
    }

    /// The digest after the changes.
    pub fn digest(&self) -> Result<Digest, Error> {
        self.changed(self.base.tip.digest, self.span())
    }

    /// `digest`, updated with the changes that are in `span`.
    fn changed(&self, mut digest: Digest, span: Span) -> Result<Digest, Error> {
        let is_within = |key: &[u8]| parse(key).is_some_and(|(at, _)| span.contains(&at));
        for (key, new) in self.changes.iter().filter(|(key, _)| is_within(key)) {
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
                let half = self.changed(self.base.scan(left.span())?, left.span())?;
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

    /// Adds the changed catalog entries to `batch`.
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

    fn span(&self) -> Span {
        self.base.span()
    }

    fn raw(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.changes.get(key).map_or_else(|| self.base.raw(key), |change| Ok(change.clone()))
    }

    fn raw_keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let changed = self
            .changes
            .range(prefix.to_vec()..)
            .take_while(|(key, _)| key.starts_with(prefix))
            .filter(|(key, _)| Some(&key[..]) > after);
        let mut keys = BTreeSet::from_iter(self.base.raw_keys(
            prefix,
            after,
            limit + changed.clone().count(),
        )?);
        for (key, value) in changed {
            match value {
                Some(_) => keys.insert(key.clone()),
                None => keys.remove(key),
            };
        }
        Ok(keys.into_iter().take(limit).collect())
    }
}
