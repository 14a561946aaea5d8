//! The latest record of each of an owner's names, over all the stores. The records are kept on
//! disk, since there may be millions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use datacube_overlay::{Id, NetworkId, PublicKey, Signable, Signed, encoding};
use datacube_protocol::catalog::FoundEntry;
use datacube_protocol::keyspace;
use datacube_protocol::records::{BucketName, NameRecord, ObjectName};
use datacube_storage::{Batch, Error, PackStore, Reader, Store};
use serde::{Deserialize, Serialize};

use super::relic::Relic;

const MAX_ROTTED: usize = 65_536;

pub(super) struct Register {
    owner: PublicKey,
    network: NetworkId,
    /// For each name, every record that some store has.
    names: PackStore,
    /// For each bucket: the latest known revision, and whether the bucket exists at that revision.
    buckets: BTreeMap<BucketName, (u64, bool)>,
    /// The positions of the buckets whose records some store has.
    claimed: BTreeSet<Id>,
    rotted: BTreeSet<(Id, String)>,
}

#[derive(Serialize, Deserialize)]
struct Claim {
    record: NameRecord,
    standing: Standing,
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
        Ok(Self { owner, network, names: PackStore::open(path)?, buckets, claimed, rotted })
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
        let key = key_of(&signed.unverified().name);
        let mut claims: Vec<Claim> = keyspace::load(&self.names, &key)?.unwrap_or_default();
        let is_known = |it: &Claim| it.record == *record && it.standing >= standing;
        if claims.iter().any(is_known) || !self.is_owners(signed) {
            return Ok(());
        }
        claims.retain(|it| it.record != *record);
        claims.push(Claim { record: record.clone(), standing });
        self.buckets.entry(record.name.bucket().clone()).or_insert((0, true));
        self.names.write(Batch::new().put(key, encoding::encode(&claims)).clone())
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
                && !self.names.contains(&key_of(&name))?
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
        names.flat_map(|claims| match claims {
            Ok(claims) => relics(claims.unwrap_or_default()).into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error.into())],
        })
    }
}

/// Resolves the records of one name. The highest version becomes the current object, as it would
/// after a merge. A record that has lost a merge never becomes current, even if it was written over
/// the current one.
fn relics(mut claims: Vec<Claim>) -> Vec<Relic> {
    claims.sort_by_key(|it| (it.standing, std::cmp::Reverse((it.record.version, it.record.era))));
    let relic = |(at, Claim { record, standing }): (usize, &Claim)| {
        let is_conflict = at > 0 || *standing != Standing::Current;
        let covers =
            |it: &Claim| it.record != *record && it.record.covers(record.era, record.version);
        let is_over =
            *standing == Standing::Discarded || (is_conflict && claims.iter().any(covers));
        let manifest = record.manifest.clone().filter(|_| !is_over)?;
        Some(Relic { manifest, record: record.clone(), is_conflict })
    };
    claims.iter().enumerate().filter_map(relic).collect()
}

fn key_of(name: &ObjectName) -> Vec<u8> {
    format!("{}\0{}", name.bucket(), name.key()).into()
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Era;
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
        let claims =
            claims.iter().map(|&(record, standing)| Claim { record: record.clone(), standing });
        relics(claims.collect()).iter().map(|it| (it.size(), it.is_conflict)).collect()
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
