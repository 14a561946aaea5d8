//! Reads the catalogs in a store while no node is running, even if they are partial or out of date.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_overlay::{Id, NetworkId, Signed, Span};
use datacube_storage::{Error, Reader};

use super::digest::Digest;
use super::history;
use super::table::{self, decode};
use super::tip::{Former, Generation, Tip};
use crate::keyspace::{self, CATALOG, TIP};
use crate::records::{Conflict, Enrolment, KeptVersion, NameRecord, SegmentRecord, VersionId};

const PAGE_KEYS: usize = 1024;

/// The store of a stopped node, opened to recover what its catalogs contain.
pub struct OfflineStore {
    pub store: Arc<dyn Reader>,
    /// The generations that [`sift`](Self::sift) has found.
    generations: BTreeSet<Generation>,
}

/// An entry that says what an owner has. Nothing in it has been verified.
pub enum FoundEntry {
    Name(Box<Signed<NameRecord>>),
    Conflict(Box<Conflict>),
    Enrolment(Signed<Enrolment>),
    Version(Box<KeptVersion>),
    /// A version that has been removed: the position of its bucket, its key and its id.
    Removed(Id, String, VersionId),
    /// The position of a bucket that has a record.
    Bucket(Id),
    /// A name whose record is corrupt: the position of its bucket, and its key.
    Rot(Id, String),
}

/// A catalog in a store.
pub struct StoredCatalog {
    pub span: Span,
    /// The catalog's epoch and height. A more recent catalog has a greater value.
    pub age: (u64, u64),
    /// Whether its entries add up to the hash that was certified for it.
    pub is_intact: bool,
}

impl OfflineStore {
    pub fn new(store: Arc<dyn Reader>) -> Self {
        Self { store, generations: BTreeSet::new() }
    }

    /// Passes every name, conflict, bucket and bucket-list entry to `visit`. Returns the catalogs for which
    /// the store has a tip, and so claims to have every entry.
    pub fn sift(
        &mut self,
        mut visit: impl FnMut(FoundEntry) -> Result<(), Error>,
    ) -> Result<Vec<StoredCatalog>, Error> {
        let mut tips = Vec::from_iter(self.tips()?.into_iter().map(|tip| (tip, Digest::default())));
        let mut after = None;
        loop {
            let mut keys = self.store.keys(&[CATALOG], after.as_deref(), PAGE_KEYS)?;
            for stored in &keys {
                let Some((generation, key)) = Generation::split(stored) else { continue };
                let Some((position, table)) = table::parse(key) else { continue };
                self.generations.insert(generation);
                let value = self.store.get(stored).ok().flatten();
                let is_on = |(span, location): &(Span, _)| {
                    *location == generation && span.contains(&position)
                };
                for (_, digest) in
                    tips.iter_mut().filter(|(tip, _)| tip.locations.iter().any(is_on))
                {
                    value.as_ref().inspect(|value| digest.add(key, value));
                }
                let name = &key[position.0.len() + 1..];
                entries_in((position, table, name), value.as_deref())
                    .into_iter()
                    .try_for_each(&mut visit)?;
            }
            after = keys.pop();
            if after.is_none() {
                break;
            }
        }
        let catalogs = tips.into_iter().map(|(tip, digest)| StoredCatalog {
            span: tip.cluster.view().span(),
            age: (tip.cluster.view().epoch(), tip.height),
            is_intact: digest == tip.digest,
        });
        Ok(catalogs.collect())
    }

    /// The networks that the store's catalogs belong to.
    pub fn networks(&self) -> Result<impl Iterator<Item = NetworkId> + use<>, Error> {
        Ok(self.tips()?.into_iter().map(|tip| *tip.cluster.view().network()))
    }

    /// Leaves out a former catalog that a later one has replaced, since it is known to be out of date.
    fn tips(&self) -> Result<Vec<Tip>, Error> {
        let keys = self.store.keys(&[TIP], None, usize::MAX)?;
        let tips = keys.iter().filter_map(|key| keyspace::load(&*self.store, key).ok()?);
        let failed_over = Former::all(&*self.store)?.into_iter().filter(|it| it.was_failed_over);
        Ok(tips.chain(failed_over.map(|former| former.tip)).collect())
    }

    /// Every record of `segment` in the store: beside the segment's data, or in a catalog that
    /// [`sift`](Self::sift) has found.
    pub fn records(&self, segment: &Id) -> impl Iterator<Item = Signed<SegmentRecord>> {
        let in_catalogs = self.generations.iter().map(|it| it.key(&table::segment(segment).0));
        let keys = [keyspace::record(segment)].into_iter().chain(in_catalogs);
        keys.filter_map(|key| keyspace::load(&*self.store, &key).ok()?)
    }
}

/// What an entry says, given its position, its table and the rest of its key.
fn entries_in((position, table, name): (Id, u8, &[u8]), value: Option<&[u8]>) -> Vec<FoundEntry> {
    let value = value.unwrap_or_default();
    match table {
        table::NAMES | table::TOMBSTONES => match decode(value) {
            Ok(record) => vec![FoundEntry::Name(record)],
            _ if table == table::NAMES => {
                vec![FoundEntry::Rot(position, String::from_utf8_lossy(name).into())]
            }
            _ => Vec::new(),
        },
        table::CONFLICTS => {
            decode::<Vec<_>>(value).into_iter().flatten().map(FoundEntry::Conflict).collect()
        }
        table::VERSIONS => match decode(value) {
            Ok(version) => vec![FoundEntry::Version(version)],
            Err(_) => vec![FoundEntry::Rot(position, history::key_in_version(name))],
        },
        table::REMOVED => {
            let removed = name.split_last_chunk().map(|(key, id)| {
                let id = VersionId(u64::from_be_bytes(*id));
                FoundEntry::Removed(position, String::from_utf8_lossy(key).into(), id)
            });
            Vec::from_iter(removed)
        }
        table::BUCKETS => vec![FoundEntry::Bucket(position)],
        table::ENROLMENTS => Vec::from_iter(decode(value).map(FoundEntry::Enrolment)),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use datacube_storage::{Batch, MemoryStore, Store};

    use super::*;
    use crate::fixtures;

    /// A node that has just joined keeps the founding catalog, which is empty and covers every bucket.
    #[test]
    fn a_catalog_that_a_later_one_has_replaced_does_not_claim_to_have_every_entry() {
        let claims = |was_failed_over| {
            let (store, mut batch) = (Arc::new(MemoryStore::new()), Batch::new());
            Former { tip: Tip::founded(fixtures::network().genesis()), was_failed_over }
                .write(&mut batch);
            store.write(batch).unwrap();
            OfflineStore::new(store).sift(|_| Ok(())).unwrap().len()
        };
        assert_eq!([claims(false), claims(true)], [0, 1]);
    }
}
