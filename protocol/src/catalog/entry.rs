//! Scans of a catalog, to find the data that its entries refer to and the operations that would
//! recreate them.

use std::collections::BTreeSet;

use datacube_overlay::{Application, Id, Signed};
use datacube_storage::Error;

use super::history::Removed;
use super::operation::{Operation, Stage};
use super::state::State;
use super::table::{self, Tables, decode};
use crate::records::{
    Clock, Conflict, Item, KeptVersion, NameRecord, ObjectName, Rows, SHARED_POSITION_BYTES,
    SegmentRecord, Slot, Upload, UploadOutcome,
};

/// What it would take to put an entry into another catalog.
pub enum Entry {
    /// Submitting these operations. There are none if the entry is not carried over.
    Operations(Vec<Operation>),
    /// A segment record. Submitting it needs new copy receipts, and those need the segment's data.
    Segment(Box<Signed<SegmentRecord>>),
    /// The outcome of a bound upload. No operation sets this directly: merging the name does.
    Bound(Upload),
}

/// What garbage collection must see to in a catalog.
#[derive(Debug, Default)]
pub struct Pending {
    /// The uploads that have a lease or a pending deletion.
    pub uploads: BTreeSet<Upload>,
    /// The positions of the buckets that have rules.
    pub ruled_buckets: BTreeSet<Id>,
}

/// The record in an entry, if the entry is that of a segment.
pub fn segment_in(key: &[u8], value: &[u8]) -> Option<Signed<SegmentRecord>> {
    let (_, table) = table::parse(key)?;
    (table == table::SEGMENTS).then(|| decode(value).ok())?
}

impl State {
    /// Up to `limit` keys above `after`, each with the items that its entry refers to. A corrupt
    /// entry refers to none.
    pub fn items(&self, after: Option<&[u8]>, limit: usize) -> Result<Rows, Error> {
        let body = |record: &Signed<NameRecord>| {
            record.unverified().body(record.signer()).map(|(key, _)| Item::Body(key))
        };
        let items = |key: &[u8]| match table::parse(key)? {
            (segment, table::SEGMENTS) => Some(vec![Item::Segment(segment)]),
            (_, table::NAMES) => Some(Vec::from_iter(body(&decode(&self.raw(key).ok()??).ok()?))),
            (_, table::VERSIONS) => {
                let version: KeptVersion = decode(&self.raw(key).ok()??).ok()?;
                Some(Vec::from_iter(version.body().map(|(key, _)| Item::Body(key))))
            }
            (_, table::CONFLICTS) => {
                let conflicts: Vec<Conflict> = decode(&self.raw(key).ok()??).ok()?;
                Some(
                    conflicts
                        .iter()
                        .filter(|it| !it.is_discarded)
                        .filter_map(|it| body(&it.record))
                        .collect(),
                )
            }
            _ => None,
        };
        let keys = self.keys(&[], after, limit)?.into_iter();
        Ok(keys.map(|key| (key.clone(), items(&key).unwrap_or_default())).collect())
    }

    /// Scans `limit` keys above `after`, and adds what garbage collection must see to among them to `pending`.
    /// Returns the last key scanned.
    pub fn scan_pending(
        &self,
        after: Option<&[u8]>,
        limit: usize,
        pending: &mut Pending,
    ) -> Result<Option<Vec<u8>>, Error> {
        let mut keys = self.keys(&[], after, limit)?;
        for key in &keys {
            match table::parse(key) {
                Some((_, table::LEASES | table::PENDING_DELETIONS)) => {
                    pending.uploads.extend(table::upload_of(key));
                }
                Some((bucket, table::RULES)) => _ = pending.ruled_buckets.insert(bucket),
                _ => {}
            }
        }
        Ok(keys.pop())
    }

    /// Scans `limit` keys above `after`. Returns the segments among them, and the last key scanned.
    pub fn segments(
        &self,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Id>, Option<Vec<u8>>), Error> {
        let mut keys = self.keys(&[], after, limit)?;
        let segments = keys
            .iter()
            .filter_map(|key| table::parse(key))
            .filter(|(_, table)| *table == table::SEGMENTS);
        Ok((segments.map(|(key, _)| key).collect(), keys.pop()))
    }

    /// Picks a segment and a name from the `limit` entries that follow `start`, wrapping round at
    /// the end of the catalog.
    pub fn sample(
        &self,
        start: Id,
        limit: usize,
    ) -> Result<(Option<Id>, Option<ObjectName>), Error> {
        let mut keys = self.keys(&[], Some(&start.0), limit)?;
        keys.extend(self.keys(&[], None, limit - keys.len())?);
        let in_table = |wanted: &'static [u8]| {
            keys.iter().filter(move |key| {
                table::parse(key).is_some_and(|(_, table)| wanted.contains(&table))
            })
        };
        let names = Vec::from_iter(in_table(&[table::NAMES, table::TOMBSTONES]));
        let name =
            names.get(usize::from(start.0[31]) % names.len().max(1)).map(|key| self.raw(key));
        let name = name
            .transpose()?
            .flatten()
            .map(|value| decode::<Signed<NameRecord>>(&value))
            .transpose()?;
        let segment = in_table(&[table::SEGMENTS]).find_map(|key| table::parse(key));
        let segment =
            segment.map(|(first, _)| self.segment_near(first, start, limit)).transpose()?;
        Ok((segment, name.map(|record| record.unverified().name.clone())))
    }

    /// A segment among those whose keys start as `first` does, chosen by the rest of `random`.
    fn segment_near(&self, first: Id, random: Id, limit: usize) -> Result<Id, Error> {
        let (start, _) = first.0.split_at(SHARED_POSITION_BYTES);
        let after = [start, &random.0[SHARED_POSITION_BYTES..]].concat();
        let keys = self.keys(start, Some(&after), limit)?;
        let found =
            keys.iter().filter_map(|key| table::parse(key)).find(|it| it.1 == table::SEGMENTS);
        Ok(found.map_or(first, |(key, _)| key))
    }

    /// The application that proves that the node `id` was invited. The founder has none, and needs
    /// none.
    pub fn credential(&self, id: &Id) -> Result<Option<Application>, Error> {
        let (entries, _) = self.page(&table::tickets(*id).0, None, 1, usize::MAX)?;
        entries.first().map(|(_, value)| decode(value)).transpose()
    }

    /// Up to `limit` keys above `after`.
    pub fn keys_after(&self, after: Option<&[u8]>, limit: usize) -> Result<Vec<Vec<u8>>, Error> {
        self.keys(&[], after, limit)
    }

    /// What it would take to put the entry with this `key` and `value` into another catalog.
    pub fn entry(&self, key: &[u8], value: &[u8]) -> Result<Entry, Error> {
        let (position, table) = table::parse(key).ok_or(Error::Corrupt)?;
        let readmission = |stage| {
            let joined = self.get(&table::node(&position))?.map_or(0, |node| node.joined);
            Ok::<_, Error>(Operation::Readmit { application: decode(value)?, stage, joined })
        };
        Ok(Entry::Operations(match table {
            table::SEGMENTS => return Ok(Entry::Segment(decode(value)?)),
            table::SETTINGS => {
                vec![Operation::Settings { position, record: decode(value)?, votes: Vec::new() }]
            }
            table::DECLARATIONS => vec![Operation::DeclareDead(decode(value)?)],
            table::LABELS => vec![Operation::Label(decode(value)?)],
            table::BUCKETS => vec![Operation::Claim(decode(value)?)],
            table::ENROLMENTS => vec![Operation::Enrol(decode(value)?)],
            table::TICKETS => vec![readmission(Stage::Ticket)?],
            table::OWNERS => vec![readmission(Stage::Owner)?],
            table::LEASES => vec![Operation::Lease(decode(value)?)],
            table::NAMES | table::TOMBSTONES => vec![Operation::Merge(decode(value)?)],
            table::RULES => vec![Operation::SetRules(decode(value)?)],
            // What lifecycle rules have done is not carried over. The other catalog's nodes do the same.
            table::VERSIONS => {
                let version =
                    Some(decode::<KeptVersion>(value)?).filter(|it| it.writer().is_some());
                let merge =
                    |it| Operation::MergeVersion { version: Box::new(it), clock: Clock::UNREAD };
                Vec::from_iter(version.map(merge))
            }
            table::REMOVED => {
                let removal = decode::<Removed>(value)?.removal;
                Vec::from_iter(
                    removal.map(|removal| Operation::Remove { removal, clock: Clock::UNREAD }),
                )
            }
            table::MULTIPARTS => vec![Operation::Open(decode(value)?)],
            table::PARTS => vec![Operation::Part(decode::<Slot>(value)?.current)],
            table::LEAVE_NOTICES => vec![Operation::Announce(decode(value)?)],
            table::EVICTIONS => vec![Operation::Evict(decode(value)?)],
            table::UPLOAD_OUTCOMES => match decode(value)? {
                // The other side of the failover may have completed the upload with this part, so
                // the release is not carried over. The part is deleted with the whole object.
                UploadOutcome::Released(release) if release.unverified().part != 0 => Vec::new(),
                UploadOutcome::Released(release) => vec![Operation::Release(*release)],
                UploadOutcome::Bound => {
                    return Ok(Entry::Bound(table::upload_of(key).ok_or(Error::Corrupt)?));
                }
                UploadOutcome::Aborted(_) | UploadOutcome::Removed { .. } => Vec::new(),
            },
            table::CONFLICTS => {
                let conflicts: Vec<Conflict> = decode(value)?;
                let kept = conflicts.into_iter().filter(|conflict| !conflict.is_discarded);
                kept.map(|conflict| Operation::Merge(conflict.record)).collect()
            }
            _ => Vec::new(),
        }))
    }
}
