//! The latest record of each of an owner's names, and all their versions, over all the stores. The records are kept on
//! disk, since there may be millions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use datacube_overlay::{Id, NetworkId, PublicKey, Signable, Signed, encoding};
use datacube_protocol::catalog::FoundEntry;
use datacube_protocol::keyspace;
use datacube_protocol::records::{
    Aspect, BucketName, KeptVersion, NameRecord, ObjectName, Origin, VersionId,
};
use datacube_storage::{Batch, Error, PackStore, Reader, Store};
use serde::{Deserialize, Serialize};

use super::relic::Relic;
use crate::objects::dated_manifest;

const MAX_ROTTED: usize = 65_536;

pub(super) struct Register {
    owner: PublicKey,
    network: NetworkId,
    /// For each name, each version that some store has, newest first, and then all its name records.
    names: PackStore,
    /// The versions that some store has seen removed.
    removed: PackStore,
    /// For each bucket: the latest known revision, and whether the bucket exists at that revision.
    buckets: BTreeMap<BucketName, (u64, bool)>,
    /// The positions of the buckets whose records some store has.
    claimed: BTreeSet<Id>,
    rotted: BTreeSet<(Id, String)>,
}

#[derive(Serialize, Deserialize)]
struct Claim {
    record: Signed<NameRecord>,
    standing: Standing,
}

/// What is kept under one key of [`Register::names`].
#[derive(Serialize, Deserialize)]
enum Row {
    Version(Box<KeptVersion>),
    Claims(Vec<Claim>),
}

/// The status of a name record. It only ever changes to a later variant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Standing {
    Current,
    Conflict,
    Discarded,
}

impl Register {
    pub(super) fn new(path: &Path, owner: PublicKey, network: NetworkId) -> Result<Self, Error> {
        let (buckets, claimed, rotted) = Default::default();
        let [names, removed] = ["names", "removed"].map(|name| PackStore::open(path.join(name)));
        Ok(Self { owner, network, names: names?, removed: removed?, buckets, claimed, rotted })
    }

    pub(super) fn add(&mut self, entry: FoundEntry) -> Result<(), Error> {
        match entry {
            FoundEntry::Name(record) => self.claim(&record, Standing::Current)?,
            FoundEntry::Conflict(it) if it.is_discarded => {
                self.claim(&it.record, Standing::Discarded)?
            }
            FoundEntry::Conflict(it) => self.claim(&it.record, Standing::Conflict)?,
            FoundEntry::Enrolment(signed) if self.is_owners(&signed) => {
                let it = signed.unverified();
                let known = self.buckets.entry(it.name.clone()).or_default();
                *known = (*known).max((it.revision, !it.is_struck_off));
            }
            FoundEntry::Version(version) => self.keep(version)?,
            FoundEntry::Removed(bucket, key, id) => {
                self.removed
                    .write(Batch::new().put(removal_key(bucket, &key, id), Vec::new()).clone())?;
            }
            FoundEntry::Bucket(position) => _ = self.claimed.insert(position),
            FoundEntry::Rot(bucket, key) if self.rotted.len() < MAX_ROTTED => {
                self.rotted.insert((bucket, key));
            }
            FoundEntry::Enrolment(_) | FoundEntry::Rot(..) => {}
        }
        Ok(())
    }

    fn is_owners(&self, signed: &Signed<impl Signable>) -> bool {
        *signed.signer() == self.owner && signed.verify(&self.network).is_ok()
    }

    fn claim(&mut self, signed: &Signed<NameRecord>, standing: Standing) -> Result<(), Error> {
        let record = signed.unverified();
        let key = [key_of(&record.name), vec![u8::MAX; 9]].concat();
        let mut claims = match keyspace::load(&self.names, &key)? {
            Some(Row::Claims(claims)) => claims,
            _ => Vec::new(),
        };
        let is_known = |it: &Claim| it.record == *signed && it.standing >= standing;
        if claims.iter().any(is_known) || !self.is_owners(signed) {
            return Ok(());
        }
        claims.retain(|it| it.record != *signed);
        claims.push(Claim { record: signed.clone(), standing });
        self.save(&record.name, key, &Row::Claims(claims))
    }

    fn keep(&mut self, version: Box<KeptVersion>) -> Result<(), Error> {
        let key = [key_of(version.name()), (!version.id().0).to_be_bytes().into()].concat();
        let last_change =
            |it: &KeptVersion| it.amendment(Aspect::Tags).map(|it| (it.era, it.revision));
        let is_known = matches!(
            keyspace::load(&self.names, &key)?,
            Some(Row::Version(known)) if last_change(&known) >= last_change(&version)
        );
        if is_known || version.verify(&self.owner, &self.network).is_err() {
            return Ok(());
        }
        self.save(&version.name().clone(), key, &Row::Version(version))
    }

    fn save(&mut self, name: &ObjectName, key: Vec<u8>, row: &Row) -> Result<(), Error> {
        // A marker that the nodes added does not show whose bucket it is in.
        if !matches!(row, Row::Version(it) if it.writer().is_none()) {
            self.buckets.entry(name.bucket().clone()).or_insert((0, true));
        }
        self.names.write(Batch::new().put(key, encoding::encode(row)).clone())
    }

    pub(super) fn buckets(&self) -> impl Iterator<Item = &BucketName> {
        self.buckets.iter().filter(|(_, (_, exists))| *exists).map(|(name, _)| name)
    }

    pub(super) fn has_record_of(&self, bucket: &BucketName) -> bool {
        self.claimed.contains(&bucket.position())
    }

    pub(super) fn rotted(&self) -> Result<Vec<ObjectName>, Error> {
        let buckets = BTreeMap::from_iter(self.buckets.keys().map(|it| (it.position(), it)));
        let mut lost = Vec::new();
        for (position, key) in &self.rotted {
            if let Some(Ok(name)) =
                buckets.get(position).map(|&it| ObjectName::new(it.clone(), key))
                && self.names.keys(&key_of(&name), None, 1)?.is_empty()
            {
                lost.push(name);
            }
        }
        Ok(lost)
    }

    pub(super) fn relics(&self) -> impl Iterator<Item = Result<Relic, datacube_protocol::Error>> {
        let mut after = Some(Vec::new());
        let names = std::iter::from_fn(move || {
            let key = self.names.keys(&[], Some(&after.take()?), 1).map(|mut keys| keys.pop());
            Some(key.transpose()?.and_then(|key| keyspace::load(&self.names, after.insert(key))))
        });
        // The last version that was passed, which is newer than the next if both are of one key.
        let mut newer = None;
        names.flat_map(move |row| match row.and_then(|row| self.resolve(row, &mut newer)) {
            Ok(relics) => relics.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error.into())],
        })
    }

    fn resolve(
        &self,
        row: Option<Row>,
        newer: &mut Option<KeptVersion>,
    ) -> Result<Vec<Relic>, Error> {
        let found = match row {
            Some(Row::Version(version)) => vec![(*version, false)],
            Some(Row::Claims(claims)) => survivors(claims),
            None => Vec::new(),
        };
        let mut relics = Vec::new();
        for (mut kept, is_conflict) in found {
            if !is_conflict {
                let successor = newer.as_ref().filter(|it| it.name() == kept.name());
                if self.is_removed(&kept)? || successor.is_some_and(|it| replaces(it, &kept)) {
                    continue;
                }
                kept.replaced_millis = successor.map(KeptVersion::created_millis);
                *newer = Some(kept.clone());
            }
            relics.extend(dated_manifest(&kept).map(|manifest| Relic {
                kept,
                manifest,
                is_conflict,
            }));
        }
        Ok(relics)
    }

    /// For a name record, the removal of a later one counts too, since that one overwrote it.
    fn is_removed(&self, version: &KeptVersion) -> Result<bool, Error> {
        let key = |id| removal_key(version.name().bucket().position(), version.name().key(), id);
        let own = key(version.id());
        if self.removed.contains(&own)? || !matches!(version.origin, Origin::Name(_)) {
            return self.removed.contains(&own);
        }
        let next = self.removed.keys(&own[..own.len() - 8], Some(&own), 1)?.pop();
        Ok(next.is_some_and(|next| next <= key(VersionId::of_name(Default::default(), u64::MAX))))
    }
}

/// Whether `older`, which a stale store has, is the same name record as `newer` or was overwritten by it.
fn replaces(newer: &KeptVersion, older: &KeptVersion) -> bool {
    let (Origin::Name(newer), Origin::Name(older)) = (&newer.origin, &older.origin) else {
        return false;
    };
    newer.unverified().descends_from(older.unverified())
}

/// Resolves the records of one name. The highest version becomes the current object, as it would
/// after a merge, and each other comes with `true` as a conflict. A record that has lost a merge never becomes current, even if it was written over
/// the current one.
fn survivors(mut claims: Vec<Claim>) -> Vec<(KeptVersion, bool)> {
    let rank = |record: &NameRecord| std::cmp::Reverse((record.version, record.era));
    claims.sort_by_key(|it| (it.standing, rank(it.record.unverified())));
    let survivor = |(at, Claim { record, standing }): (usize, &Claim)| {
        let is_conflict = at > 0 || *standing != Standing::Current;
        let NameRecord { era, version, .. } = *record.unverified();
        let covers =
            |it: &Claim| it.record != *record && it.record.unverified().covers(era, version);
        let is_over =
            *standing == Standing::Discarded || (is_conflict && claims.iter().any(covers));
        Some((KeptVersion::of_name(record.clone()).filter(|_| !is_over)?, is_conflict))
    };
    claims.iter().enumerate().filter_map(survivor).collect()
}

/// The start of the rows of `name`. A key may contain a zero byte, so each is raised by one.
fn key_of(name: &ObjectName) -> Vec<u8> {
    let text = format!("{}\0{}", name.bucket(), name.key());
    text.bytes().map(|byte| byte + 1).chain([0]).collect()
}

fn removal_key(bucket: Id, key: &str, id: VersionId) -> Vec<u8> {
    [&encoding::digest("datacube salvage 1", &(bucket, key))[..], &id.0.to_be_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use datacube_overlay::{Era, Identity};
    use datacube_protocol::records::{Cipher, Class, Layout, Manifest, ObjectId};

    use super::Standing::*;
    use super::*;

    /// A write of `size` bytes, or a deletion if `size` is `None`.
    fn after(previous: Option<&NameRecord>, era: u64, size: Option<u64>) -> NameRecord {
        let manifest = size.map(|size| Manifest {
            id: ObjectId([size as u8; 16]),
            size,
            written_millis: 0,
            class: Class::Hybrid,
            cipher: Cipher::Aes256Gcm,
            layout: Layout::Direct(Vec::new()),
            description: Default::default(),
            is_amended: false,
        });
        let era: Era = encoding::decode(&encoding::encode(&era)).unwrap();
        NameRecord::after(previous, "b/k".parse().unwrap(), era, manifest)
    }

    /// Each object's size, and whether it is a conflict.
    fn outcome(claims: &[(&NameRecord, Standing)]) -> Vec<(u64, bool)> {
        let sign = |it: &NameRecord| {
            Signed::new(it.clone(), &Identity::from_secret([1; 32]), &NetworkId([2; 32]))
        };
        let claims =
            claims.iter().map(|&(record, standing)| Claim { record: sign(record), standing });
        survivors(claims.collect())
            .iter()
            .map(|(it, is_conflict)| (it.size(), *is_conflict))
            .collect()
    }

    #[test]
    fn stale_stores_revive_nothing_and_the_two_sides_of_a_partition_are_both_kept() {
        let first = after(None, 0, Some(1));
        let left = after(Some(&first), 0, Some(2));
        let deletion = after(Some(&first), 0, None);
        let right = after(Some(&first), 1, Some(3));
        assert_eq!(outcome(&[(&first, Current), (&left, Current)]), [(2, false)]);
        assert_eq!(outcome(&[(&first, Current), (&deletion, Current)]), []);
        assert_eq!(
            outcome(&[(&left, Current), (&first, Current), (&right, Current)]),
            [(3, false), (2, true)]
        );
        assert_eq!(outcome(&[(&left, Discarded), (&right, Current)]), [(3, false)]);
        // A write whose upload was aborted on the other side of a partition is kept as a conflict,
        // beside the version that it replaced.
        assert_eq!(outcome(&[(&left, Conflict), (&first, Current)]), [(1, false), (2, true)]);
    }
}
